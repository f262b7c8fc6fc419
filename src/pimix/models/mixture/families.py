"""The parametric families of incidence, and the risk curves they give.

Each is a model of accelerated time: log T = predictor + scale * W, with W from a standard law.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pimix._types import Floats
from pimix.data.cohort import Covariates
from pimix.models.curve import Curve, Label
from pimix.models.predictors import Predictors
from pimix_core._mixture import standard_hazard


class Law(IntEnum):
    """The laws of W, numbered as in the kernels."""

    EXTREME_VALUE = 0
    LOGISTIC = 1
    NORMAL = 2
    GAMMA = 3  # the log of a gamma variate; the parameter is the log of its shape
    LOG_GAMMA = 4  # Prentice's form; shape 1 is the extreme value law and 0 the normal
    PROPORTIONAL = 5  # no law: proportional hazards over a baseline that is linear in parameters


SCALE = Label("baseline", "scale", "log")


class Family(NamedTuple):
    """A law, and its parameters other than the predictor. A scale left out is 1."""

    law: Law
    baseline: tuple[Label, ...]

    def coordinates(self) -> list[int]:
        """Return the kernel's coordinate for each baseline parameter."""
        return [2 if label == SCALE else 3 for label in self.baseline]


FAMILIES = {
    "exponential": Family(Law.EXTREME_VALUE, ()),
    "weibull": Family(Law.EXTREME_VALUE, (SCALE,)),
    "lognormal": Family(Law.NORMAL, (SCALE,)),
    "loglogistic": Family(Law.LOGISTIC, (SCALE,)),
    "gamma": Family(Law.GAMMA, (Label("baseline", "shape", "log"),)),
    "gengamma": Family(Law.LOG_GAMMA, (SCALE, Label("baseline", "shape"))),
}


@dataclass(frozen=True)
class ParametricCurve(Curve):
    """Logistic prevalence with parametric incidence: Cheung (1)."""

    family: str
    predictors: Predictors

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        return [*self.predictors.labels(), *FAMILIES[self.family].baseline]

    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the user's scale."""
        return self.predictors.reporting(len(self.theta))

    def hazard(self, people: Covariates, time: Floats) -> tuple[Floats, Floats]:
        """Return -log(1 - risk) and its gradient."""
        family, split, size = FAMILIES[self.family], self.predictors.split, self.predictors.size
        total, gradient = self.predictors.at_baseline(self.theta, people)
        predictor, terms = self.predictors.linear(self.theta, people)
        shared = dict(zip(family.coordinates(), self.theta[size:], strict=True))
        scale, begun = np.exp(shared.get(2, 0.0)), time > 0
        z = (np.log(np.where(begun, time, 1.0)) - predictor) / scale
        standard = np.empty((3, len(z)))
        standard_hazard(family.law, shared.get(3, 0.0), z, standard)
        incident, slope, by_shape = np.where(begun, standard, 0.0)
        gradient[split:size] = terms * (-slope / scale)
        for row, coordinate in enumerate(family.coordinates(), size):
            gradient[row] = -z * slope if coordinate == 2 else by_shape
        return total + incident, gradient

    def log_hazard_ratios(self) -> tuple[list[str], Floats, Floats] | None:
        """Return minus the coefficients over the scale, in the two families where that holds."""
        if FAMILIES[self.family].law != Law.EXTREME_VALUE:
            return None
        names, values, jacobian = self.predictors.log_hazard_ratios(self.theta)
        if self.family == "exponential":
            return names, -values, -jacobian
        factor = -np.exp(-self.theta[-1])
        jacobian[:, -1] = -values
        return names, factor * values, factor * jacobian
