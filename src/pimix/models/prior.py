"""The log-F(1, 1) prior of Greenland and Mansournia (2015), which keeps coefficients finite."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pimix._types import Floats
from pimix.formulas.matrix import INTERCEPT
from pimix.models.curve import Estimate, Label
from pimix.solvers.newton import Objective, Quadratic

PRIORS = (None, "log-f")


@dataclass(frozen=True)
class Penalty:
    """Half a success and half a failure, times `weight`, at the log odds of each coefficient.

    `rows` takes the leading parameters to those coefficients, on the user's scale.
    """

    rows: Floats
    weight: float

    @classmethod
    def of(cls, labels: list[Label], reporting: Floats, weight: float) -> Self | None:
        """Return the penalty on every term but the intercepts, or None if it has no weight."""
        if not weight:
            return None
        parts = ("prevalence", "incidence", "scale")
        terms = [x.part in parts and x.term != INTERCEPT for x in labels]
        return cls(reporting[np.array(terms, dtype=bool)], weight)

    def _chances(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        rows = np.pad(self.rows, [(0, 0), (0, len(theta) - self.rows.shape[1])])
        return rows, -np.logaddexp(0.0, -rows @ theta), -np.logaddexp(0.0, rows @ theta)

    def at(self, theta: Floats) -> Quadratic:
        """Return the log prior, without its constant."""
        rows, success, failure = self._chances(theta)
        return Quadratic(
            self.weight * float((success + failure).sum()) / 2,
            self.weight * (0.5 - np.exp(success)) @ rows,
            self.weight * (rows.T * np.exp(success + failure)) @ rows,
        )

    def squared_scores(self, theta: Floats) -> Floats:
        """Return the outer product of the half observations' weighted scores, for a sandwich."""
        rows, success, failure = self._chances(theta)
        squares = (np.exp(2 * success) + np.exp(2 * failure)) / 2
        return np.asarray(self.weight**2 * (rows.T * squares) @ rows)


def penalised(objective: Objective, penalty: Penalty | None) -> Objective:
    """Add a penalty, if there is one, to a log-likelihood."""
    if penalty is None:
        return objective
    return lambda theta: objective(theta).plus(penalty.at(theta))


def without_penalty(estimate: Estimate, weight: float) -> Estimate:
    """Take a prior out of an estimate's log-likelihood, and put it among the diagnostics."""
    curve = estimate.curve
    if not weight or not (penalty := Penalty.of(curve.labels(), curve.reporting(), weight)):
        return estimate
    value = penalty.at(curve.theta).value
    diagnostics = estimate.diagnostics | {"log_prior": value / weight}
    return replace(
        estimate, log_likelihood=estimate.log_likelihood - value, diagnostics=diagnostics
    )
