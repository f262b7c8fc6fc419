"""The fit of each group of a cohort, with ample events or with few."""
