"""Case-cohort samples from a cohort with piecewise constant rates."""

from typing import Literal

import numpy as np
import pandas as pd

from pimix._types import Floats
from pimix.simulate.cohorts import Seed

_RATES = 5e-5 * np.array([90, 150, 200])
_DEATH_RATES = 5e-5 * np.array([1475.7, 2256.1, 3497.7])
_CLUSTER = 100


def _piecewise_times(random: np.random.Generator, rates: Floats, relative: Floats) -> Floats:
    hazard = random.exponential(size=len(relative)) / relative
    reached = 5 * np.cumsum(rates) - 5 * rates
    k = np.searchsorted(reached, hazard, side="right") - 1
    return np.asarray(5 * k + (hazard - reached[k]) / rates[k])


def _proportional(random: np.random.Generator, size: Floats, count: int) -> Floats:
    """Return the weights of a systematic sample, in random order, proportional to size."""
    chance, order = np.minimum(count * size / size.sum(), 1.0), random.permutation(len(size))
    taken = np.zeros(len(size))
    taken[order] = np.diff(np.floor(np.cumsum(chance[order]) + random.random()), prepend=0)
    return np.asarray(taken / chance)


def _by_quartile(
    random: np.random.Generator, x: Floats, fractions: list[float]
) -> tuple[Floats, Floats]:
    """Return the weights of a sample stratified by the quartiles of x, and those quartiles."""
    weight, stratum = np.zeros((2, len(x)))
    for j, (rows, fraction) in enumerate(
        zip(np.array_split(np.argsort(x), 4), fractions, strict=True)
    ):
        chosen = random.choice(rows, max(1, round(fraction * len(rows))), replace=False)
        weight[chosen], stratum[rows] = len(rows) / len(chosen), j + 1
    return weight, stratum


def li(
    n: int = 100_000,
    *,
    design: Literal["simple", "pps", "stratified", "two-stage"] = "simple",
    clustered: bool = True,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a case-cohort sample after Li and others (2016), section 3.

    Between the breaks 0, 5, 10 and 15, the log rate is -5.404, -4.893 or -4.605, plus
    ``log(5) * (x1 + x2)``. Death from other causes censors. All cases are taken.

    Parameters
    ----------
    n
        The size of the cohort, at least 5,000. The subcohort has about 1,000 people.
    design
        How the subcohort is drawn: at random; with probability proportional to a function of the
        time of onset; by the quartiles of x2; or as 40 clusters of 100 and then by quartile.
    clustered
        Whether the two-stage design's clusters are alike in x1.
    seed
        The seed of the draws.

    Returns
    -------
    DataFrame
        Columns time, event, death, x1, x2, subcohort, weight, stratum and cluster.

    Examples
    --------
    >>> int(pimix.simulate.li(design="two-stage", seed=1)["subcohort"].sum())
    1000
    """
    if n < 5000 or design not in ("simple", "pps", "stratified", "two-stage"):
        raise ValueError(
            "Give n of 5,000 or more, and design simple, pps, stratified or two-stage."
        )
    random = np.random.default_rng(seed)
    x1, x2 = (random.random(n) < 0.3).astype(float), random.normal(size=n)
    x1 = np.sort(x1) if design == "two-stage" and clustered else x1
    onset = _piecewise_times(random, _RATES, 5 ** (x1 + x2))
    death = _piecewise_times(random, _DEATH_RATES, np.ones(n))
    time, size = np.minimum(np.minimum(onset, death), 15.0), onset**-0.25
    weight, stratum, cluster = np.zeros(n), np.ones(n), np.arange(n)
    if design == "stratified":
        weight, stratum = _by_quartile(random, x2, [share / n for share in (160, 640, 1280, 1920)])
    elif design == "two-stage":
        cluster = cluster // _CLUSTER
        first = _proportional(random, np.bincount(cluster, size).astype(float), 40)
        for chosen in np.flatnonzero(first):
            rows = slice(chosen * _CLUSTER, (chosen + 1) * _CLUSTER)
            weight[rows] = (
                first[chosen] * _by_quartile(random, x2[rows], [0.04, 0.16, 0.32, 0.48])[0]
            )
    else:
        weight = _proportional(random, size if design == "pps" else np.ones(n), 1000)
    event, member = onset == time, weight > 0
    flags = {"event": event, "death": death == time, "subcohort": member, "stratum": stratum}
    sample = pd.DataFrame(
        {
            "time": time,
            "x1": x1,
            "x2": x2,
            "weight": np.where(event, 1.0, weight),
            "cluster": cluster,
        }
    ).assign(**{name: values.astype(int) for name, values in flags.items()})
    order = "time event death x1 x2 subcohort weight stratum cluster".split()
    return sample.reindex(np.flatnonzero(event | member), columns=order).reset_index(drop=True)
