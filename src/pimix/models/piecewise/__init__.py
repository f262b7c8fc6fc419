"""Piecewise exponential models: a constant rate in each interval of time."""
