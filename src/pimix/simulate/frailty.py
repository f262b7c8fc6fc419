"""Several kinds of event, tied by normal random effects."""

import numpy as np
import pandas as pd

from pimix._types import Floats
from pimix.simulate.cohorts import Seed

_SLOPES = [(0.5, 0.4), (0.5, -0.2), (-0.5, 0.5), (-0.5, 0.5), (0.3, -0.2)]


def _onset(random: np.random.Generator, k: int, rates: Floats, switch: Floats) -> Floats:
    """Invert a cumulative hazard whose relative hazard changes at `switch`."""
    reached = 0.5 * switch if k == 0 else np.log1p(switch / k)
    hazard = random.exponential(size=len(switch))
    later = reached + (hazard - rates[0] * reached) / rates[1]
    baseline = np.where(hazard < rates[0] * reached, hazard / rates[0], later)
    return np.asarray(2 * baseline if k == 0 else k * np.expm1(np.minimum(baseline, 50)))


def joint(n: int = 500, *, seed: Seed = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate two interval-censored events and three right-censored ones, the last terminal.

    The slopes of (x1, x2) are (0.5, 0.4), (0.5, -0.2), (-0.5, 0.5), (-0.5, 0.5) and (0.3, -0.2).
    Both variances are 1 and every gamma is 0.25. The first baseline is t / 2, and that of event
    k > 1 is log(1 + t / (k - 1)). Follow-up ends between 8/3 and 4.

    Returns
    -------
    people : DataFrame
        Columns id and x1; L1, R1, L2 and R2; and time3 and event3 to time5 and event5.
    covariates : DataFrame
        Columns id, start, stop and x2, which may change once.

    Examples
    --------
    >>> [table.shape for table in pimix.simulate.joint(10, seed=1)]
    [(10, 12), (20, 4)]
    """
    random = np.random.default_rng(seed)
    x1, x2, switch = random.random(n), random.integers(0, 2, (2, n)), random.uniform(0, 4, n)
    b1, b2 = random.normal(size=(2, n))
    onsets = [
        _onset(random, k, np.exp(a * x1 + b * x2 + (b1 if k < 2 else 0.25 * b1 + b2)), switch)
        for k, (a, b) in enumerate(_SLOPES)
    ]
    end = np.minimum(random.uniform(8 / 3, 4, n), onsets[4])
    visits = np.cumsum(0.1 + random.uniform(0, 0.5, (n, 40)), axis=1)
    held, people = visits < end[:, None], {"id": np.arange(1, n + 1), "x1": x1}
    for k, onset in enumerate(onsets, 1):
        if k <= 2:
            before = visits < onset[:, None]
            people[f"L{k}"] = np.where(held & before, visits, 0.0).max(axis=1)
            people[f"R{k}"] = np.where(held & ~before, visits, np.inf).min(axis=1)
        else:
            people[f"time{k}"], people[f"event{k}"] = (
                np.minimum(onset, end),
                (onset <= end).astype(int),
            )
    ends = np.column_stack([np.zeros(n), switch, np.full(n, 4.0)])
    spans = {"start": ends[:, :2].ravel(), "stop": ends[:, 1:].ravel(), "x2": x2.T.ravel()}
    return pd.DataFrame(people), pd.DataFrame({"id": np.repeat(people["id"], 2), **spans})


def panel(n: int = 400, *, seed: Seed = None) -> pd.DataFrame:
    """Simulate counts of two types of recurrent event, each examined one to three times by time 3.

    Type "first" has the baseline log(1 + 0.7 t), slopes (0.5, -0.5) and variance 0.5. Type "second"
    has 0.4 t, slopes (0, 0.6) and variance 0.4. The shared effect has variance 0.25.

    Returns
    -------
    DataFrame
        A row per type and examination: id, type, time, count, x1 and x2.

    Examples
    --------
    >>> pimix.simulate.panel(10, seed=1)["id"].nunique()
    10
    """
    random = np.random.default_rng(seed)
    x1, x2, shared = random.integers(0, 2, n), random.random(n), random.normal(0, 0.5, n)
    tables = []
    for name, (a, b), variance in [("first", (0.5, -0.5), 0.5), ("second", (0.0, 0.6), 0.4)]:
        number = random.integers(1, 4, (n, 1))
        held = np.arange(3) < number
        times = np.sort(np.where(held, random.random((n, 3)) * (3 - 0.1 * number), 9.0), axis=1)
        times += 0.1 * (np.arange(3) + random.random((n, 3)))
        baseline = np.diff(np.log1p(0.7 * times) if name == "first" else 0.4 * times, prepend=0)
        rate = np.exp(a * x1 + b * x2 + shared + random.normal(0, variance**0.5, n))
        who = np.nonzero(held)[0]
        columns = {"time": times[held], "count": random.poisson(baseline[held] * rate[who])}
        tables.append(
            pd.DataFrame({"id": who + 1, "type": name, **columns, "x1": x1[who], "x2": x2[who]})
        )
    return pd.concat(tables).sort_values("id", kind="stable", ignore_index=True)
