"""The few-events estimate of a group: what it borrows from the cohort, and its design effect."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Floats
from pimix.data.cohort import Cohort
from pimix.inference.analysis import Sample
from pimix.inference.recipe import screening_test
from pimix.models.engine.driver import ShapedModel
from pimix.models.estimate import Model, innermost
from pimix.models.hazards.parametric import Parametric
from pimix.models.hazards.spline import Spline
from pimix.models.piecewise.likelihood import Piecewise
from pimix.models.reference import Reference
from pimix.models.screens.accuracy import ScreenedCurve
from pimix.models.screens.regression import ScreenedRegression
from pimix.models.sparse import Background, SparseCurve
from pimix.sampling.dispersion import CaseWeights, typical_weight

_POOLED_CASES = 2_000
_POOLED_OTHERS = 20_000
_PRIOR_CASES = 2.0  # the weight that a case would have had counts as much as this many seen
_CLUSTERED_CASES = 15.0  # at which a design with few clusters gets half its wider limits
_UNKNOWN_SENSITIVITY = 0.5, 0.25  # assumed, and at worst, where the cohort cannot tell


def family_of(model: Model) -> str | None:
    """Return the parametric family of a model, behind any imperfect test."""
    base = innermost(model)
    return base.family if isinstance(base, Parametric) else None


@dataclass(frozen=True)
class Pooled:
    """What the groups of a sample share. Each thing is worked out when a group first needs it."""

    model: Model
    sample: Sample
    start: float | None = None

    @cached_property
    def _thinned(self) -> Cohort:
        """The cases and the others, each evenly thinned, weighted so that a case counts once."""
        cohort = self.sample.selection.cohort
        is_case = cohort.onsets.right < np.inf
        rows = []
        weights = []
        for part, most in [(is_case, _POOLED_CASES), (~is_case, _POOLED_OTHERS)]:
            rows.append(np.flatnonzero(part)[:: (step := 1 + int(part.sum()) // most)])
            weights.append(np.full(len(rows[-1]), float(step)))
        thinned = cohort.take(np.concatenate(rows))
        unit = self.case_weights.among(None) if self.sample.is_weighted else 1.0
        return replace(thinned, weight=thinned.weights() * np.concatenate(weights) / unit)

    @cached_property
    def case_weights(self) -> CaseWeights:
        """How the weights of the cases compare with everyone's."""
        cohort = self.sample.selection.cohort
        return CaseWeights.of(cohort.weights(), cohort.onsets.right < np.inf)

    @cached_property
    def accuracy(self) -> tuple[Floats | None, float, list[str]]:
        """Any test's sensitivity and specificity, the sensitivity at worst, and caveats."""
        test = screening_test(self.model)
        if test is None:
            return None, 1.0, []
        with np.errstate(invalid="ignore"):
            accuracy = np.nan_to_num(test.start(self._thinned, _UNKNOWN_SENSITIVITY[0]), nan=1.0)
        accuracy = np.maximum(accuracy, 1e-6)
        is_guessed = test.specificity is None and self._thinned.onsets.has_doubtful_positives
        if test.sensitivity is not None and not is_guessed:
            return accuracy, test.sensitivity, []
        with suppress(DataError):
            model = ScreenedRegression(Parametric("weibull"), test)
            estimate = model.estimate(self._thinned, Workers())
            curve = estimate.curve
            assert isinstance(curve, ScreenedCurve)
            if test.sensitivity is not None:
                return curve.accuracy, test.sensitivity, []
            slope = np.eye(len(curve.theta))[:, [len(curve.base.theta)]]
            error = np.sqrt((estimate.released or estimate.uncertainty).variance(slope)[0])
            if (worst := curve.accuracy[0] - 1.96 * error) >= 0.1:
                return curve.accuracy, float(worst), []
        if test.sensitivity is not None:
            caveat = f"The cohort cannot fix the specificity, so it is taken as {accuracy[1]:.3g}."
            return accuracy, test.sensitivity, [f"{caveat} Give it a value."]
        caveat = (
            f"The cohort cannot fix the sensitivity, so it is taken as {accuracy[0]:g}, and as "
            f"{_UNKNOWN_SENSITIVITY[1]:g} at worst. Give it a value."
        )
        return accuracy, _UNKNOWN_SENSITIVITY[1], [caveat]

    @cached_property
    def origin(self) -> float:
        """The time from which the model's own risks run."""
        base = innermost(self.model)
        if isinstance(base, Piecewise):
            return float(base.breaks[0])
        if isinstance(base, Spline) and isinstance(base.knots, tuple):
            return base.knots[0]
        if isinstance(base, ShapedModel):
            return 0.0
        return float(self.sample.selection.cohort.onsets.origins().min())

    @cached_property
    def background(self) -> Background:
        """The cohort's shape, and all else that a sparse group takes from it."""
        flat = Background(origin=self.origin, accuracy=self.accuracy[0], start=self.start)
        if family_of(self.model) == "exponential":
            return replace(flat, deviation=1e-5)
        curve = SparseCurve.of(self._thinned.onsets, self._thinned.weights(), flat)
        return replace(flat, log_shape=curve.log_shape)


@dataclass(frozen=True)
class Dispersion:
    """A group's design effects, from its prevalent and its incident residuals.

    The matrices are the variance of their totals: under the design, under its weights alone, and
    were the weights counts. `events` are the effective numbers of each kind of case.
    """

    design: Floats
    weighted: Floats
    counted: Floats
    events: Floats
    expected: float  # the weight that a case would have had
    reference: Reference

    @classmethod
    def of(cls, sample: Sample, curve: SparseCurve, expected: float) -> Self:
        """Measure them."""
        cohort = sample.selection.cohort
        (events, residuals) = curve.residuals(cohort.onsets)
        weight = cohort.weights()
        counted = (residuals * weight) @ residuals.T
        design = (
            sample.spread(lambda rows: residuals[:, rows]) + sample.plan.adds_to_model * counted
        )
        effective = (events @ weight) ** 2 / np.maximum(events @ weight**2, 1e-300)
        return cls(
            design,
            (residuals * weight**2) @ residuals.T,
            counted,
            effective,
            expected,
            sample.reference(lambda rows: residuals[:, rows]),
        )

    def at(self, parts: Floats) -> Floats:
        """Return the people that an event stands for, given the prevalent and incident hazards.

        Few events say little of it, so it leans on `expected`, and no gain over independent
        sampling is claimed.
        """
        factors = parts / np.maximum(self.counted.diagonal(), 1e-300)[:, None]
        factors /= np.maximum(factors.max(axis=0), 1e-300)
        design, weighted, counted = (
            np.einsum("it,ij,jt->t", factors, matrix, factors)
            for matrix in (self.design, self.weighted, self.counted)
        )
        seen = np.maximum(design, weighted) / np.maximum(counted, 1e-300)
        spread = (parts**2 / np.maximum(self.events, 1e-300)[:, None]).sum(axis=0)
        events = parts.sum(axis=0) ** 2 / np.maximum(spread, 1e-300) * (counted > 0)
        return np.asarray((events * seen + _PRIOR_CASES * self.expected) / (events + _PRIOR_CASES))


@dataclass(frozen=True)
class SparseEstimate:
    """A group's curve from weights divided by `unit`, and the same at the worst sensitivity."""

    curve: SparseCurve
    worst: SparseCurve | None
    dispersion: Dispersion | None
    unit: float

    @classmethod
    def of(cls, group: Sample, pooled: Pooled) -> Self:
        """Fit one group."""
        cohort = group.selection.cohort
        unit = 1.0
        dispersion = None
        if group.is_weighted:
            weight = cohort.weights()
            expected = pooled.case_weights.among(typical_weight(weight))
            cases = weight[cohort.onsets.right < np.inf]
            unit = float(cases @ cases + _PRIOR_CASES * expected**2)
            unit /= float(cases.sum() + _PRIOR_CASES * expected)
        if np.count_nonzero(cohort.onsets.right < np.inf) > _POOLED_CASES:
            cohort = cohort.collapsed()[0]
        curve = SparseCurve.of(cohort.onsets, cohort.weights() / unit, pooled.background)
        if group.is_weighted:
            dispersion = Dispersion.of(group, curve, expected)
        accuracy, least, _ = pooled.accuracy
        worst = None
        if accuracy is not None and least < accuracy[0]:
            background = replace(pooled.background, accuracy=np.array([least, accuracy[1]]))
            worst = SparseCurve.of(cohort.onsets, cohort.weights() / unit, background)
        return cls(curve, worst, dispersion, unit)

    def hazards(self, time: Floats, level: float) -> Floats:
        """Return -log(1 - risk) and its two limits."""
        curve = self.curve
        effect = np.ones(len(time))
        stretch = 1.0
        if self.dispersion is not None:
            effect = self.dispersion.at(np.minimum(curve.parts(time), 1e3)) / self.unit
            # The fewer the events, the less their clustering adds to a count's own doubt.
            events = self.dispersion.events.sum()
            full = self.dispersion.reference.stretch(level)
            stretch = 1 + (full - 1) * events / (events + _CLUSTERED_CASES)
        hazards = curve.hazards(time, level, effect, stretch)
        if self.worst is not None:  # doubt about the sensitivity raises the upper limit
            with np.errstate(invalid="ignore"):
                shift = np.maximum(
                    self.worst.hazards(time, level, effect, stretch)[2] - hazards[2], 0.0
                )
                hazards[2] = np.fmax(
                    hazards[2], hazards[0] + np.hypot(hazards[2] - hazards[0], shift)
                )
        return hazards
