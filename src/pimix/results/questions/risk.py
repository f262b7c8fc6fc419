"""Risks at chosen times, and the warnings that go with them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._errors import DataError, DataWarning, ExtrapolationWarning, warn
from pimix._types import Flags, Floats, Indices
from pimix.data.cohort import Covariates
from pimix.data.outcomes import ROUNDING
from pimix.frames.columns import numbers
from pimix.models.curve import Asked, Curve, Part
from pimix.models.piecewise.rates import PiecewiseCurve
from pimix.models.reference import normal_quantile
from pimix.models.thin import unit_doubt
from pimix.models.uncertainty import Uncertainty
from pimix.results.limits.choice import limits
from pimix.results.limits.functional import Fitted, Functional, Limits
from pimix.results.limits.risks import Risks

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
    late = time > last * (1 + ROUNDING)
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


def warn_of_thin_times(
    uncertainty: Uncertainty, people: Covariates, time: Floats, start: Floats | None
) -> None:
    """Warn of risks that run through a time at which few or none were at risk."""
    for thin in uncertainty.thin:
        is_member = True if people.stratum is None else people.stratum == thin.stratum
        if (is_member & thin.touches(0.0 if start is None else start, time)).any():
            warn(
                f"{thin.fault()} The data say little of risk across that time: use risk(start=).",
                DataWarning,
            )


def beside(subjects: pd.DataFrame, repeats: int, columns: dict[str, Any]) -> pd.DataFrame:
    """Return each subject's row `repeats` times, followed by the columns."""
    clashes = {name: f"{name}_data" for name in columns if name in subjects.columns}
    table = subjects.take(np.repeat(np.arange(len(subjects)), repeats)).reset_index(drop=True)
    return table.rename(columns=clashes).assign(**columns)


def warn_of_lag(uncertainty: Uncertainty, times: Floats) -> None:
    """Warn of times near which few windows end. A step baseline and its limits lag there."""
    if uncertainty.unvisited is None:
        return
    starts, stops = uncertainty.unvisited[:, :, None]
    lagging = ((starts < times) & (times <= stops)).any(axis=0)
    if lagging.any():
        warn(
            f"Few windows of onset end near time {times[lagging][0]:g}, where a step baseline lags "
            "and its confidence limits cover too seldom. Use model='spline', or 'piecewise' with a "
            "few breaks.",
            DataWarning,
        )


def risks_of(
    fitted: Fitted,
    people: Covariates,
    times: Floats,
    level: float,
    starts: Floats | None = None,
    part: Part = "free",
    functional_of: Callable[[Asked, Indices], Functional] = lambda asked, _: Risks(asked),
) -> Limits:
    """Return every person's risk at every time, from each one's start, and warn of doubtful ones.

    `functional_of` is given some of the risks, and whose they are.
    """
    normal_quantile(level)
    person = np.repeat(np.arange(people.size), len(times))
    time = np.tile(times, people.size)
    start = None if starts is None else starts[person]
    asked = Asked(
        people.take(person), time if start is None else np.maximum(time, start), start, part
    )
    step = max(1, _CHUNK // (len(fitted.curve.theta) + len(fitted.replicates) + 1))
    chunks = [np.arange(first, min(first + step, len(time))) for first in range(0, len(time), step)]
    answers = Limits.joined(
        [limits(functional_of(asked.take(rows), person[rows]), fitted, level) for rows in chunks]
    )
    is_silent = past_the_data(fitted.curve, asked.people, time)
    for message in unit_doubt(fitted.uncertainty.early, times.max(initial=0.0)):
        warn(message, DataWarning)
    warn_of_thin_times(fitted.uncertainty, asked.people, time, start)
    if start is not None and (is_lost := np.isnan(answers.estimate) & ~is_silent).any():
        warn(
            f"By this estimate nobody is still disease-free at time {start[is_lost].min():g}, so "
            "it says nothing of risk from then on: NaN.",
            DataWarning,
        )
    is_inner = np.abs(answers.estimate - 0.5) < 0.5 - 1e-6
    if (has_no_width := is_inner & ~is_silent & (answers.upper - answers.lower < 1e-12)).any():
        warn(
            f"The confidence limits of risk at time {time[has_no_width].min():g} have no width. "
            "Unless everyone was sampled, it rests on too few sampled units to show its error.",
            DataWarning,
        )
    return answers.without(is_silent)


def each_time(frame: pd.DataFrame, time: float | str) -> Floats:
    """Return each subject's time, given one for all or the column that holds them."""
    return numbers(frame, time) if isinstance(time, str) else np.full(len(frame), float(time))


def checked_starts(
    frame: pd.DataFrame, start: float | str | None, curve: Curve, times: Floats
) -> Floats | None:
    """Return each subject's start, if there is one."""
    if start is None:
        return None
    starts = each_time(frame, start)
    first = curve.first_time()
    if not ((starts >= first) & (starts <= times.min(initial=np.inf))).all():
        earliest = f"the first break, {first:g}," if isinstance(curve, PiecewiseCurve) else "0"
        raise DataError(f"start must lie between {earliest} and every time.")
    return starts
