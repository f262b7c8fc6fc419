"""A hazard with a second predictor, whose kernel alone gives its curve."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pimix._threads import Workers
from pimix._types import Flags, Floats
from pimix.data.cohort import Cohort, Covariates
from pimix.data.outcomes import Kind, Onsets
from pimix.formulas.matrix import INTERCEPT
from pimix.models.curve import Label, Linearised
from pimix.models.engine.general import General
from pimix.models.engine.process import Hazard
from pimix.models.predictors import Scaling


@dataclass(frozen=True)
class AncillaryHazard(Hazard):
    """`theta` has the `predictors`, the terms of the `ancillary` predictor, and the `baseline`.

    The ancillary predictor is coordinate 2 of the kernel, and its coefficients are the part `PART`.
    """

    ancillary: Scaling
    PART: ClassVar[str]
    BASELINE: ClassVar[tuple[Label, ...]]

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        terms = [Label(self.PART, name) for name in self.ancillary.names]
        return [*self.predictors.labels(), *terms, *self.BASELINE]

    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the user's scale."""
        matrix = self.predictors.reporting(len(self.theta))
        terms = slice(self.predictors.size, len(self.theta) - len(self.BASELINE))
        matrix[terms, terms] = self.ancillary.reporting()
        return matrix

    def intercepts(self, part: str) -> Flags:
        """Mark the intercept of one part."""
        return np.array([label[:2] == (part, INTERCEPT) for label in self.labels()])

    def hazard(self, people: Covariates, time: Floats) -> Linearised:
        """Return -log(1 - risk), which is minus the log-likelihood of staying disease-free."""
        kind = np.full(people.size, Kind.CENSORED)
        never = np.full(people.size, np.inf)
        spared = Onsets(kind, time, never, None, people.prevalence is not None)
        value, score = General(self.process(), Cohort(spared, people, None)).rows(
            self.theta, Workers()
        )
        return 0.0 - value, -score
