"""Simulation studies with known truth: ``python -m bench.validation [names] [--write]``."""
