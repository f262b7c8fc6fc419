"""A question as a functional of the fit, and the answer with its confidence limits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pimix._errors import listing
from pimix._types import Flags, Floats, Indices
from pimix.models.curve import Curve, Linearised
from pimix.models.uncertainty import Uncertainty


class Method(StrEnum):
    """The methods of confidence limits; see "Which limits you get" in the manual."""

    WALD = "Wald"
    BOUNDED = "Wald within bounds"
    STEPS = "Wald with a step baseline"
    BOOTSTRAP = "bootstrap"
    BOOTSTRAP_ERROR = "Wald with the bootstrap's standard error"
    PROFILE = "profile likelihood"
    CARRIED = "profile likelihood of the average case"
    PARTS = "recovered from its parts"
    NONE = "none"


class Fitted(NamedTuple):
    """All that a fit knows of one curve."""

    curve: Curve
    uncertainty: Uncertainty
    replicates: Sequence[Curve] = ()

    def changed(self, change: Callable[[Any], Curve]) -> "Fitted":
        """Return the same with a change to every curve; see `Curve.changed`."""
        replicates = [replicate.changed(change) for replicate in self.replicates]
        return Fitted(self.curve.changed(change), self.uncertainty, replicates)


class Limits(NamedTuple):
    """Estimates, their standard errors and limits, and the `Method` of each."""

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats
    method: NDArray[np.object_]

    @classmethod
    def blank(cls, size: int) -> "Limits":
        """Return missing values."""
        estimate, se, lower, upper = np.full((4, size), np.nan)
        return cls(estimate, se, lower, upper, np.full(size, Method.NONE, dtype=object))

    @classmethod
    def joined(cls, parts: Sequence["Limits"]) -> "Limits":
        """Return some, end to end."""
        return cls(*map(np.concatenate, zip(cls.blank(0), *parts, strict=True)))

    @property
    def figures(self) -> Floats:
        """The numbers, as four rows."""
        return np.array(self[:4])

    def complement(self) -> "Limits":
        """Return those of 1 less the estimate."""
        return Limits(1 - self.estimate, self.se, 1 - self.upper, 1 - self.lower, self.method)

    def without(self, rows: Flags) -> "Limits":
        """Return the same with some rows missing."""
        estimate, se, lower, upper = np.where(rows, np.nan, self.figures)
        return Limits(estimate, se, lower, upper, np.where(rows, Method.NONE, self.method))

    def columns(self, name: str = "risk") -> dict[str, Floats]:
        """Return the columns of a table."""
        return dict(zip((name, "se", "lower", "upper"), self[:4], strict=True))


class Functional(ABC):
    """Some quantities that a curve determines, each as a cumulative hazard ``H = -log(1 - risk)``.

    Wald limits and the bootstrap need only `linearise`. A functional that can meet a step baseline,
    or a profile likelihood, is also a `RiskOfPeople`, or else says how its `parts` give its limits.
    """

    @abstractmethod
    def linearise(self, curve: Curve) -> Linearised:
        """Return H, and its gradient in the curve's parameters."""

    def value(self, curve: Curve) -> Floats:
        """Return H alone."""
        return self.linearise(curve)[0]

    def variance(self, fitted: Fitted, gradient: Floats) -> Floats:
        """Return the variance of H, with whatever is uncertain in it besides the parameters."""
        return fitted.uncertainty.variance(gradient)

    def inflation(self, fitted: Fitted, gradient: Floats) -> Floats:
        """Return the ratio of its error to that which the parameters, or their replicates, show."""
        return np.ones(gradient.shape[1])

    def reported(self, hazard: Floats) -> Floats:
        """Return what the user is shown: the risk."""
        return np.asarray(-np.expm1(-hazard))

    def slope_of_reported(self, hazard: Floats) -> Floats:
        """Return the derivative of that."""
        return np.exp(-hazard)

    def simplest(self) -> "Functional":
        """Return the functional in its simplest form, so that equal quantities get equal limits."""
        return self

    def parts(self, fitted: Fitted) -> "Recovery | None":
        """Return a way to its limits from those of other functionals, if it needs one."""
        return None


Recovery = Callable[[Callable[[Functional], Limits]], Limits]
"""From a way to any functional's limits, to the limits of one that is made of others."""


class RiskOfPeople(Functional):
    """Risks of people with known covariates, for which every method serves."""

    @abstractmethod
    def take(self, rows: Indices) -> Self:
        """Return some of the quantities."""

    @abstractmethod
    def slopes(self, fitted: Fitted) -> Floats:
        """Return the gradient of H, in which step baselines follow the parameters."""

    @abstractmethod
    def is_within_data(self, curve: Curve) -> Flags:
        """Say which are asked for by the last time that the data speak of."""

    @abstractmethod
    def by_steps(self, fitted: Fitted, level: float) -> tuple[Floats, Floats]:
        """Return the standard error of H and its two limits, from a step baseline's errors."""

    @abstractmethod
    def by_profile(self, fitted: Fitted, level: float) -> Floats:
        """Return the limits of H from its own profile likelihood."""

    @abstractmethod
    def by_average_case(self, fitted: Fitted, level: float) -> Floats:
        """Return the limits of H that the average case's profile likelihood carries over."""


def with_methods(table: pd.DataFrame, method: NDArray[np.object_]) -> pd.DataFrame:
    """Name the method of a table's confidence limits in ``attrs["limits"]``."""
    codes, names = pd.factorize(method)
    counts = np.bincount(codes, minlength=len(names))
    usual, *others = np.argsort(-counts, kind="stable").tolist() or [None]
    exceptions = [
        f"; {names[code]} in row{'s' * int(counts[code] > 1)} "
        f"{listing(np.flatnonzero(codes == code).tolist())}"
        for code in others
    ]
    table.attrs["limits"] = str(Method.NONE if usual is None else names[usual]) + "".join(
        exceptions
    )
    return table
