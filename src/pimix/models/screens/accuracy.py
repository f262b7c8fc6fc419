"""The test's sensitivity and specificity, fixed or estimated, and curves that carry them."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pimix._errors import DataError, Note, listing
from pimix._types import Flags, Floats
from pimix.data.cohort import Cohort, Covariates, histories_of
from pimix.data.competing import CompetingOutcomes
from pimix.data.screens import Histories
from pimix.models.curve import Curve, HazardRatios, Label, Linearised, Part, TestAccuracy
from pimix.models.engine.general import prevalent_share
from pimix.models.uncertainty import Uncertainty

NAMES = ("sensitivity", "specificity")
_WIDE = 0.3  # an interval for the sensitivity that is wider than this says little


@dataclass(frozen=True)
class Test:
    """What is assumed of the screening test. None is to be estimated."""

    sensitivity: float | None
    specificity: float | None

    def __post_init__(self) -> None:
        for name in NAMES:
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Real) and 0 < float(value) <= 1
            ):
                raise DataError(
                    f"{name} must be above 0 and at most 1, such as 0.9, or None to estimate it; "
                    f"not {value!r}."
                )

    @property
    def free(self) -> Flags:
        """Which of the two are estimated."""
        return np.array([self.sensitivity is None, self.specificity is None])

    def check(self, histories: Histories, subjects: Any) -> None:
        """Refuse a perfect accuracy that some subject's results contradict."""
        if histories.positive is not None:
            self._check_unconfirmed(histories, histories.positive, subjects)
        errors = ["a negative screen with a confirmed event", "a false positive screen"]
        for name, tally, error in zip(NAMES, histories.tallies[1::2], errors, strict=True):
            if getattr(self, name) == 1 and tally.any():
                raise DataError(
                    f"A {name} of 1 is impossible: there is {error} for subject "
                    f"{listing(map(repr, subjects[tally > 0].tolist()))}. Give a lower value, or "
                    "None to estimate it."
                )

    def _check_unconfirmed(self, histories: Histories, positive: Flags, subjects: Any) -> None:
        is_blind = not (positive[:-1] & (histories.points[1:] < np.inf)).any()
        if self.free.any() and is_blind and histories.are_unconfirmed:
            raise DataError(
                "Nobody was screened again after a positive result, and none was confirmed, so the "
                "data cannot tell errors from disease. Give the sensitivity and the specificity."
            )
        if not self.free.any() and sum(vars(self).values()) <= 1:
            raise DataError("Sensitivity and specificity must add up to more than 1, as by chance.")
        chances = histories.chances(np.array([x or 0.5 for x in vars(self).values()]))
        if (impossible := np.add.reduceat(chances, histories.starts[:-1]) == 0).any():
            raise DataError(
                "A sensitivity and a specificity of 1 are impossible: a negative screen follows a "
                f"positive one for subject {listing(map(repr, subjects[impossible].tolist()))}."
            )

    def start(self, cohort: Cohort, sensitivity: float) -> Floats:
        """Return both values: those that are fixed, and guesses of the others."""
        histories = histories_of(cohort)
        weight = cohort.weights()
        *_, cleared, alarms = histories.known_screens(weight)
        negatives = cleared + np.sum(weight * (np.diff(histories.starts) - 2 + 0.01))
        guesses = [sensitivity, negatives / (negatives + alarms)]
        if histories.are_unconfirmed:  # half of those who were ever positive may be false
            alarms = weight @ (histories.right < np.inf) / 2
            guesses[1] = float(np.clip(1 - alarms / negatives, 0.7, 0.999))
        elif histories.positive is not None:
            guesses[1] = min(guesses[1], 0.999)
        given = [self.sensitivity, self.specificity]
        return np.array([g if v is None else v for v, g in zip(given, guesses, strict=True)], float)


def sensitivity_notes(lower: float, upper: float) -> list[Note]:
    """Warn where the limits of an estimated sensitivity are far apart."""
    if upper - lower <= _WIDE:
        return []
    return [
        Note(
            f"The data say little about the sensitivity: values from {lower:.2f} to {upper:.2f} "
            "fit them. Fix it at a value from other studies, and see how much that matters with "
            "sensitivity_analysis."
        )
    ]


def accuracy_notes(
    curve: "ScreenedCurve", uncertainty: Uncertainty, histories: Histories
) -> list[Note]:
    """Warn of a sensitivity with wide Wald limits, and of screens no better than chance."""
    notes = []
    if curve.free[0]:
        slope = np.eye(len(curve.theta))[:, [len(curve.base.theta)]]
        reach = 1.96 * np.sqrt(uncertainty.variance(slope)[0])
        notes += sensitivity_notes(*np.clip(curve.accuracy[0] + np.array([-reach, reach]), 0, 1))
    if histories.positive is not None and curve.accuracy.sum() <= 1:
        message = (
            f"The sensitivity, {curve.accuracy[0]:.2f}, and the specificity, "
            f"{curve.accuracy[1]:.2f}, add up to no more than 1. The fit then takes a positive "
            "screen as a sign of health, and its risks mean nothing. Give both values."
        )
        notes.append(Note(message))
    return notes


@dataclass(frozen=True)
class ScreenedCurve(Curve):
    """A risk curve and the test's accuracy. `theta` ends with the estimated accuracies."""

    base: Curve
    accuracy: Floats
    free: Flags

    @classmethod
    def of(cls, base: Curve, accuracy: Floats, free: Flags) -> Self:
        """Join the two."""
        return cls(np.append(base.theta, accuracy[free]), base.horizon, base, accuracy, free)

    @property
    def is_step(self) -> bool:
        """Whether the curve is a step estimate."""
        return self.base.is_step

    def edges(self) -> Floats:
        """Return the times at which the curve changes its form."""
        return self.base.edges()

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        estimated = [name for name, free in zip(NAMES, self.free, strict=True) if free]
        return [*self.base.labels(), *(Label("test", name, "proportion") for name in estimated)]

    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the user's scale."""
        matrix = np.eye(len(self.theta))
        size = len(self.base.theta)
        matrix[:size, :size] = self.base.reporting()
        return matrix

    def hazard(self, people: Covariates, time: Floats) -> Linearised:
        """Return -log(1 - risk) and its gradient."""
        return self.since(people, time, None)

    def since(
        self, people: Covariates, time: Floats, start: Floats | None, part: Part = "free"
    ) -> Linearised:
        """Return the same from a start. Given the curve, no risk depends on the accuracies."""
        hazard, gradient = self.base.since(people, time, start, part)
        blank = np.nan if self.is_step and not len(gradient) else 0.0
        return hazard, np.vstack([gradient, np.full((self.free.sum(), len(time)), blank)])

    def untested(self) -> Curve:
        """Return the curve of disease itself."""
        return self.base

    def changed(self, change: Callable[[Any], Curve]) -> Curve:
        """Return the curve with a change to that."""
        return replace(self, base=change(self.base))

    def test(self) -> TestAccuracy:
        """Return the test's accuracy."""
        return TestAccuracy(self.accuracy, self.free)

    def until(self, horizon: float) -> Self:
        """Return the same with another horizon."""
        return replace(self, horizon=horizon, base=self.base.until(horizon))

    def effects(self) -> Flags:
        """Say which coefficients are the effects of terms."""
        return np.pad(self.base.effects(), (0, int(self.free.sum())))

    def last_times(self, people: Covariates) -> Floats:
        """Return the last time that the data speak of, for each person."""
        return self.base.last_times(people)

    def moved(self, theta: Floats) -> Self:
        """Return the curve with other parameters and accuracies."""
        size = len(self.base.theta)
        accuracy = self.accuracy.copy()
        accuracy[self.free] = theta[size:]
        return replace(self, theta=theta, base=self.base.moved(theta[:size]), accuracy=accuracy)

    def log_hazard_ratios(self) -> HazardRatios | None:
        """Return the curve's log hazard ratios, if it has any."""
        ratios = self.base.log_hazard_ratios()
        if ratios is None:
            return None
        return ratios._replace(jacobian=np.pad(ratios.jacobian, [(0, 0), (0, self.free.sum())]))

    def masses(self) -> dict[str, Any] | None:
        """Return a step estimate's masses."""
        return self.base.masses()

    def parameter_count(self) -> int:
        """Return the number of parameters."""
        return self.base.parameter_count() + int(self.free.sum())

    def prevalent_probability(self, people: Covariates, histories: Any) -> Floats:
        """Return the chance of disease at baseline, given each subject's whole history."""
        if isinstance(histories, CompetingOutcomes):
            return prevalent_share(self, people, histories)
        starts = histories.starts
        points = histories.points
        owner = np.repeat(np.arange(people.size), np.diff(starts))
        inside = (points >= 0) & (points < np.inf)
        first = starts[:-1]
        entry = None if histories.entry is None else histories.entry[owner]
        hazard = self.base.from_entry(people.take(owner), np.where(inside, points, 0.0), entry)
        risk = np.where(inside, -np.expm1(-hazard), points > 0)
        chance = histories.chances(self.accuracy)
        prevalence = np.where(points[first] < 0, -np.expm1(-hazard[first]), 0.0)
        total = np.add.reduceat(chance * np.diff(risk, append=0.0), first)
        with np.errstate(invalid="ignore"):
            return np.asarray(chance[first] * prevalence / total)
