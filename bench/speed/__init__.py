"""Timings beside other tools: ``python -m bench.speed [names] [--write]``."""
