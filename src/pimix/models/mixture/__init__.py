"""Smooth prevalence-incidence models, fitted by Newton's method."""
