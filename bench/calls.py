"""How the simulated cohorts are declared and fitted."""

from functools import partial

import numpy as np
import pandas as pd

import pimix

CLR, LR = pimix.Intervals("L", "R", "C"), pimix.Intervals("L", "R")
FOLLOW_UP = pimix.RightCensored("time", "event")
VISITS = pimix.Screens("id", "time", "screen", "confirmed")
RESULTS = {"diseased": ["CIN3", "cancer"], "disease_free": ["negative", "CIN1"]}
REDUCE = partial(
    pimix.visits_to_intervals,
    id="id",
    time="date",
    result="result",
    inconclusive="unsatisfactory",
    **RESULTS,
)
PERSON = {"x1": [1], "x2": [0.5]}
FAMILIES = ["exponential", "weibull", "lognormal", "loglogistic", "gamma", "gengamma"]

EVENTS = {k: pimix.Intervals(f"L{k}", f"R{k}") for k in "12"}
EVENTS |= {k: pimix.RightCensored(f"time{k}", f"event{k}") for k in "345"}
JOINT = partial(pimix.fit_joint, outcomes=EVENTS, formula="x1 + x2", id="id", terminal="5")
PANEL = partial(
    pimix.fit_panel, outcome=pimix.Counts("id", "time", "count", "type"), formula="x1 + x2"
)


def paper_knots(data: pd.DataFrame, count: int = 5) -> np.ndarray:
    """Return Hyun's knots: equally spaced quantiles of the distinct times in columns L and R."""
    times = np.append(data[["L", "R"]].to_numpy(float), 0.0)
    return np.quantile(np.unique(times[(times >= 0) & (times < np.inf)]), np.linspace(0, 1, count))
