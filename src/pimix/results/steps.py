"""Wald limits for the risk from a step baseline: Greenwood's, and their kin under regression."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from pimix._errors import DataWarning, warn
from pimix._types import Floats, Indices
from pimix.data.cohort import Covariates
from pimix.data.pieces import Pieces
from pimix.models.curve import Asked, Curve, Precision
from pimix.models.reference import NORMAL
from pimix.models.step.errors import BaselineErrors, Ends


class Reach(NamedTuple):
    """The levels of a baseline from which the lower and the upper limit are laid off.

    The upper one includes the next jump where that may already have come: inside its interval, and
    before a first one that is interval-censored. `at_risk` is the number who showed no onset before
    a first exact one, 0 from an infinite jump on, and otherwise infinite.
    """

    levels: Floats
    bases: Floats  # the same at the starts
    at_risk: Floats
    stretch: Floats

    @classmethod
    def of(
        cls,
        curve: Curve,
        errors: BaselineErrors,
        code: int,
        time: Floats,
        start: Floats | None = None,
    ) -> Self:
        """Read a baseline at some times, and at the starts."""
        curve = curve.in_steps()
        levels, bases = np.zeros((2, 2, len(time)))
        for side in (0, 1):
            levels[side] = curve.levels(code, time, ahead=side == 1, start=start)
            if start is not None:
                bases[side] = curve.levels(code, start, ahead=side == 0, start=start)
        quiet = (levels[1] <= bases[1]) & (time > (0 if start is None else start))
        at_risk = np.full(len(time), np.inf)
        if len(errors.at_risk):
            first, quiet = quiet & (levels[1] == 0), quiet & (levels[1] > 0)
            places = np.searchsorted(errors.quiet_times, time[first])
            at_risk[first] = np.append(errors.at_risk, 0.0)[places]
        following = np.searchsorted(errors.level, levels[1, quiet] * (1 + 1e-9), "right")
        levels[1, quiet] = np.append(errors.level, np.inf)[following]
        at_risk[np.isinf(levels[1])] = 0.0
        if getattr(curve, "jumps", None) is not None:  # it ran to 1 among a few, before others came
            levels[0, np.isinf(levels[0])] = 0.0
        levels = np.minimum(levels, errors.level[-1])
        stretch = np.where(time > 0, errors.stretch, 1.0)
        return cls(levels, np.minimum(bases, levels), at_risk, stretch)

    def beyond(self, level: float) -> Floats:
        """Return what the upper limit of the baseline gains where it has no error of its own."""
        with np.errstate(divide="ignore"):
            return NORMAL.drops(level)[1] / self.at_risk


class Linear(NamedTuple):
    """Cumulative hazards, their gradients, and their slopes in a step baseline at some levels."""

    hazard: Floats
    gradient: Floats
    owner: Indices
    level: Floats
    factor: Floats
    last: Floats  # the slope in the level at each one's own time

    @classmethod
    def of(
        cls, curve: Curve, code: int, asked: Asked, top: Floats, base: Floats | None = None
    ) -> Self:
        """Return those of one stratum's people, given the levels at their times and any starts."""
        people, everyone = asked.people, np.arange(asked.people.size)
        if not people.change and asked.start is None:
            hazard, gradient, factor = curve.at_level(people, top)
            return cls(hazard, gradient, everyone, top, factor, factor)
        begun = 0 * asked.time if asked.start is None else asked.start
        base = 0 * top if base is None else base
        pieces = Pieces.of(people, everyone, begun, asked.time)
        rows, owner, first = pieces.covariates(people), pieces.person, pieces.is_first()
        inner = np.clip(curve.levels(code, pieces.ends), base[owner], top[owner])
        high = np.where(pieces.is_last(), top[owner], inner)
        low = np.where(first, base[owner], np.roll(high, 1))
        after, before = curve.at_level(rows, high), curve.at_level(rows, low)
        less, runs = ~first | (asked.start is not None), np.flatnonzero(first)
        hazard, gradient = (np.add.reduceat(after[j] - less * before[j], runs, -1) for j in (0, 1))
        slopes = np.append(after[2], -before[2])
        return cls(
            hazard,
            gradient,
            np.tile(owner, 2),
            np.append(high, low),
            slopes,
            after[2][pieces.is_last()],
        )

    @classmethod
    def by_stratum(
        cls, curve: Curve, people: Covariates, time: float, tops: dict[int, float]
    ) -> tuple[Floats, Floats, Callable[[Floats], Ends]]:
        """Return anyone's hazards and gradients, and a way to the slopes of a weighted sum."""
        hazard, gradient = np.empty(people.size), np.empty((len(curve.theta), people.size))
        parts = {}
        for code, rows in people.by_stratum().items():
            own = people if people.stratum is None else people.take(rows)
            found = cls.of(
                curve, code, Asked(own, np.full(len(rows), time)), np.full(len(rows), tops[code])
            )
            hazard[rows], gradient[:, rows], parts[code] = (
                found.hazard,
                found.gradient,
                (rows, found),
            )

        def ends(shares: Floats) -> Ends:
            sums = {}
            for code, (rows, found) in parts.items():
                factors = shares[rows[found.owner]] * found.factor
                is_one = not people.change
                sums[code] = (
                    (found.level[:1], factors.sum(keepdims=True))
                    if is_one
                    else (found.level, factors)
                )
            return sums

        return hazard, gradient, ends


def warn_of_lag(precision: Precision, times: Floats) -> None:
    """Warn of times near which few windows end. A step baseline and its limits lag there."""
    if precision.unvisited is None:
        return
    starts, stops = precision.unvisited[:, :, None]
    lagging = ((starts < times) & (times <= stops)).any(axis=0)
    if lagging.any():
        warn(
            f"Few windows of onset end near time {times[lagging][0]:g}, where a step baseline lags "
            "and its confidence limits cover too seldom. Use model='spline', or 'piecewise' with a "
            "few breaks.",
            DataWarning,
        )


def log_limit(hazard: Floats, error: Floats, arm: Floats | float) -> Floats:
    """Return the limit `arm` errors off on the log scale."""
    with np.errstate(all="ignore"):
        factor = np.exp(arm * np.where((error > 0) & (hazard > 0), error / hazard, 0.0))
        return np.asarray(np.where(np.isinf(factor), np.inf, hazard * factor))


@np.errstate(all="ignore")
def step_limits(
    curve: Curve, precision: Precision, asked: Asked, level: float
) -> tuple[Floats, Floats]:
    """Return the standard error of -log(1 - risk), and its lower and upper limit."""
    assert precision.steps is not None
    size, radius = len(asked.time), precision.reference.radius(level)
    error, limits = np.full(size, np.nan), np.full((2, size), np.nan)
    for code, rows in asked.people.by_stratum().items():
        errors, own = precision.steps[code], asked.take(rows)
        reach = Reach.of(curve, errors, code, own.time, own.start)
        for side, sign in [(1, 1), (0, -1)]:
            top, base = reach.levels[side], reach.bases[side]
            found = Linear.of(curve, code, own, top, base)
            relative = found.last
            if own.people.change or errors.correlation is not None:
                spread, slope, cross = errors.combined(
                    found.owner, found.level, found.factor, len(rows)
                )
            else:
                spread, slope, cross = (
                    errors.at(top) if own.start is None else errors.between(base, top)
                )
                spread, slope, cross = relative**2 * spread, relative * slope, relative * cross
            gradient = found.gradient + slope
            variance = precision.variance(gradient) + spread
            variance += 2 * np.einsum("in,in->n", gradient, cross)
            error[rows] = np.sqrt(np.maximum(variance, 0.0))
            limits[side, rows] = log_limit(found.hazard, error[rows], sign * radius * reach.stretch)
            limits[side, rows] += relative * reach.beyond(level) if sign > 0 else 0.0
    return error, limits
