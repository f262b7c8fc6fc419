"""Quadrature over random effects, and products with the information. Private."""
