"""A maximum of a likelihood, and what a model must offer to give one."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

from pimix._errors import Note
from pimix._threads import Workers
from pimix._types import Floats, RowTerms
from pimix.data.cohort import Cohort
from pimix.models.curve import Curve
from pimix.models.prior import Penalty
from pimix.models.step.errors import Response
from pimix.models.uncertainty import Uncertainty

ProfileLimits = dict[str, tuple[float, float]]
"""Profile-likelihood limits of coefficients, by term."""

Refitter = Callable[[Floats], Curve | None]
"""From a cohort's weights to its maximum near a fit, or None where that takes a fit of its own."""


@dataclass(frozen=True)
class Estimate:
    """A maximum.

    Attributes
    ----------
    uncertainty
        The inverse information, with parameters on a bound taken as known.
    scores
        Gives a column for each row of the cohort, for a weight of 1.
    released
        The uncertainty when the parameters on a bound vary too, which risks need.
    profile
        Gives profile-likelihood limits of coefficients, from each one's design effect.
    response
        How a step estimate's jumps answer to the rows.
    score
        The score at the maximum, which is not 0 at a bound. A fit has it if all its risks take
        their limits from the profile likelihood.
    dispersed
        The covariance in a whole cohort, if it is not the inverse information.
    outside
        The information of outside studies, whose observations each have the mean weight.
    """

    curve: Curve
    log_likelihood: float
    uncertainty: Uncertainty
    scores: Callable[[], Floats | RowTerms]
    converged: bool
    diagnostics: dict[str, Any]
    notes: list[Note] = field(default_factory=list)
    released: Uncertainty | None = None
    profile: Callable[[Floats], tuple[ProfileLimits, list[Note]]] | None = None
    response: Response | None = None
    score: Floats | None = None
    dispersed: Floats | None = None
    outside: Floats | None = None

    def criteria(self, people: int) -> tuple[float, float]:
        """Return AIC and BIC, for independent people."""
        deviance = -2 * self.log_likelihood
        size = self.curve.parameter_count()
        return deviance + 2 * size, deviance + size * float(np.log(people))

    def without_penalty(self, weight: float) -> Self:
        """Take a prior out of the log-likelihood, and put it among the diagnostics."""
        penalty = Penalty.of(self.curve, weight)
        if penalty is None:
            return self
        value = penalty.at(self.curve.theta).value
        diagnostics = self.diagnostics | {"log_prior": value / weight}
        return replace(self, log_likelihood=self.log_likelihood - value, diagnostics=diagnostics)


class Model(Protocol):
    """A way to estimate a curve."""

    def estimate(self, cohort: Cohort, workers: Workers, start: Curve | None = None) -> Estimate:
        """Maximise the likelihood. A `start` is the same model's curve under other weights."""


@runtime_checkable
class Refittable(Protocol):
    """A model with a short way to its fit under other weights."""

    def refitter(self, cohort: Cohort, curve: Any) -> Refitter | None:
        """Lay out a cohort once, for climbs from its fit."""


@runtime_checkable
class Composite(Protocol):
    """A model that puts another behind a test, or repeats it for several hazards."""

    @property
    def base(self) -> Model:
        """That other model."""


def innermost(model: Model) -> Model:
    """Return the model of one hazard, from behind any test and any other hazards."""
    return innermost(model.base) if isinstance(model, Composite) else model
