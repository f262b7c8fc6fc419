"""The parametric families of incidence, and the risk curves they give.

Each is a model of accelerated time: log T = predictor + scale * W, with W from a standard law.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from pimix._types import Floats
from pimix.data.cohort import Covariates
from pimix.models.curve import Curve, Label, along_spans
from pimix.models.predictors import Predictors, Scaling
from pimix_core.likelihood.mixture import standard_hazard
from pimix_core.simd.dispatch import families

PROPORTIONAL = -1
"""In place of a family's number: proportional hazards over a baseline linear in parameters."""
ODDS = -2
"""The same for proportional odds."""

SCALE = Label("baseline", "scale", "log")


class Family(NamedTuple):
    """A law of the kernels, and its parameters other than the predictor. A scale left out is 1."""

    law: int
    baseline: tuple[Label, ...]
    has_hazard_ratios: bool

    def coordinates(self) -> list[int]:
        """Return the kernel's coordinate for each baseline parameter."""
        return [2 if label == SCALE else 3 for label in self.baseline]

    def depth(self, hazard: float) -> float:
        """Return the W at which the law, with a shape of 0, has a cumulative hazard."""
        return float(np.interp(np.log(hazard), _log_hazards(self.law), _DEPTHS))


_DEPTHS = np.linspace(-30, 5, 141)


@cache
def _log_hazards(law: int) -> Floats:
    standard_hazard(law, 0.0, _DEPTHS, standard := np.empty((3, len(_DEPTHS))))
    return np.asarray(np.log(standard[0]))


FAMILIES = {
    name: Family(law, tuple(Label("baseline", *x) for x in links.items()), has_hazard_ratios)
    for name, (law, links, has_hazard_ratios) in families().items()
}
"""Those that the files in pimix_core/families declare."""


@dataclass(frozen=True)
class ParametricCurve(Curve):
    """Logistic prevalence with parametric incidence: Cheung (1).

    The terms of the log scale, if it has any, come between the predictors' and the baseline's.
    """

    family: str
    predictors: Predictors
    scaling: Scaling | None = None

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        own = [Label("scale", name) for name in self.scaling.names] if self.scaling else []
        return [*self.predictors.labels(), *own, *FAMILIES[self.family].baseline]

    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the user's scale."""
        matrix, size = self.predictors.reporting(len(self.theta)), self.predictors.size
        if self.scaling is not None:
            own = slice(size, size + len(self.scaling.names))
            matrix[own, own] = self.scaling.reporting()
            matrix[own.stop, own] = -self.scaling.centre / self.scaling.spread
        return matrix

    @along_spans
    def hazard(self, people: Covariates, time: Floats) -> tuple[Floats, Floats]:
        """Return -log(1 - risk) and its gradient."""
        family, split, size = FAMILIES[self.family], self.predictors.split, self.predictors.size
        total, gradient = self.predictors.at_baseline(self.theta, people)
        predictor, terms = self.predictors.linear(self.theta, people)
        first, others = len(self.theta) - len(family.baseline), np.zeros((0, people.size))
        if self.scaling is not None and people.scale is not None:
            others = self.scaling.rows(people.scale, people.size)
        shared = dict(zip(family.coordinates(), self.theta[first:], strict=True))
        scale, begun = np.exp(shared.get(2, 0.0) + self.theta[size:first] @ others), time > 0
        z = (np.log(np.where(begun, time, 1.0)) - predictor) / scale
        standard = np.empty((3, len(z)))
        standard_hazard(family.law, shared.get(3, 0.0), z, standard)
        incident, slope, by_shape = np.where(begun, standard, 0.0)
        gradient[split:size] = terms * (-slope / scale)
        gradient[size:first] = others * (-z * slope)
        for row, coordinate in enumerate(family.coordinates(), first):
            gradient[row] = -z * slope if coordinate == 2 else by_shape
        return total + incident, gradient

    def log_hazard_ratios(self) -> tuple[list[str], Floats, Floats] | None:
        """Return minus the coefficients over the scale, in the two families where that holds."""
        if not FAMILIES[self.family].has_hazard_ratios or self.scaling is not None:
            return None
        names, values, jacobian = self.predictors.log_hazard_ratios(self.theta)
        if not FAMILIES[self.family].baseline:
            return names, -values, -jacobian
        factor = -np.exp(-self.theta[-1])
        jacobian[:, -1] = -values
        return names, factor * values, factor * jacobian
