"""Screening cohorts with prevalent and interval-censored incident disease."""

from collections.abc import Callable
from typing import Literal

import numpy as np
import pandas as pd
import scipy  # which loads a module when it is first used
from numpy.typing import ArrayLike

from pimix._types import Flags, Floats

Seed = int | np.random.SeedSequence | np.random.Generator | None
_HYUN = {  # baseline rate and power, end of study, chance of a test, sampling of V = 0 controls
    1: (0.135, 1.0, 20.0, 0.5, 0.11),
    2: (0.05, 0.5, 10.0, 0.07, 0.20),
}


def _screen(
    onset: Floats,
    ascertained: Flags,
    end: Floats | float,
    visit: Callable[[int], tuple[Floats, Flags | bool]],
) -> dict[str, Floats]:
    """Return the columns C, L and R. `visit` draws gaps to the next visit, and who is tested."""
    size = len(onset)
    left, right, now = np.zeros(size), np.full(size, np.inf), np.zeros(size)
    found_at_baseline = ascertained & (onset == 0)
    ends, active = np.broadcast_to(end, size), np.flatnonzero(~found_at_baseline)
    while len(active):
        gap, tested = visit(len(active))
        now[active] += gap
        attends = now[active] <= ends[active]
        diseased = now[active] >= onset[active]
        negative, positive = attends & tested & ~diseased, attends & tested & diseased
        left[active[negative]] = now[active[negative]]
        right[active[positive]] = now[active[positive]]
        active = active[attends & ~positive]
    right[found_at_baseline] = 0.0
    status = np.where(found_at_baseline, 1.0, np.where(ascertained | (left > 0), 0.0, np.nan))
    return {"C": status, "L": left, "R": right}


def _cheung_prevalence(x1: Floats, x2: Floats, misspecified: bool) -> Floats:
    if misspecified:
        return np.asarray(scipy.special.ndtr(-2 + 0.35 * x1 + 0.5 * x2))
    return np.asarray(scipy.special.expit(-3.5 + 0.5 * x1 + x2))


def _cheung_scale(x1: Floats, x2: Floats, misspecified: bool) -> Floats:
    return np.exp((4.3 + 1.5 * x1 + 2 * x2) / 2 if misspecified else 3.5 - 0.5 * x1 - 0.5 * x2)


def cheung(
    n: int = 10_000,
    *,
    ascertained: float = 0.1,
    misspecified: bool = False,
    dropout: float = 0.0,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a cohort after Cheung and others (2017), section 4.

    Prevalence is logistic with coefficients (-3.5, 0.5, 1), and incidence is Weibull with
    coefficients (3.5, -0.5, -0.5) and scale 0.5. Visits are Gamma(3, 1) apart, up to time 20.

    Parameters
    ----------
    n
        The number of people.
    ascertained
        The chance that disease status is established at baseline.
    misspecified
        Use the paper's second design instead: probit prevalence and log-logistic incidence.
    dropout
        The rate of loss to follow-up. The design as printed has none.
    seed
        The seed of the draws.

    Returns
    -------
    DataFrame
        Columns C (1, 0, or NaN for unknown), L, R, x1 and x2.

    Examples
    --------
    >>> list(pimix.simulate.cheung(10, seed=1).columns)
    ['C', 'L', 'R', 'x1', 'x2']
    """
    if not 0 <= ascertained <= 1:
        raise ValueError(f"ascertained is a probability, not {ascertained!r}.")
    if not 0 <= dropout < np.inf:
        raise ValueError(f"dropout is a finite rate, 0 or more, not {dropout!r}.")
    random = np.random.default_rng(seed)
    x1, x2 = random.integers(0, 2, n).astype(float), random.random(n)
    prevalent = random.random(n) < _cheung_prevalence(x1, x2, misspecified)
    hazard = random.exponential(size=n)
    onset = _cheung_scale(x1, x2, misspecified) * np.sqrt(
        np.expm1(hazard) if misspecified else hazard
    )
    observed = _screen(
        np.where(prevalent, 0.0, onset),
        random.random(n) < ascertained,
        np.minimum(random.exponential(1 / dropout, n), 20.0) if dropout else 20.0,
        lambda size: (random.gamma(3.0, size=size), True),
    )
    return pd.DataFrame(observed | {"x1": x1, "x2": x2})


def cheung_risk(
    times: ArrayLike, x1: ArrayLike, x2: ArrayLike, *, misspecified: bool = False
) -> Floats:
    """Return the true risk in `cheung`.

    Examples
    --------
    >>> pimix.simulate.cheung_risk([0, 5], 1, 0.5).round(3).tolist()
    [0.076, 0.166]
    """
    covariates = np.asarray(x1, dtype=float), np.asarray(x2, dtype=float), misspecified
    square = (np.asarray(times, dtype=float) / _cheung_scale(*covariates)) ** 2
    survival = 1 / (1 + square) if misspecified else np.exp(-square)
    return np.asarray(1 - (1 - _cheung_prevalence(*covariates)) * survival)


def rare_disease(n: int = 1_400_000, *, seed: Seed = None) -> pd.DataFrame:
    """Simulate a health plan's screening records: times in days, over 99% right-censored.

    Prevalence is logistic, and incidence lognormal with scale 2.2. Visits come one or three years
    apart, give or take some months, for up to twelve years.

    Returns
    -------
    DataFrame
        Columns C, L, R, hpv (1 for a positive test at baseline) and age (whole years).

    Examples
    --------
    >>> cohort = pimix.simulate.rare_disease(50_000, seed=1)
    >>> bool((cohort["R"] == float("inf")).mean() > 0.99)
    True
    """
    random = np.random.default_rng(seed)
    hpv, age = (random.random(n) < 0.07).astype(float), random.integers(25, 66, n).astype(float)
    prevalent = random.random(n) < scipy.special.expit(-7.6 + 3.9 * hpv - 0.02 * (age - 45))
    onset = np.exp(14.2 - 2.9 * hpv + 0.012 * (age - 45) + 2.2 * random.normal(size=n))

    def visit(size: int) -> tuple[Floats, bool]:
        planned = np.where(random.random(size) < 0.4, 365.0, 1095.0)
        return np.round(planned * np.exp(0.25 * random.normal(size=size))), True

    end = random.uniform(1200, 12 * 365.25, n)
    observed = _screen(np.where(prevalent, 0.0, onset), random.random(n) < 0.7, end, visit)
    return pd.DataFrame(observed | {"hpv": hpv, "age": age})


def _hyun_setting(scenario: int) -> tuple[float, float, float, float, float]:
    if scenario not in _HYUN:
        raise ValueError(f"scenario must be 1 or 2, not {scenario!r}.")
    return _HYUN[scenario]


def hyun(
    n: int = 10_000, *, scenario: Literal[1, 2] = 1, whole_cohort: bool = False, seed: Seed = None
) -> pd.DataFrame:
    """Simulate a two-phase sample after Hyun and others (2017), section 3.

    Prevalence is logistic with coefficients (-3.5, 1, 1), and both log hazard ratios are 0.3.
    Everyone is tested at the end of the study, as the paper's censoring rates imply.

    Parameters
    ----------
    n
        The size of the cohort, of which about a quarter to a third is sampled.
    scenario
        1 has many events and frequent tests; 2 has few of both.
    whole_cohort
        Return everyone, with a column ``sampled`` in place of ``weight``.
    seed
        The seed of the draws.

    Returns
    -------
    DataFrame
        Columns C, L, R, x1, x2, stratum and weight.

    Examples
    --------
    >>> round(pimix.simulate.hyun(seed=1)["weight"].sum())
    10000
    """
    rate, power, end, tested, fraction = _hyun_setting(scenario)
    random = np.random.default_rng(seed)
    x1, x2 = random.integers(0, 2, n).astype(float), random.normal(size=n)
    prevalent = random.random(n) < scipy.special.expit(-3.5 + x1 + x2)
    onset = (random.exponential(size=n) / (rate * np.exp(0.3 * (x1 + x2)))) ** (1 / power)
    onset[prevalent] = 0.0
    observed = _screen(
        onset,
        random.random(n) < 0.955,
        end,
        lambda size: (np.abs(random.normal(3, 0.5**0.5, size)), random.random(size) < tested),
    )
    unresolved, late = np.isinf(observed["R"]), onset > end  # a closing test ends the study
    observed["R"][unresolved & ~late], observed["L"][unresolved & late] = end, end
    observed["C"][observed["L"] > 0] = 0.0
    marked = (x1 + x2 >= 2.135) == (random.random(n) < 0.9)
    case = observed["R"] <= 2 if scenario == 1 else prevalent
    stratum = np.where(case, "case", np.where(marked, "high", "low"))
    weight = np.zeros(n)
    for name, share in [("case", 1.0), ("high", 0.8), ("low", fraction)]:
        rows = np.flatnonzero(stratum == name)
        chosen = random.choice(rows, int(np.ceil(share * len(rows))), replace=False)
        weight[chosen] = len(rows) / max(len(chosen), 1)
    cohort = pd.DataFrame(observed | {"x1": x1, "x2": x2, "stratum": stratum})
    if whole_cohort:
        return cohort.assign(sampled=(weight > 0).astype(int))
    return cohort.assign(weight=weight)[weight > 0].reset_index(drop=True)


def hyun_risk(
    times: ArrayLike, x1: ArrayLike, x2: ArrayLike, *, scenario: Literal[1, 2] = 1
) -> Floats:
    """Return the true risk in `hyun`.

    Examples
    --------
    >>> pimix.simulate.hyun_risk([0, 3], 1, 0.5).round(3).tolist()
    [0.119, 0.533]
    """
    rate, power, *_ = _hyun_setting(scenario)
    total = np.asarray(x1, dtype=float) + np.asarray(x2, dtype=float)
    hazard = rate * np.asarray(times, dtype=float) ** power * np.exp(0.3 * total)
    return np.asarray(1 - scipy.special.expit(3.5 - total) * np.exp(-hazard))
