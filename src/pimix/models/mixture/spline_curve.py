"""Curves whose baseline is a sum of rising functions with weights that are not negative."""

from dataclasses import dataclass

import numpy as np

from pimix._types import Flags, Floats
from pimix.data.cohort import Covariates
from pimix.data.outcomes import ROUNDING
from pimix.data.varying import interval_names
from pimix.models.curve import Curve, Label, along_spans
from pimix.models.mixture.knots import basis
from pimix.models.piecewise.rates import time_in
from pimix.models.predictors import Predictors


@dataclass(frozen=True)
class SplineCurve(Curve):
    """Proportional hazards or odds over a spline. Its weights are `unit` times the end of `theta`.

    A `stepped` spline has a constant rate between knots. With strata, each has its own weights, and
    a column of `ends` with its first and its last time.
    """

    predictors: Predictors
    knots: Floats
    unit: float
    link: str = "hazards"
    stepped: bool = False
    ends: Floats | None = None

    @property
    def count(self) -> int:
        """The number of weights in one baseline."""
        return len(self.knots) + (-1 if self.stepped else 2)

    def basis(self, time: Floats, integrated: bool = True) -> Floats:
        """Return the functions, or their slopes, with a row for each."""
        if not self.stepped:
            return basis(self.knots, time, integrated)
        if integrated:
            return time_in(np.append(self.knots[:-1], np.inf), 0.0, time)
        interval = np.searchsorted(self.knots[1:-1] * (1 + ROUNDING), time)
        return np.asarray(1.0 * (interval == np.arange(self.count)[:, None]))

    def seen(self) -> Flags:
        """Say which weights' functions rise within their stratum's follow-up."""
        if self.ends is None:
            return np.ones(self.count, dtype=bool)
        return np.asarray((self.basis(self.ends[1]) - self.basis(self.ends[0])).T.ravel() > 1e-9)

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        names = [f"weight[{j + 1}]" for j in range(self.count)]
        names = [f"rate{x}" for x in interval_names(self.knots)] if self.stepped else names
        if self.ends is not None:
            names = [f"{x}, stratum {k + 1}" for k in range(self.ends.shape[1]) for x in names]
        return [*self.predictors.labels(), *(Label("baseline", x, "weight") for x in names)]

    def reporting(self) -> Floats:
        """Return the matrix to the user's scale. The weights stay those of mean covariates."""
        matrix = self.predictors.reporting(len(self.theta))
        matrix[self.predictors.size :] *= self.unit
        return matrix

    @along_spans
    def hazard(self, people: Covariates, time: Floats) -> tuple[Floats, Floats]:
        """Return -log(1 - risk) and its gradient."""
        split, size = self.predictors.split, self.predictors.size
        total, gradient = self.predictors.at_baseline(self.theta, people)
        predictor, terms = self.predictors.linear(self.theta, people)
        values = self.basis(time) * self.unit * np.exp(np.minimum(predictor, 300))
        if people.stratum is None:
            gradient[size : size + self.count] = values
        else:
            rows = size + people.stratum * self.count + np.arange(self.count)[:, None]
            gradient[rows, np.arange(people.size)] = values
        incident = self.theta[size:] @ gradient[size:]
        gradient[split:size] = terms * incident
        if self.link == "odds":
            gradient[split:] /= 1 + incident
            incident = np.log1p(incident)
        return total + incident, gradient

    def last_times(self, people: Covariates) -> Floats:
        """Return the last time in each person's stratum."""
        if self.ends is None or people.stratum is None:
            return super().last_times(people)
        return np.asarray(self.ends[1, people.stratum])

    def edges(self) -> Floats:
        """Return the knots, or the first time in each interval of a constant rate."""
        opening = np.nextafter(self.knots[:-1] * (1 + ROUNDING), np.inf)
        return opening if self.stepped else self.knots

    def log_hazard_ratios(self) -> tuple[list[str], Floats, Floats] | None:
        """Return the incidence coefficients, if hazards are proportional."""
        return None if self.link == "odds" else self.predictors.log_hazard_ratios(self.theta)
