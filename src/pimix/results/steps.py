"""Wald limits for the risk from a step baseline: Greenwood's, and their kin under regression."""

from typing import NamedTuple, Self

import numpy as np

from pimix._types import Floats
from pimix.data.cohort import Covariates
from pimix.models.curve import Curve, Precision
from pimix.models.profile import drops
from pimix.models.step.errors import BaselineErrors
from pimix.results.coefficients import normal_quantile


class Reach(NamedTuple):
    """The levels of a baseline from which the lower and the upper limit are laid off.

    The upper one includes the next jump where that may already have come: inside its interval, and
    before a first one that is interval-censored. `at_risk` is the number who showed no onset before
    a first exact one, 0 from an infinite jump on, and otherwise infinite.
    """

    levels: Floats
    at_risk: Floats
    stretch: Floats

    @classmethod
    def of(cls, curve: Curve, errors: BaselineErrors, code: int, time: Floats) -> Self:
        """Read a baseline at some times."""
        levels = np.array([curve.levels(code, time), curve.levels(code, time, ahead=True)])
        quiet, at_risk = (levels[1] == 0) & (time > 0), np.full(len(time), np.inf)
        if len(errors.at_risk):
            places = np.searchsorted(errors.quiet_times, time[quiet])
            at_risk[quiet] = np.append(errors.at_risk, 0.0)[places]
        else:
            levels[1, quiet] = errors.level[1]
        at_risk[np.isinf(levels[1])] = 0.0
        stretch = np.where(time > 0, errors.stretch, 1.0)
        return cls(np.minimum(levels, errors.level[-1]), at_risk, stretch)

    def beyond(self, level: float) -> Floats:
        """Return what the upper limit of the baseline gains where it has no error of its own."""
        with np.errstate(divide="ignore"):
            return drops(level)[1] / self.at_risk


def log_limit(hazard: Floats, error: Floats, arm: Floats | float, level: float) -> Floats:
    """Return the limit at `arm` times the normal one, on the log scale."""
    with np.errstate(all="ignore"):
        factor = np.exp(arm * normal_quantile(level) * np.where(error > 0, error / hazard, 0.0))
        return np.asarray(np.where(np.isinf(factor), np.inf, hazard * factor))


def step_limits(
    curve: Curve, precision: Precision, people: Covariates, time: Floats, level: float
) -> tuple[Floats, Floats]:
    """Return the standard error of -log(1 - risk), and its lower and upper limit."""
    assert precision.steps is not None
    error, limits = np.full(people.size, np.nan), np.full((2, people.size), np.nan)
    for code, rows in people.by_stratum().items():
        errors = precision.steps[code]
        some, reach = people.take(rows), Reach.of(curve, errors, code, time[rows])
        for side, sign in [(1, 1), (0, -1)]:
            hazard, gradient, relative = curve.at_level(some, reach.levels[side])
            own, slope, cross = errors.at(reach.levels[side])
            gradient = gradient + relative * slope
            with np.errstate(all="ignore"):
                variance = precision.variance(gradient) + relative**2 * own
                variance += 2 * relative * np.einsum("in,in->n", gradient, cross)
                error[rows] = np.sqrt(np.maximum(variance, 0.0))
                limits[side, rows] = log_limit(hazard, error[rows], sign * reach.stretch, level)
                limits[side, rows] += relative * reach.beyond(level) if sign > 0 else 0.0
    return error, limits
