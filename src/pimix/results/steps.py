"""Wald limits for the risk from a step baseline: Greenwood's, and their kin under regression."""

from typing import NamedTuple, Self

import numpy as np

from pimix._types import Floats
from pimix.models.curve import Asked, Curve, Precision
from pimix.models.reference import NORMAL
from pimix.models.step.errors import BaselineErrors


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


def log_limit(hazard: Floats, error: Floats, arm: Floats | float) -> Floats:
    """Return the limit `arm` errors off on the log scale."""
    with np.errstate(all="ignore"):
        factor = np.exp(arm * np.where((error > 0) & (hazard > 0), error / hazard, 0.0))
        return np.asarray(np.where(np.isinf(factor), np.inf, hazard * factor))


def step_limits(
    curve: Curve, precision: Precision, asked: Asked, level: float
) -> tuple[Floats, Floats]:
    """Return the standard error of -log(1 - risk), and its lower and upper limit."""
    assert precision.steps is not None
    size, radius = len(asked.time), precision.reference.radius(level)
    error, limits = np.full(size, np.nan), np.full((2, size), np.nan)
    for code, rows in asked.people.by_stratum().items():
        errors, (people, time, start) = precision.steps[code], asked.take(rows)
        reach = Reach.of(curve, errors, code, time, start)
        for side, sign in [(1, 1), (0, -1)]:
            hazard, gradient, relative = curve.at_level(people, reach.levels[side])
            own, slope, cross = errors.at(reach.levels[side])
            if start is not None:
                before, slopes, _ = curve.at_level(people, reach.bases[side])
                hazard, gradient = hazard - before, gradient - slopes
                own, slope, cross = errors.between(reach.bases[side], reach.levels[side])
            gradient = gradient + relative * slope
            with np.errstate(all="ignore"):
                variance = precision.variance(gradient) + relative**2 * own
                variance += 2 * relative * np.einsum("in,in->n", gradient, cross)
                error[rows] = np.sqrt(np.maximum(variance, 0.0))
                limits[side, rows] = log_limit(hazard, error[rows], sign * radius * reach.stretch)
                limits[side, rows] += relative * reach.beyond(level) if sign > 0 else 0.0
    return error, limits
