"""The part of a fit's risk that is new disease, and the time at which a threshold is reached."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pimix._errors import DataError, ExtrapolationWarning, warn
from pimix._types import Floats, Indices
from pimix.data.cohort import Covariates
from pimix.data.pieces import at_start
from pimix.models.causes.curve import EventCurve
from pimix.models.curve import Asked, Curve, Precision
from pimix.models.reference import normal_quantile
from pimix.results.recovery import product_limits
from pimix.results.risk import risk_at, risk_columns, warn_of_thin_times

Curves = tuple[Curve, Precision, Sequence[Curve]]
_EARLIEST, _LATEST = 1e-7, 1e3  # times follow-up, between which a smooth curve is searched


def split_columns(
    curves: Curves,
    people: Covariates,
    times: Floats,
    level: float,
    entry: Floats | None,
    incident: bool,
) -> dict[str, Floats]:
    """Return risk from its two parts: the prevalence at entry, and that of onset from then on.

    The `incident` risk is that of being disease-free at entry, and then ill.
    """
    curve, precision, _ = curves
    entry = np.zeros(people.size) if entry is None else entry
    if isinstance(curve, EventCurve):
        return _of_event(curves, people, times, level, entry, incident)
    entering = at_start(people, entry)
    later = risk_columns(*curves, people, times, level, entry)
    person = np.repeat(np.arange(people.size), times.shape[-1])
    first = risk_at(*curves, Asked(entering, np.zeros(people.size)), level)
    free = 1 - np.array([first[name][person] for name in ("risk", "upper", "lower")])
    rest = np.array([later[name] for name in ("risk", "lower", "upper")])
    rest = rest if incident else 1 - rest[[0, 2, 1]]
    everyone, since = people.take(person), entry[person]
    with np.errstate(all="ignore"):
        a = curve.hazard(entering.take(person), 0 * since)[1]
        b = precision.slopes(curve, everyone, np.maximum(later["time"], since))
        b -= precision.slopes(curve, everyone, since)
        shared = np.einsum("in,in->n", precision.covariance @ a, b)
        own = [precision.variance(x) for x in (a, b)]
        if precision.steps is not None:
            own[1] = (later["se"] / (1 - later["risk"])) ** 2
        correlation = -np.clip(np.nan_to_num(shared / np.sqrt(own[0] * own[1]), posinf=0), -1, 1)
    correlation = correlation if incident else -correlation
    errors = later["se"] * free[0], first["se"][person] * rest[0]
    variance = errors[0] ** 2 + errors[1] ** 2 + 2 * correlation * errors[0] * errors[1]
    lower, upper = product_limits(free, rest, correlation)
    risk = np.where((free[0] == 0) & ~np.isnan(later["se"]), 0.0, free[0] * rest[0])
    if not incident:
        risk, lower, upper = 1 - risk, 1 - upper, 1 - lower
    return later | {"risk": risk, "se": np.sqrt(variance), "lower": lower, "upper": upper}


def _of_event(
    curves: Curves, people: Covariates, times: Floats, level: float, entry: Floats, incident: bool
) -> dict[str, Floats]:
    """Return the same for one of several events, whose curve puts the parts together."""
    if incident and getattr(curves[0], "is_of_death", False):
        raise ValueError("part='incident' is new disease. For death among the well, give start=.")
    every: Any = curves[0], *curves[2]
    curve, *replicates = (replace(x, part="incident" if incident else "total") for x in every)
    return risk_columns(curve, curves[1], replicates, people, times, level, entry)


def own_risk(curve: Curve, part: str, people: Covariates, time: Floats, start: Floats) -> Floats:
    """Return risk with no limits: of those "free" at a start, or the `part` from an entry then."""
    if isinstance(curve, EventCurve):
        hazard = replace(curve, part=part).since(people, time, start)[0]
    elif part == "free":
        hazard = curve.since(people, time, start)[0]
    else:
        hazard = curve.from_entry(people, time, start if start.any() else None)
        if part == "incident":
            return np.asarray(np.exp(-curve.from_entry(people, start, start)) - np.exp(-hazard))
    return np.asarray(-np.expm1(-hazard))


def _first(reached: Callable[[Indices, Indices], Floats], size: int, steps: int) -> Indices:
    """Return each row's first step at which a rising condition holds, or `steps` if none."""
    low, high = np.zeros(size, np.intp), np.full(size, steps)
    while len(rows := np.flatnonzero(low < high)):
        middle = (low[rows] + high[rows]) // 2
        met = reached(rows, middle).astype(bool)
        high[rows[met]], low[rows[~met]] = middle[met], middle[~met] + 1
    return low


def _times_of(curve: Curve, is_step: bool, bits: int) -> tuple[Callable[[Indices], Floats], int]:
    """Return the times that are searched, as a function of their number, and their count."""
    if is_step and (masses := curve.masses()) is not None:
        edges = np.unique(np.concatenate([[0.0], masses["right"], masses["left"] * (1 + 1e-9)]))
        edges = edges[edges <= curve.horizon]
        return edges.take, len(edges)
    breaks = getattr(curve, "breaks", [0.0, np.inf])
    first, count = float(breaks[0]), 2**bits
    span = min((curve.horizon - first) * (1 if curve.is_step else _LATEST), breaks[-1] - first)
    rate = np.log(_EARLIEST / _LATEST) / count
    return lambda k: first + (k > 0) * span * np.exp(rate * (count - k)), count + 1


def crossing_columns(
    curves: Curves, people: Covariates, risks: Floats, level: float, interpolate: bool
) -> dict[str, Floats]:
    """Return when each person's risk first reaches each threshold, and when its limits do."""
    normal_quantile(level)
    if risks.ndim != 1 or not ((risks > 0) & (risks < 1)).all():
        raise DataError("risk must lie between 0 and 1, such as 0.04 for 4%.")
    curve, precision, _ = curves
    everyone = people.take(np.repeat(np.arange(people.size), len(risks)))
    goal, last = np.tile(risks, people.size), curve.last_times(everyone)
    columns = {"risk": goal}
    for name, side in [("time", "risk"), ("lower", "upper"), ("upper", "lower")]:
        time_at, steps = _times_of(
            curve, curve.is_step and not interpolate, 44 if name == "time" else 22
        )

        def reached(
            rows: Indices,
            step: Indices,
            side: str = side,
            time_at: Callable[[Indices], Floats] = time_at,
        ) -> Floats:
            time = np.minimum(time_at(step), last[rows] if curve.is_step else np.inf)
            asked = Asked(everyone.take(rows), time)
            if side == "risk":
                return np.asarray(-np.expm1(-asked.hazard(curve)[0]) >= goal[rows] * (1 - 1e-12))
            return np.asarray(risk_at(*curves, asked, level)[side] >= goal[rows])

        found = _first(reached, len(goal), steps)
        columns[name] = np.where(found < steps, time_at(np.minimum(found, steps - 1)), np.inf)
    time = columns["time"]
    if (late := time > last).any():
        outcome = "It is given as infinite" if curve.is_step else "The time is extrapolated"
        warn(
            f"A risk of {goal[late][0]:g} is not reached by the last time in the data, "
            f"{last[late][0]:g}. {outcome}.",
            ExtrapolationWarning,
        )
    warn_of_thin_times(precision, everyone, np.minimum(time, last), None)
    return columns | {
        "lower": np.minimum(columns["lower"], time),
        "upper": np.maximum(columns["upper"], time),
    }
