"""The time at which a risk reaches a threshold. Its limits are the times at which the risk's do."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pimix._errors import ExtrapolationWarning, warn
from pimix._types import Flags, Floats, Indices
from pimix.models.curve import Asked, Curve
from pimix.models.piecewise.rates import PiecewiseCurve
from pimix.models.reference import normal_quantile
from pimix.results.limits.choice import limits
from pimix.results.limits.functional import Fitted, Method
from pimix.results.limits.risks import Risks
from pimix.results.questions.risk import warn_of_thin_times

_EARLIEST, _LATEST = 1e-7, 1e3  # times follow-up, between which a smooth curve is searched


def first_step(is_reached: Callable[[Indices, Indices], Flags], size: int, steps: int) -> Indices:
    """Return each row's first step at which a rising condition holds, or `steps` if none."""
    low = np.zeros(size, np.intp)
    high = np.full(size, steps)
    while len(rows := np.flatnonzero(low < high)):
        middle = (low[rows] + high[rows]) // 2
        is_met = is_reached(rows, middle)
        high[rows[is_met]] = middle[is_met]
        low[rows[~is_met]] = middle[~is_met] + 1
    return low


def _searched(curve: Curve, is_step: bool, bits: int) -> tuple[Callable[[Indices], Floats], int]:
    """Return the times that are searched, as a function of their number, and their count."""
    if is_step and (masses := curve.masses()) is not None:
        edges = np.unique(np.concatenate([[0.0], masses["right"], masses["left"] * (1 + 1e-9)]))
        edges = edges[edges <= curve.horizon]
        return edges.take, len(edges)
    first = curve.first_time()
    last = curve.breaks[-1] if isinstance(curve, PiecewiseCurve) else np.inf
    length = min((curve.horizon - first) * (1 if curve.is_step else _LATEST), last - first)
    count = 2**bits
    rate = np.log(_EARLIEST / _LATEST) / count
    return lambda k: first + (k > 0) * length * np.exp(rate * (count - k)), count + 1


def crossings(
    fitted: Fitted, asked: Asked, goals: Floats, level: float, interpolate: bool
) -> tuple[dict[str, Floats], NDArray[np.object_]]:
    """Return when each risk first reaches its goal and when its limits do, and their methods."""
    normal_quantile(level)
    curve = fitted.curve
    last = curve.last_times(asked.people)
    earliest = 0 * goals if asked.start is None else asked.start
    method = np.full(len(goals), Method.NONE, dtype=object)

    def first_time(bits: int, is_reached: Callable[[Indices, Risks], Flags]) -> Floats:
        time_at, steps = _searched(curve, curve.is_step and not interpolate, bits)

        def at_step(rows: Indices, step: Indices) -> Flags:
            time = np.minimum(time_at(step), last[rows] if curve.is_step else np.inf)
            time = np.maximum(time, earliest[rows])
            return is_reached(rows, Risks(asked.take(rows)._replace(time=time)))

        step = first_step(at_step, len(goals), steps)
        time = np.maximum(time_at(np.minimum(step, steps - 1)), earliest)
        return np.where(step < steps, time, np.inf)

    def by_estimate(rows: Indices, risks: Risks) -> Flags:
        return np.asarray(risks.reported(risks.value(curve)) >= goals[rows] * (1 - 1e-12))

    def by_limit(side: str, rows: Indices, risks: Risks) -> Flags:
        answers = limits(risks, fitted, level)
        method[rows] = answers.method
        return np.asarray(answers.columns()[side] >= goals[rows])

    time = first_time(44, by_estimate)
    upper = first_time(22, partial(by_limit, "lower"))
    lower = first_time(22, partial(by_limit, "upper"))
    if (is_late := time > last).any():
        outcome = "It is given as infinite" if curve.is_step else "The time is extrapolated"
        warn(
            f"A risk of {goals[is_late][0]:g} is not reached by the last time in the data, "
            f"{last[is_late][0]:g}. {outcome}.",
            ExtrapolationWarning,
        )
    warn_of_thin_times(fitted.uncertainty, asked.people, np.minimum(time, last), asked.start)
    return {
        "time": time,
        "lower": np.minimum(lower, time),
        "upper": np.maximum(upper, time),
    }, method
