"""The curve of a piecewise constant rate."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pimix._errors import DataError
from pimix._types import Floats
from pimix.data.cohort import Covariates
from pimix.data.outcomes import ROUNDING
from pimix.data.varying import interval_names
from pimix.models.curve import Curve, HazardRatios, Label
from pimix.models.predictors import Predictors


def time_in(breaks: Floats, start: Floats | float, stop: Floats) -> Floats:
    """Return the length of each spell inside each interval, with a row per interval."""
    low = breaks[:-1, None]
    high = breaks[1:, None]
    return np.asarray(np.clip(stop, low, high) - np.clip(start, low, high))


@dataclass(frozen=True)
class PiecewiseCurve(Curve):
    """A rate of exp(a + x b) or `unit` * (a + x b). `theta` is b, then each interval's a."""

    predictors: Predictors
    breaks: Floats
    additive: bool
    unit: float

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        intervals = [Label("baseline", name) for name in interval_names(self.breaks)]
        return [*self.predictors.labels(), *intervals]

    def reporting(self) -> Floats:
        """Return the matrix to the user's scale, with intercepts at covariates of zero."""
        matrix = self.predictors.reporting(len(self.theta))
        terms = self.predictors.incidence
        matrix[self.predictors.size :, : self.predictors.size] = -terms.centre / terms.spread
        return matrix * self.unit if self.additive else matrix

    def first_time(self) -> float:
        """Return the first break."""
        return float(self.breaks[0])

    def edges(self) -> Floats:
        """Return the first time in each interval, which is open on the left."""
        return np.nextafter(self.breaks[:-1] * (1 + ROUNDING), np.inf)

    def interval(self, k: int) -> Self:
        """Return the curve of one interval alone."""
        size = self.predictors.size
        theta = np.append(self.theta[:size], self.theta[size + k])
        return replace(self, theta=theta, breaks=self.breaks[k : k + 2])

    def rates(self, people: Covariates) -> Floats:
        """Return each person's rate, with a row per interval."""
        linear = self.predictors.linear(self.theta, people)[0]
        linear = linear + self.theta[self.predictors.size :, None]
        if not self.additive:
            return np.asarray(np.exp(np.minimum(linear, 300.0)))
        if (negative := linear < -1e-9).any():
            name = interval_names(self.breaks)[negative.any(axis=1).argmax()]
            raise DataError(
                f"The additive rate is negative in {name} at some of these covariates, which "
                "nobody at risk then had. Use rate='loglinear' for them."
            )
        return np.maximum(self.unit * linear, 0.0)

    def chain(self, people: Covariates, rates: Floats, slopes: Floats) -> Floats:
        """Return a gradient in `theta`, given each person's derivatives in the intervals' rates."""
        by_intercept = slopes * (self.unit if self.additive else rates)
        terms = self.predictors.linear(self.theta, people)[1]
        return np.vstack([terms * by_intercept.sum(axis=0), by_intercept])

    def exposure(self, start: Floats | float, stop: Floats) -> Floats:
        """Return time in each interval, with the last one running on for ever."""
        return time_in(np.append(self.breaks[:-1], np.inf), start, stop)

    def hazard(self, people: Covariates, time: Floats) -> tuple[Floats, Floats]:
        """Return the hazard accumulated since the first break, and its gradient."""
        rates = self.rates(people)
        exposure = self.exposure(0.0, time)
        return (rates * exposure).sum(axis=0), self.chain(people, rates, exposure)

    def log_hazard_ratios(self) -> HazardRatios | None:
        """Return the coefficients of a log-linear rate."""
        return None if self.additive else self.predictors.log_hazard_ratios(self.theta)
