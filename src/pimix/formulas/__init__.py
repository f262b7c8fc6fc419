"""From terms and conditions to columns."""
