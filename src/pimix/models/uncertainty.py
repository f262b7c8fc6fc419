"""All that a fit keeps to give confidence limits from."""

from dataclasses import dataclass

import numpy as np

from pimix._types import Floats
from pimix.data.cohort import Covariates
from pimix.data.episodes import at_start
from pimix.models.covariance import Covariance
from pimix.models.curve import Curve, at_level, levelled
from pimix.models.profile import Profile
from pimix.models.step.errors import BaselineErrors
from pimix.models.thin import Thin
from pimix.solvers.ellipsoid import farthest


@dataclass(frozen=True)
class Uncertainty(Covariance):
    """The covariance, and what risks need where that is not enough.

    Attributes
    ----------
    to_bound
        How far each parameter can fall, where a baseline's weights are bounded by 0.
    steps
        The errors of each step baseline.
    profile
        Counts from which the profile likelihood is worked out.
    thin
        Times at which too few were at risk.
    early
        A time before nearly all visits.
    unvisited
        The starts, above the stops, of stretches of time in which a step baseline lags.
    """

    to_bound: Floats | None = None
    steps: dict[int, BaselineErrors] | None = None
    profile: Profile | None = None
    thin: tuple[Thin, ...] = ()
    early: float = 0.0
    unvisited: Floats | None = None

    def within_bounds(self, gradient: Floats, radius: float) -> Floats:
        """Return the shares of a Wald interval's lower and upper half-width that the bounds leave.

        Each limit is the extreme of ``g' d`` over the steps d that lie in the confidence ellipsoid
        of this `radius`, and keep every weight at 0 or above.
        """
        if self.to_bound is None:
            return np.ones((2, gradient.shape[1]))
        extremes = [
            farthest(self.covariance, self.to_bound, g, radius) for g in (-gradient, gradient)
        ]
        bounded = np.square(extremes) / radius**2 + self.excess(gradient)
        whole = self.variance(gradient)
        return np.sqrt(np.divide(bounded, whole, out=np.ones_like(bounded), where=whole > 0))

    def slopes(self, curve: Curve, people: Covariates, time: Floats) -> Floats:
        """Return the gradient of -log(1 - risk), in which step baselines follow `theta`.

        Before a baseline's first jump, it is that just after.
        """
        if self.steps is None:
            return curve.hazard(people, time)[1]
        gradient = np.zeros((len(curve.theta), people.size))
        for code, rows in people.by_stratum().items():
            errors = self.steps[code]
            first_jump = errors.level[min(1, len(errors.level) - 1)]
            level = levelled(curve).levels(code, time[rows])
            level = np.clip(level, first_jump * (time[rows] > 0), errors.level[-1])
            _, direct, by_level = at_level(curve, at_start(people.take(rows)), level)
            gradient[:, rows] = direct + by_level * errors.at(level)[1]
        return gradient
