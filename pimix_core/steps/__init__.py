"""Isotonic regression, passes over step functions, and their sparse information. Private."""
