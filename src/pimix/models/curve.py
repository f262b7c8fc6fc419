"""What every model hands on: its parameters, and the risk curve that they define.

A curve gives the cumulative hazard of disease, ``H = -log(1 - risk)``, since prevalence and
incidence add up on that scale: ``H(t) = -log(1 - p) + H_incident(t)``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, Literal, NamedTuple, Self, TypeVar

import numpy as np

from pimix._types import Flags, Floats, Indices
from pimix.data.cohort import Covariates
from pimix.data.episodes import Episodes, at_start
from pimix.data.outcomes import Kind
from pimix.formulas.matrix import INTERCEPT

Link = Literal["identity", "log", "proportion", "variance", "weight"]
"""The scale of a coefficient. The last three are estimated as they are, within bounds."""

Part = Literal["free", "total", "incident"]
"""What a risk from a start means. Everyone is disease-"free" then; or it is the entry, and the risk
is the "total" of prevalent and incident disease, or that of "incident" disease alone."""

Linearised = tuple[Floats, Floats]
"""Some values, and their gradient with a row for each parameter."""


class Label(NamedTuple):
    """A coefficient's place in the table."""

    part: str
    term: str
    link: Link = "identity"


class TestAccuracy(NamedTuple):
    """A screening test's sensitivity and specificity, and which of them are estimated."""

    values: Floats
    free: Flags

    def at(self, theta: Floats) -> Floats:
        """Return both, given parameters that end with the estimated ones."""
        values = self.values.copy()
        values[self.free] = theta[len(theta) - self.free.sum() :]
        return values


class HazardRatios(NamedTuple):
    """Log hazard ratios, with their labels and their Jacobian in `theta`."""

    labels: list[Label]
    values: Floats
    jacobian: Floats

    @property
    def terms(self) -> list[str]:
        """The term of each."""
        return [label.term for label in self.labels]


@dataclass(frozen=True)
class Parameters(ABC):
    """A model's estimates.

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

    def effects(self) -> Flags:
        """Say which coefficients are the effects of terms, and so no intercept or baseline."""
        others = ("baseline", "background", "test")
        return np.array([x.part not in others and x.term != INTERCEPT for x in self.labels()], bool)

    def baseline_weights(self) -> Flags:
        """Say which coefficients are a baseline's weights or rates, which cannot be negative."""
        return np.array([label.link == "weight" for label in self.labels()], dtype=bool)

    def moved(self, theta: Floats) -> Self:
        """Return the same model with other parameters."""
        return replace(self, theta=theta)

    def until(self, horizon: float) -> Self:
        """Return the same with another horizon."""
        return replace(self, horizon=horizon)

    def log_hazard_ratios(self) -> HazardRatios | None:
        """Return them, if hazards are proportional."""
        return None

    def masses(self) -> dict[str, Any] | None:
        """Return the columns of a step estimate's table of masses."""
        return None

    def parameter_count(self) -> int:
        """Return the number of parameters that AIC and BIC charge for."""
        return len(self.theta)


@dataclass(frozen=True)
class Curve(Parameters):
    """Risk as a function of time and covariates."""

    @abstractmethod
    def hazard(self, people: Covariates, time: Floats) -> Linearised:
        """Return H for each person at that person's time, and its gradient.

        The gradient is NaN where the delta method does not hold.
        """

    def since(
        self, people: Covariates, time: Floats, start: Floats | None, part: Part = "free"
    ) -> Linearised:
        """Return the same from a start, if there is one: ``H(time) - H(start)`` for the "free"."""
        hazard, gradient = self.hazard(people, time)
        if start is None:
            return hazard, gradient
        before, slopes = self.hazard(people, start)
        with np.errstate(invalid="ignore"):
            incident = np.maximum(hazard - before, 0.0), gradient - slopes
        if part == "free" or people.prevalence is None:
            return incident
        prevalent = self.hazard(at_start(people, start), np.zeros(people.size))
        return with_prevalence(incident, prevalent, part)[:2]

    def from_entry(self, people: Covariates, time: Floats, entry: Floats | None) -> Floats:
        """Return H where prevalence is at entry, and incidence runs from then."""
        until = time if entry is None else np.maximum(time, entry)
        return self.since(people, until, entry, "total")[0]

    def untested(self) -> "Curve":
        """Return the curve of disease itself, without the accuracy of any screening test."""
        return self

    def changed(self, change: Callable[[Any], "Curve"]) -> "Curve":
        """Return the curve with a change to its `untested` part that leaves `theta` as it is."""
        return change(self)

    def test(self) -> TestAccuracy | None:
        """Return the accuracy of the screening test, if there is one."""
        return None

    def test_accuracy(self) -> Floats | None:
        """Return its sensitivity and specificity alone."""
        test = self.test()
        return None if test is None else test.values

    def first_time(self) -> float:
        """Return the time from which risk runs."""
        return 0.0

    def last_times(self, people: Covariates) -> Floats:
        """Return the last time that the data speak of, for each person."""
        return np.full(people.size, self.horizon)

    def edges(self) -> Floats:
        """Return the times from which the hazard is no longer what it was."""
        masses = self.masses()
        return np.zeros(0) if masses is None else masses["right"][masses["right"] < np.inf]

    def prevalent_probability(self, people: Covariates, onsets: Any) -> Floats:
        """Return the chance of disease at baseline, given what was observed.

        For a case of unknown status that is ``p / risk(right)``: Cheung (4).
        """
        is_diagnosed = np.isfinite(onsets.right)
        diagnosis = np.where(is_diagnosed, onsets.right, 0.0)
        prevalence = -np.expm1(-self.from_entry(people, np.zeros(people.size), onsets.entry))
        risk = -np.expm1(-self.from_entry(people, diagnosis, onsets.entry))
        with np.errstate(invalid="ignore"):
            if_unknown = np.where(is_diagnosed, prevalence / risk, prevalence)
        return np.where(onsets.kind >= Kind.UNKNOWN, if_unknown, onsets.kind == Kind.PREVALENT)


@dataclass(frozen=True)
class LevelledCurve(Curve):
    """A curve that is a smooth function of `theta` and of the level of a step baseline."""

    @property
    def is_step(self) -> bool:
        """Whether this is a step estimate."""
        return True

    @abstractmethod
    def levels(
        self, code: int, time: Floats, ahead: bool = False, start: Floats | None = None
    ) -> Floats:
        """Return a stratum's cumulative baseline; if `ahead`, with any jump under way.

        Infinite jumps up to `start` are passed over.
        """

    @abstractmethod
    def at_level(self, people: Covariates, level: Floats) -> tuple[Floats, Floats, Floats]:
        """Return H at a level of the baseline, its gradient in `theta`, and its slope in that."""

    def in_steps(self) -> Self:
        """Return the curve with each jump at its interval's end, from which limits are laid off."""
        return self


def with_prevalence(
    incident: Linearised, prevalent: Linearised, part: Part
) -> tuple[Floats, Floats, Floats]:
    """Return H for a part of the risk from entry, its gradient, and its slope in the incident D.

    The "total" risk is ``1 - (1 - p) exp(-D)``, and the "incident" one ``(1 - p) (1 - exp(-D))``.
    """
    if part == "total":
        return incident[0] + prevalent[0], incident[1] + prevalent[1], np.ones(len(incident[0]))
    free = np.exp(-prevalent[0])
    risk = np.minimum(free * -np.expm1(-incident[0]), 1 - 1e-15)
    slope = free * np.exp(-incident[0]) / (1 - risk)
    with np.errstate(invalid="ignore"):
        return -np.log1p(-risk), slope * incident[1] - risk / (1 - risk) * prevalent[1], slope


def levelled(curve: Curve) -> LevelledCurve:
    """Return a step estimate of one event, from behind any screening test."""
    base = curve.untested()
    assert isinstance(base, LevelledCurve)
    return base


def at_level(curve: Curve, people: Covariates, level: Floats) -> tuple[Floats, Floats, Floats]:
    """Return `LevelledCurve.at_level`, with rows of the gradient for a test's accuracies too."""
    base = levelled(curve)
    hazard, gradient, slope = base.at_level(people, level)
    return hazard, np.pad(gradient, [(0, len(curve.theta) - len(base.theta)), (0, 0)]), slope


AnyCurve = TypeVar("AnyCurve", bound=Curve)
HazardMethod = Callable[[AnyCurve, Covariates, Floats], Linearised]


def along_spells(hazard: HazardMethod[AnyCurve]) -> HazardMethod[AnyCurve]:
    """Extend a curve's `hazard` to people whose covariates change.

    Each episode adds ``H(end) - H(begin)`` under its own covariates.
    """

    @wraps(hazard)
    def summed(curve: AnyCurve, people: Covariates, time: Floats) -> Linearised:
        if not people.change:
            return hazard(curve, people, time)
        episodes = Episodes.of(people, np.arange(people.size), np.zeros(people.size), time)
        rows = episodes.covariates(people)
        is_first = episodes.is_first()
        after = np.vstack(hazard(curve, rows, episodes.ends))
        before = np.vstack(hazard(curve, rows, episodes.begins))
        with np.errstate(invalid="ignore"):
            added = np.where(is_first, after, np.where(before[0] == np.inf, 0.0, after - before))
        totals = np.add.reduceat(added, np.flatnonzero(is_first), axis=1)
        return totals[0], totals[1:]

    return summed


class Asked(NamedTuple):
    """Risks by each person's time: from that person's start if there is one, in some `part`."""

    people: Covariates
    time: Floats
    start: Floats | None = None
    part: Part = "free"

    def take(self, rows: Indices) -> "Asked":
        """Return some of them."""
        start = None if self.start is None else self.start[rows]
        return Asked(self.people.take(rows), self.time[rows], start, self.part)

    def hazard(self, curve: Curve) -> Linearised:
        """Return H under a curve, and its gradient."""
        return curve.since(*self)
