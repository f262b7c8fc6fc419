"""What every model hands on: a risk curve, and the means to judge its precision."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from pimix._errors import Note
from pimix._threads import Workers
from pimix._types import Flags, Floats, Indices, RowTerms
from pimix.data.cohort import Cohort, Covariates
from pimix.data.outcomes import Kind, Onsets
from pimix.data.pieces import Pieces, at_start
from pimix.models.reference import NORMAL, Reference
from pimix.models.thin import Thin
from pimix.solvers.ellipsoid import farthest

if TYPE_CHECKING:
    from pimix.models.profile import Profile
    from pimix.models.step.errors import BaselineErrors, Response

Link = Literal["identity", "log", "proportion", "variance", "weight"]
"""The scale of a coefficient. The last three are estimated as they are, within bounds."""

Limits = dict[str, tuple[float, float]]
"""Profile-likelihood limits, by term."""


class Label(NamedTuple):
    """A coefficient's place in the table."""

    part: str
    term: str
    link: Link = "identity"


Kept = TypeVar("Kept", bound="Curve")
Hazard = Callable[[Kept, Covariates, Floats], tuple[Floats, Floats]]


def along_spans(hazard: Hazard[Kept]) -> Hazard[Kept]:
    """Extend a curve's `hazard` to people whose covariates change: each piece adds its own."""

    @wraps(hazard)
    def summed(curve: Kept, people: Covariates, time: Floats) -> tuple[Floats, Floats]:
        if not people.change:
            return hazard(curve, people, time)
        pieces = Pieces.of(people, np.arange(people.size), np.zeros(people.size), time)
        rows, first = pieces.covariates(people), pieces.is_first()
        after, before = (np.vstack(hazard(curve, rows, x)) for x in (pieces.ends, pieces.begins))
        with np.errstate(invalid="ignore"):
            added = np.where(first, after, np.where(before[0] == np.inf, 0.0, after - before))
        totals = np.add.reduceat(added, np.flatnonzero(first), axis=1)
        return totals[0], totals[1:]

    return summed


@dataclass(frozen=True)
class Curve(ABC):
    """Risk as a function of time and covariates.

    `theta` holds the parameters that have standard errors, on the solver's scale. `horizon` is
    the last time that the data speak of.
    """

    theta: Floats
    horizon: float

    @property
    def is_step(self) -> bool:
        """Whether this is a step estimate, whose errors `theta` alone does not give."""
        return False

    @abstractmethod
    def labels(self) -> list[Label]:
        """Name the coefficients."""

    @abstractmethod
    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the coefficients, each on its link scale."""

    @abstractmethod
    def hazard(self, people: Covariates, time: Floats) -> tuple[Floats, Floats]:
        """Return -log(1 - risk) for each person at that person's time, and its gradient.

        The gradient has a row per element of `theta`, and NaN where no Wald interval is valid.
        """

    def since(
        self, people: Covariates, time: Floats, start: Floats | None
    ) -> tuple[Floats, Floats]:
        """Return `hazard` for people who are disease-free at `start`, if there is one."""
        hazard, gradient = self.hazard(people, time)
        if start is None:
            return hazard, gradient
        before, slopes = self.hazard(people, start)
        with np.errstate(invalid="ignore"):
            return np.maximum(hazard - before, 0.0), gradient - slopes

    def from_entry(self, people: Covariates, time: Floats, entry: Floats | None) -> Floats:
        """Return -log(1 - risk) where prevalence is at entry, and incidence runs from then."""
        if entry is None:
            return self.hazard(people, time)[0]
        prevalent = self.hazard(at_start(people, entry), np.zeros(people.size))[0]
        return prevalent + self.since(people, np.maximum(time, entry), entry)[0]

    def levels(
        self, code: int, time: Floats, ahead: bool = False, start: Floats | None = None
    ) -> Floats:
        """Return a step baseline's cumulative hazard; if `ahead`, with any jump under way.

        Infinite jumps up to `start` are passed over.
        """
        raise NotImplementedError

    def in_steps(self) -> Self:
        """Return the curve with each jump at its interval's end, from which limits are laid off."""
        return self

    def at_level(self, people: Covariates, level: Floats) -> tuple[Floats, Floats, Floats]:
        """Return -log(1 - risk) at a step baseline's level, and its slopes in `theta` and that."""
        raise NotImplementedError

    def moved(self, theta: Floats) -> Self:
        """Return the curve with other parameters."""
        return replace(self, theta=theta)

    def edges(self) -> Floats:
        """Return the times from which the hazard is no longer what it was."""
        masses = self.masses()
        return np.zeros(0) if masses is None else masses["right"][masses["right"] < np.inf]

    def log_hazard_ratios(self) -> tuple[list[str], Floats, Floats] | None:
        """Return terms, their log hazard ratios and the Jacobian, if hazards are proportional."""
        return None

    def last_times(self, people: Covariates) -> Floats:
        """Return the last time that the data speak of, for each person."""
        return np.full(people.size, self.horizon)

    def masses(self) -> dict[str, Any] | None:
        """Return the columns of a step estimate's table of masses."""
        return None

    def interpolated(self) -> Self:
        """Return a step estimate with each mass spread evenly over its interval."""
        raise ValueError("interpolate applies to the nonparametric estimate only.")

    def prevalent_probability(self, people: Covariates, onsets: Onsets) -> Floats:
        """Return the chance of disease at baseline, given what was observed: Cheung (4)."""
        diagnosed = np.isfinite(onsets.right)
        start, end = (
            -np.expm1(-self.from_entry(people, time, onsets.entry))
            for time in (np.zeros(people.size), np.where(diagnosed, onsets.right, 0.0))
        )
        with np.errstate(invalid="ignore"):
            unknown = np.where(diagnosed, start / end, start)
        return np.where(onsets.kind >= Kind.UNKNOWN, unknown, onsets.kind == Kind.PREVALENT)

    def parameter_count(self) -> int:
        """Return the number of parameters that AIC and BIC charge for."""
        return len(self.theta)


class Asked(NamedTuple):
    """Risks by each person's time, of those disease-free at their start if there is one."""

    people: Covariates
    time: Floats
    start: Floats | None = None

    def take(self, rows: Indices) -> "Asked":
        """Return some of them."""
        start = None if self.start is None else self.start[rows]
        return Asked(self.people.take(rows), self.time[rows], start)

    def hazard(self, curve: Curve) -> tuple[Floats, Floats]:
        """Return -log(1 - risk) under a curve, and its gradient."""
        return curve.since(*self)


@dataclass(frozen=True)
class Precision:
    """The covariance of `theta`, kept apart from directions that the data do not determine.

    Those are the columns of `flat`, scaled to their huge standard errors. Added to the rest,
    they would swamp it in rounding error. Risk limits also draw on the errors of step baselines,
    and on counts for a profile likelihood. A spline saved in format 1 has no such counts, but the
    `room` by which each parameter can fall.
    """

    covariance: Floats
    flat: Floats
    room: Floats | None = None
    steps: "dict[int, BaselineErrors] | None" = None
    profile: "Profile | None" = None
    reference: Reference = NORMAL
    thin: tuple[Thin, ...] = ()
    early: float = 0.0  # times before this lie before nearly all visits
    unvisited: Floats | None = None  # starts, above stops, of stretches in which a step lags

    def variance(self, gradient: Floats) -> Floats:
        """Return the variance of the functions whose gradients are the columns given."""
        spread = np.einsum("in,in->n", self.covariance @ gradient, gradient)
        return np.asarray(np.maximum(spread, 0.0) + self.excess(gradient))

    def shares(self, gradient: Floats, radius: float) -> Floats:
        """Return the part of a Wald interval's lower and upper arm that the bounds leave.

        `radius` is the length of an arm in standard errors.
        """
        if self.room is None:
            return np.ones((2, gradient.shape[1]))
        arms = [farthest(self.covariance, self.room, g, radius) for g in (-gradient, gradient)]
        left, whole = np.square(arms) / radius**2 + self.excess(gradient), self.variance(gradient)
        return np.sqrt(np.divide(left, whole, out=np.ones_like(left), where=whole > 0))

    def excess(self, gradient: Floats) -> Floats:
        """Return the share of that variance which comes from undetermined directions."""
        return np.asarray(np.square(self.flat.T @ gradient).sum(axis=0))

    def undetermined(self, gradient: Floats) -> Flags:
        """Return which of those functions the data do not determine."""
        if not self.flat.size:
            return np.zeros(gradient.shape[1], dtype=bool)
        excess = self.excess(gradient)
        return np.asarray(
            excess > np.maximum(0.5 * self.variance(gradient), 1e-6 * _size(gradient))
        )

    def slopes(self, curve: Curve, people: Covariates, time: Floats) -> Floats:
        """Return the gradient of -log(1 - risk), in which step baselines follow `theta`.

        Before a baseline's first jump, it is that just after.
        """
        if self.steps is None:
            return curve.hazard(people, time)[1]
        gradient = np.zeros((len(curve.theta), people.size))
        for code, rows in people.by_stratum().items():
            errors = self.steps[code]
            ends = errors.level[min(1, len(errors.level) - 1)], errors.level[-1]
            level = np.clip(curve.levels(code, time[rows]), ends[0] * (time[rows] > 0), ends[1])
            _, own, relative = curve.at_level(at_start(people.take(rows)), level)
            gradient[:, rows] = own + relative * errors.at(level)[1]
        return gradient

    def on_boundary(self, curve: Curve, gradient: Floats) -> Flags:
        """Return which risks have a prevalent or an incident part that the data do not determine.

        A part that runs to 0 takes its gradient with it, so each is judged at unit length.
        """
        touched = np.zeros(gradient.shape[1], dtype=bool)
        prevalent = np.array([label.part == "prevalence" for label in curve.labels()], dtype=bool)
        prevalent = np.pad(prevalent, (0, max(len(gradient) - len(prevalent), 0)))
        for part in (prevalent, ~prevalent) if self.flat.size else ():
            own = np.where(part[:, None] & np.isfinite(gradient), gradient, 0.0)
            touched |= self.undetermined(own / np.maximum(np.abs(own).max(axis=0), 1e-300))
        return touched


def _size(gradient: Floats) -> Floats:
    return np.asarray(np.square(gradient).sum(axis=0))


@dataclass(frozen=True)
class Estimate:
    """A maximum. `scores()` has a column per row of the cohort, for a weight of 1.

    `precision` takes parameters on a bound as known. Risk intervals would then be too narrow, so
    they use `released`, where there is one, in which those parameters vary too, within
    their bounds. `profile` returns profile-likelihood limits, given each parameter's design
    effect. A step estimate has a `response`. A spline, whose risk limits all come from the
    profile likelihood, has the `score` at its maximum, which is not 0 at a bound.
    """

    curve: Curve
    log_likelihood: float
    precision: Precision
    scores: Callable[[], Floats | RowTerms]
    converged: bool
    diagnostics: dict[str, Any]
    notes: list[Note] = field(default_factory=list)
    released: Precision | None = None
    profile: Callable[[Floats], tuple[Limits, list[Note]]] | None = None
    response: "Response | None" = None
    score: Floats | None = None
    dispersed: Floats | None = None  # the covariance in a whole cohort, if not the model's own

    def criteria(self, people: int) -> tuple[float, float]:
        """Return AIC and BIC, for independent people."""
        deviance, size = -2 * self.log_likelihood, self.curve.parameter_count()
        return deviance + 2 * size, deviance + size * float(np.log(people))


Refitter = Callable[[Floats], Curve | None]
"""From a cohort's weights to its maximum near a fit, or None where that takes a fit of its own."""


class Model(Protocol):
    """A way to estimate a curve."""

    def estimate(self, cohort: Cohort, workers: Workers, start: Curve | None = None) -> Estimate:
        """Maximise the likelihood. A `start` is the same model's curve under other weights."""
