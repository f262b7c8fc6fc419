"""Visit histories under an imperfect screening test."""

import numpy as np
import pandas as pd
import scipy  # which loads a module when it is first used
from numpy.typing import ArrayLike

from pimix._types import Floats
from pimix.simulate.cohorts import Seed

_WITTE_TIMES = (0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 18, 20, 25)


def _visits(
    random: np.random.Generator,
    times: Floats,
    onset: Floats,
    sensitivity: float,
    specificity: float,
) -> pd.DataFrame:
    """Screen each subject at a row of increasing times, padded with infinity, until diagnosis."""
    if not (0 <= sensitivity <= 1 and 0 <= specificity <= 1):
        raise ValueError("sensitivity and specificity are probabilities.")
    diseased = times >= onset[:, None]
    positive = random.random(times.shape) < np.where(diseased, sensitivity, 1 - specificity)
    found = positive & diseased
    attends = (np.cumsum(found, axis=1) - found == 0) & (times < np.inf)
    return pd.DataFrame(
        {
            "id": np.nonzero(attends)[0] + 1,
            "time": times[attends],
            "screen": positive[attends].astype(int),
            "confirmed": np.where(positive, diseased, np.nan)[attends],
        }
    )


def witte(
    n: int = 1000,
    *,
    shape: float = 1.0,
    scale: float = 10.0,
    sensitivity: float = 0.5,
    specificity: float = 0.9,
    times: ArrayLike = _WITTE_TIMES,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate screening visits after Witte and others (2017), section 4.

    Onset is Weibull, with risk ``1 - exp(-(t / scale) ** shape)``. Each subject plans 1 to 16
    visits at distinct times drawn from `times`.

    Returns
    -------
    DataFrame
        A row per visit: id, time, screen, and confirmed (missing after a negative screen).

    Examples
    --------
    >>> pimix.simulate.witte(100, seed=1)["id"].nunique()
    100
    """
    random, grid = np.random.default_rng(seed), np.unique(np.asarray(times, dtype=float))
    most = min(16, len(grid))
    picks = np.empty((n, most), dtype=np.int32)
    for j, top in enumerate(range(len(grid) - most, len(grid))):  # Floyd's sampling
        drawn = random.integers(0, top + 1, n)
        picks[:, j] = np.where((picks[:, :j] == drawn[:, None]).any(axis=1), top, drawn)
    planned = np.arange(most) < random.integers(1, most + 1, n)[:, None]
    chosen = np.sort(np.where(planned, grid[random.permuted(picks, axis=1)], np.inf), axis=1)
    return _visits(random, chosen, scale * random.weibull(shape, n), sensitivity, specificity)


def screening_programme(
    n: int = 5000, *, sensitivity: float = 0.6, specificity: float = 0.9, seed: Seed = None
) -> pd.DataFrame:
    """Simulate a programme whose baseline screen can miss prevalent disease.

    Prevalence is logistic with coefficients (-2.5, 0.8). Incidence is Weibull with coefficients
    (3, -0.5) and scale 0.7. Each subject plans 1 to 6 visits after baseline, 1 to 3 apart.

    Returns
    -------
    DataFrame
        A row per visit: id, time, screen, confirmed, and the covariate x (0 or 1).

    Examples
    --------
    >>> int((pimix.simulate.screening_programme(100, seed=1)["time"] == 0).sum())
    100
    """
    random = np.random.default_rng(seed)
    x = random.integers(0, 2, n)
    onset = np.exp(3 - 0.5 * x) * random.exponential(size=n) ** 0.7
    onset[random.random(n) < scipy.special.expit(-2.5 + 0.8 * x)] = 0.0
    times = np.cumsum(random.uniform(1, 3, (n, 7)) * (np.arange(7) > 0), axis=1)
    times[np.arange(7) > random.integers(1, 7, n)[:, None]] = np.inf
    visits = _visits(random, times, onset, sensitivity, specificity)
    return visits.assign(x=x[visits["id"] - 1])
