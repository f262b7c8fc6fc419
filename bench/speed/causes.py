"""Fits of several hazards."""

import pandas as pd

import pimix
from bench.speed import races
from bench.validation import ended


def two_causes() -> pd.DataFrame:
    """Time two Weibull causes beside the first event of either, in the same rows."""
    people, rows = ended.cohort(1_000_000, 1), []
    for name, outcome in [
        ("at visits, with prevalence", pimix.Intervals("L", "R", "C")),
        ("at exact times", pimix.RightCensored("time", "ended")),
    ]:
        if isinstance(outcome, pimix.RightCensored):
            people = ended.cohort(1_000_000, 1, prevalent=False)
        people["cause"] = people["cause"].astype("category")
        given = people, outcome
        two = races.ours(
            lambda x=given: pimix.fit_competing(*x, "cause", "x + z", disease="disease")
        )
        one = races.ours(lambda x=given: pimix.fit(*x, "x + z"), name="one cause")
        rows.append(races.beside_own(f"two Weibull causes {name}, 1,000,000 rows", two, one))
    return pd.DataFrame(rows)
