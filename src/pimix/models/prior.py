"""The log-F(1, 1) prior of Greenland and Mansournia (2015), which keeps coefficients finite."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pimix._types import Floats
from pimix.models.curve import Parameters
from pimix.solvers.newton import Objective, Quadratic

PRIORS = (None, "log-f")


@dataclass(frozen=True)
class Penalty:
    """Half a success and half a failure, times `weight`, at the log odds of each coefficient.

    A coefficient b adds ``weight * (b / 2 - log(1 + exp(b)))`` to the log-likelihood.
    `rows` takes the leading parameters to those coefficients, on the user's scale.
    """

    rows: Floats
    weight: float

    @classmethod
    def of(cls, parameters: Parameters, weight: float) -> Self | None:
        """Return the penalty on the effects of a model's terms, or None if it has no weight."""
        if not weight:
            return None
        return cls(parameters.reporting()[parameters.effects()], weight)

    def _chances(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        rows = self.rows
        if more := len(theta) - rows.shape[1]:
            rows = np.hstack([rows, np.zeros((len(rows), more))])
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
