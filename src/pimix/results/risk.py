"""Risk at chosen times, with intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._errors import DataError, ExtrapolationWarning, warn
from pimix._types import Flags, Floats
from pimix.data.cohort import Covariates
from pimix.models.curve import Curve, Precision
from pimix.results.coefficients import normal_quantile, percentiles
from pimix.results.steps import step_limits

COLUMNS = ("time", "risk", "se", "lower", "upper")
_CHUNK = 4_000_000  # array elements held at once


def checked_times(times: ArrayLike) -> Floats:
    """Return one time or several as a vector."""
    try:
        values = np.atleast_1d(np.array(times, dtype=float))
    except (TypeError, ValueError):
        raise DataError(f"times must be numbers, not {type(times).__name__}.") from None
    if values.ndim != 1 or not ((values >= 0) & (values < np.inf)).all():
        raise DataError("times must be a list of finite numbers that are not negative.")
    return values


def past_the_data(curve: Curve, people: Covariates, time: Floats) -> Flags:
    """Return where a step curve is silent, and warn of any time past the data."""
    last = curve.last_times(people)
    late = time > last
    if late.any():
        result = (
            "A step estimate says nothing there: NaN" if curve.is_step else "It is extrapolated"
        )
        warn(
            f"Risk at time {time[late].max():g} lies past the last time in the data, "
            f"{last[late].min():g}. {result}.",
            ExtrapolationWarning,
        )
    return np.asarray(late & curve.is_step)


def moved(hazard: Floats, step: Floats, shares: Floats | None = None) -> Floats:
    """Take a step on the log scale, given its first-order size.

    `shares` are what a spline's bounds leave of a step down and of a step up. Its hazard is linear
    in the weights and can be near 0 with a large error, where the log scale fails. So a step up is
    at most doubled, as in a Poisson count's exact limits, and the bounds stop a step down on the
    hazard's own scale. The weights cannot take a hazard below 0. Any reach past that belongs to
    the coefficients, which do act on the log scale, and lifts the ceiling.
    """
    down, up = (step, step) if shares is None else step * shares[:, None]
    with np.errstate(all="ignore"):
        taken = np.where(step < 0, step, up)
        factor = np.exp(np.where(taken == 0, 0.0, taken / hazard))
        by_log = np.where(np.isinf(factor), np.inf, hazard * factor)
        if shares is None:
            return by_log
        beyond = np.fmax(down / (hazard + 1e-6 * up) - 1, 0.0)
        ceiling = (hazard + 2 * up) * np.exp(beyond)
    return np.where(step < 0, np.maximum(by_log, hazard + down), np.minimum(by_log, ceiling))


def wald_interval(
    hazard: Floats, error: Floats, level: float, shares: Floats | None = None
) -> dict[str, Floats]:
    """Return risk with limits from the complementary log-log scale, given -log(1 - risk).

    `shares` are the factors of `within_bounds`.
    """
    sides = normal_quantile(level) * np.array([[-1], [1]])
    lower, upper = moved(hazard, sides * error, None if shares is None else shares[1:])
    with np.errstate(all="ignore"):
        return {
            "risk": -np.expm1(-hazard),
            "se": np.exp(-hazard) * (error if shares is None else error * shares[0]),
            "lower": -np.expm1(-lower),
            "upper": -np.expm1(-upper),
        }


def within_bounds(precision: Precision, gradient: Floats, level: float) -> Floats:
    """Return factors for the standard error: as reported, and in the lower and the upper limit.

    The reported one is the mean of the other two at a level of 95%.
    """
    usual = precision.shares(gradient, normal_quantile(0.95))
    asked = usual if level == 0.95 else precision.shares(gradient, normal_quantile(level))
    return np.vstack([usual.mean(axis=0), asked])


def risk_columns(
    curve: Curve,
    precision: Precision,
    replicates: Sequence[Curve],
    people: Covariates,
    times: Floats,
    level: float,
) -> dict[str, Floats]:
    """Return the table's columns for every person at every time, person by person."""
    normal_quantile(level)
    person, time = np.repeat(np.arange(people.size), len(times)), np.tile(times, people.size)
    columns = {name: np.empty(len(time)) for name in COLUMNS} | {"time": time}
    step = max(1, _CHUNK // (len(curve.theta) + len(replicates) + 1))
    for start in range(0, len(time), step):
        rows = slice(start, start + step)
        found = risk_at(curve, precision, replicates, people.take(person[rows]), time[rows], level)
        for name, values in found.items():
            columns[name][rows] = values
    silent = past_the_data(curve, people.take(person), time)
    for name in COLUMNS[1:]:
        columns[name][silent] = np.nan
    return columns


def risk_at(
    curve: Curve,
    precision: Precision,
    replicates: Sequence[Curve],
    people: Covariates,
    time: Floats,
    level: float,
    profiled: bool = False,
) -> dict[str, Floats]:
    """Return risk, its error and its limits, for each person at that person's time.

    Limits are the replicates' if there are any, and otherwise Wald's. Where those fail, or if
    `profiled` asks, they come from the profile likelihood.
    """
    hazard, gradient = curve.hazard(people, time)
    with np.errstate(over="ignore", invalid="ignore"):
        error = np.sqrt(precision.variance(gradient))
        shares = None
        if precision.room is not None and not replicates:
            shares = within_bounds(precision, gradient, level)
    if curve.is_step and not len(curve.theta):
        error = np.where((time > 0) | (hazard > 0) | (people.prevalence is not None), np.nan, 0.0)
    columns = wald_interval(hazard, error, level, shares)
    if precision.steps is not None:
        error, limits = step_limits(curve, precision, people, time, level)
        columns |= from_limits(limits, level)
        known = np.isfinite(hazard + error)
        columns["se"][known] = np.exp(-hazard[known]) * error[known]
    failed = np.isnan(columns["se"]) & curve.is_step
    if replicates:
        draws = -np.expm1(-np.array([other.hazard(people, time)[0] for other in replicates]))
        lower, upper = percentiles(draws, level)
        # Replicates of data with no event, or with nothing else, all agree.
        kept = (upper > lower) | (precision.steps is None and precision.profile is None)
        resampled = {"se": np.asarray(pd.DataFrame(draws).std()), "lower": lower, "upper": upper}
        columns |= {name: np.where(kept, x, columns[name]) for name, x in resampled.items()}
        failed &= ~kept
    if precision.profile is None:
        return columns
    if precision.flat.size:
        failed |= precision.on_boundary(curve, precision.slopes(curve, people, time))
    silent = curve.is_step & (time > curve.last_times(people))
    if len(rows := np.flatnonzero((failed | profiled) & ~silent)):
        limits = precision.profile.limits(curve, people.take(rows), time[rows], level)
        for name, values in from_limits(limits, level).items():
            columns[name][rows] = values
    return columns


def from_limits(hazards: Floats, level: float) -> dict[str, Floats]:
    """Return the limits of risk, with the error that normal limits of that width would have."""
    lower, upper = -np.expm1(-hazards)
    return {"se": (upper - lower) / (2 * normal_quantile(level)), "lower": lower, "upper": upper}


def beside(subjects: pd.DataFrame, repeats: int, columns: dict[str, Any]) -> pd.DataFrame:
    """Return each subject's row `repeats` times, followed by the columns."""
    clashes = {name: f"{name}_data" for name in columns if name in subjects.columns}
    table = subjects.take(np.repeat(np.arange(len(subjects)), repeats)).reset_index(drop=True)
    return table.rename(columns=clashes).assign(**columns)
