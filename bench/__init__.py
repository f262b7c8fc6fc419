"""Timings and simulation studies. Run them from the clone, as ``python -m bench.speed``."""
