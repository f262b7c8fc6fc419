"""Risk tables and rankings."""
