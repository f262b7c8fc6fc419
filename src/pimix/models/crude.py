"""Rough estimates, from which a search can start."""

import numpy as np

from pimix._types import Floats
from pimix.data.outcomes import Kind


def crude_rates(cohort_totals: Floats, share: float, mean_time: float) -> tuple[float, float]:
    """Return a rough log odds of prevalence, and a rough incidence rate."""
    unknown = cohort_totals[Kind.UNKNOWN]
    everyone = cohort_totals[: Kind.SILENT].sum()
    half = 0.5 * min(1.0, everyone)
    prevalent = cohort_totals[Kind.PREVALENT] + share * unknown
    incident = cohort_totals[Kind.FIRST : Kind.UNKNOWN].sum() + (1 - share) * unknown
    followed = incident + cohort_totals[Kind.CENSORED]
    log_odds = np.log((prevalent + half) / (everyone - prevalent + half))
    return float(log_odds), float((incident + half) / (followed + half) / mean_time)
