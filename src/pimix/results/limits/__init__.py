"""Functionals of a fit, and the one choice of method for their confidence limits."""
