"""Predicted risks against another cohort."""
