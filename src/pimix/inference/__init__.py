"""A model under a design: its recipe, its estimate, and the uncertainty of that."""
