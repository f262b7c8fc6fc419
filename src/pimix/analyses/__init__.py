"""Work that combines fits: risk tables, rankings, comparisons and checks."""
