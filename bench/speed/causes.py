"""Fits of several hazards."""

import pandas as pd

import pimix
from bench.speed import peers, races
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


def illness_death() -> pd.DataFrame:
    """Race msm, which gets no more rows than it needs: the start, both ends, and the last."""
    people = ended.cohort(10_000, 1, death=True, prevalent=False).rename_axis("id").reset_index()
    ill, died = people["R"] < float("inf"), people["died"] == 1
    states = pd.concat(
        [
            people.assign(at=0.0, state=1),
            people.assign(at=people["L"], state=1)[people["L"] > 0],
            people.assign(at=people["R"], state=2)[ill],
            people.assign(at=people["end"], state=(99 - 97 * ill).where(~died, 3)),
        ]
    ).sort_values(["id", "at"])[["id", "at", "state", "z"]]
    fit = (
        "msm(state ~ at, id, data = d, qmatrix = rbind(c(0, .1, .1), c(0, 0, .3), 0), "
        "covariates = ~z, deathexact = 3, censor = 99, censor.states = 1:2, "
        "control = list(fnscale = 4e4, reltol = 1e-12, maxit = 1000))"
    )
    outcomes = pimix.Intervals("L", "R"), pimix.RightCensored("end", "died")
    mine = races.ours(lambda: pimix.fit_illness_death(people, *outcomes, "z", model="exponential"))
    theirs = peers.in_r("msm", "", states, "0", fit, "-m$minus2loglik / 2")
    return pd.DataFrame(races.race("exponential illness-death, 10,000 people", mine, theirs))
