"""Simulated cohorts with known truth, after the designs of the source papers."""

from pimix.simulate.cohorts import cheung, cheung_risk, hyun, hyun_risk, rare_disease

__all__ = ["cheung", "cheung_risk", "hyun", "hyun_risk", "rare_disease"]
