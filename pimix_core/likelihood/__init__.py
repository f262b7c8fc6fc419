"""Row terms, and the passes that add them up. Private."""
