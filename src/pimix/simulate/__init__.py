"""Simulated cohorts with known truth, from natural history or after the source papers."""

from pimix.simulate.case_cohort import li
from pimix.simulate.cohorts import cheung, cheung_risk, hyun, hyun_risk, rare_disease
from pimix.simulate.frailty import joint, panel
from pimix.simulate.natural_history import programme_risk
from pimix.simulate.records import health_records
from pimix.simulate.screening import screening_programme, witte
from pimix.simulate.screening_records import programme

__all__ = [
    "cheung",
    "cheung_risk",
    "health_records",
    "hyun",
    "hyun_risk",
    "joint",
    "li",
    "panel",
    "programme",
    "programme_risk",
    "rare_disease",
    "screening_programme",
    "witte",
]
