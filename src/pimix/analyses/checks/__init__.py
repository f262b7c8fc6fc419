"""Checks of a model's shape and of proportional hazards."""
