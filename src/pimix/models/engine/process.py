"""A model as a process: prevalence, a hazard for each move between states, and perhaps a test."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from pimix._types import Floats
from pimix.data.cohort import Cohort, Covariates
from pimix.data.episodes import as_rows
from pimix.models.curve import Curve, TestAccuracy
from pimix.models.engine.quadrature import Rule
from pimix.models.engine.spells import SpellTerms
from pimix.models.predictors import Predictors
from pimix.solvers.newton import Bounds
from pimix_core.histories.moves import Move


@dataclass(frozen=True)
class SmoothCurve(Curve):
    """A curve whose every parameter is in `theta`."""

    @abstractmethod
    def process(self) -> "Process":
        """Return the process that the curve describes."""


@dataclass(frozen=True)
class Hazard(SmoothCurve):
    """Logistic prevalence and one move out of the well state.

    `theta` has the coefficients of `predictors`, and then the hazard's own. A new kind of hazard
    supplies the abstract members, and gets every design, option, question and limit.
    """

    predictors: Predictors

    @abstractmethod
    def spell_terms(self, people: Covariates) -> SpellTerms:
        """Lay out the hazard's terms. It has no prevalence when this is asked."""

    @abstractmethod
    def move(self, terms: SpellTerms) -> Move:
        """Return the kernel of its rows."""

    @abstractmethod
    def starts(self, rows: Cohort) -> list[Floats]:
        """Return values of `theta` to climb from, given independent rows that resemble the data."""

    def mild(self, cohort: Cohort) -> Floats:
        """Return a start with no effects and a gentle hazard, which rules no row out."""
        return self.starts(as_rows(cohort)[0])[0]

    def bounds(self) -> Bounds:
        """Return the bounds of `theta`."""
        lower = np.where(self.baseline_weights(), 0.0, -np.inf)
        return lower, np.full(len(lower), np.inf)

    def knots_in_time(self) -> Floats:
        """Return the times at which an integral over the hazard must be cut."""
        return np.zeros(0)

    def power_at_zero(self) -> float | None:
        """Return the k for which H grows like t^k from 0, if the hazard may be infinite there."""
        return None

    def without_prevalence(self) -> Self:
        """Return the hazard alone."""
        predictors = replace(self.predictors, prevalence=None)
        return replace(self, theta=self.theta[self.predictors.split :], predictors=predictors)

    def process(self) -> "Process":
        """Return the process with this one move."""
        return Process((self,))


@dataclass(frozen=True)
class Process:
    """The moves of a model, whose parameters follow each other in `theta`, and end with a test's.

    The first hazard is that of the disease, and has the prevalence. With several, `rule` integrates
    over the time of an onset.
    """

    hazards: tuple[Hazard, ...]
    test: TestAccuracy | None = None
    rule: Rule | None = None

    def places(self) -> list[slice]:
        """Return the places of each hazard's parameters."""
        ends = np.cumsum([0, *(len(hazard.theta) for hazard in self.hazards)])
        return [slice(start, stop) for start, stop in pairwise(ends.tolist())]

    def bounds(self) -> Bounds | None:
        """Return the bounds of `theta`, if it has any."""
        parts = [hazard.bounds() for hazard in self.hazards]
        if self.test is not None:
            parts.append((np.full(2, 1e-6)[self.test.free], np.ones(2)[self.test.free]))
        lower, upper = np.hstack(parts)
        return (lower, upper) if np.isfinite([lower, upper]).any() else None


def process_of(curve: Curve) -> Process:
    """Return the process of a smooth curve, with any screening test."""
    base = curve.untested()
    assert isinstance(base, SmoothCurve)
    return replace(base.process(), test=curve.test())
