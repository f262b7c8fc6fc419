"""From a table of visits to a row per person."""
