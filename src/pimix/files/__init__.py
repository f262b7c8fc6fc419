"""From a path to a table, and from a table to a file."""
