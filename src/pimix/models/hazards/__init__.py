"""The smooth hazards that a move between states may have."""
