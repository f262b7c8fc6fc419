"""A Weibull curve for a group with few events, whose shape leans on the whole cohort's."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pimix._types import Floats
from pimix.data.outcomes import BEFORE_BASELINE, Kind, Onsets
from pimix.data.screens import Histories
from pimix.data.subjects import take_runs
from pimix.models.reference import NORMAL
from pimix_core.likelihood.few_events import SparseLikelihood, binned_logs

SHAPE_DEVIATION = 0.5
"""Of the log shape about the cohort's: 19 groups in 20 are within a factor of 2.7."""


@dataclass(frozen=True)
class Background:
    """What a sparse group takes from outside itself.

    The clock starts at `origin`. `accuracy` is the sensitivity and the specificity of any screens.
    With a `start`, risk is that of someone who is disease-free then.
    """

    log_shape: float = 0.0
    deviation: float = SHAPE_DEVIATION
    origin: float = 0.0
    accuracy: Floats | None = None
    start: float | None = None


def _kernel_of(onsets: Onsets, weight: Floats, background: Background) -> dict[str, Any]:
    """Return the arguments of `SparseLikelihood`: totals, and the histories that say more."""
    origin = background.origin
    starts, points = onsets.ragged()
    points = np.where(points < 0, BEFORE_BASELINE, points - origin)
    is_exact = onsets.kind == Kind.EXACT.value
    points[starts[:-1][is_exact & (onsets.right == origin)]] = BEFORE_BASELINE
    known = points[starts[:-1]]  # the last time known disease-free
    if not isinstance(onsets, Histories):
        known[onsets.kind == Kind.SILENT.value] = BEFORE_BASELINE
    is_exact &= known > 0
    bins = binned_logs(known, weight)
    if onsets.entry is not None:
        bins = np.vstack([bins, binned_logs(onsets.entry - origin, -weight * (known >= 0))])
    says_more = (np.diff(starts) > 2) | (points[starts[1:] - 1] < np.inf)
    rows = np.flatnonzero(says_more & ~is_exact)
    starts, places = take_runs(starts, rows)
    points = points[places]
    chances = None
    if isinstance(onsets, Histories) and background.accuracy is not None:
        chances = onsets.take(rows).chances(background.accuracy)
    return {
        "free": float(weight @ (known >= 0)),
        "bins": bins,
        "exact": float(weight[is_exact].sum()),
        "exact_logs": float(weight[is_exact] @ np.log(known[is_exact])),
        "starts": starts,
        "points": points,
        "weight": weight[rows],
        "miss": 0.0,
        "has_atom": onsets.has_prevalence or bool((points < 0).any() and (points == 0).any()),
        "centre": background.log_shape,
        "deviation": background.deviation,
        "chances": chances,
        "entry": None if onsets.entry is None else onsets.entry[rows] - origin,
    }


@dataclass(frozen=True)
class SparseCurve:
    """The cumulative hazard `at_baseline + incident * (t / reference) ^ shape`, at its maximum."""

    arguments: dict[str, Any]  # of the kernel
    background: Background
    reference: float
    at_baseline: float
    incident: float
    log_shape: float
    value: float

    @classmethod
    def of(cls, onsets: Onsets, weight: Floats, background: Background) -> Self:
        """Fit rows whose weights count independent people."""
        arguments = _kernel_of(onsets, weight, background)
        reference = onsets.last_time() - background.origin or 1.0
        maximum = SparseLikelihood(**arguments).maximum(reference)
        return cls(arguments, background, reference, *maximum)

    def incidence(self, time: Floats) -> Floats:
        """Return the incident part of the cumulative hazard."""
        elapsed = np.maximum(time - self.background.origin, 0.0) / self.reference
        with np.errstate(over="ignore"):
            return np.asarray(self.incident * np.minimum(elapsed ** np.exp(self.log_shape), 1e100))

    def parts(self, time: Floats) -> Floats:
        """Return the prevalent and the incident part of the hazard behind each risk."""
        if self.background.start is None:
            return np.array([np.full(len(time), self.at_baseline), self.incidence(time)])
        later = self.incidence(time) - self.incidence(np.array(self.background.start))
        return np.array([np.zeros(len(time)), np.maximum(later, 0.0)])

    def hazards(self, time: Floats, level: float, effect: Floats, stretch: float = 1.0) -> Floats:
        """Return -log(1 - risk) and its two limits, given the design's effect at each time.

        `stretch` widens the limits of a design with few clusters.
        """
        usual, exact = NORMAL.drops(level)
        prevalent, incident = self.parts(time)
        origin = self.background.origin
        start = self.background.start
        limits = SparseLikelihood(**self.arguments).limits(
            self.at_baseline,
            incident,
            self.log_shape,
            self.value,
            np.maximum(time - origin, 0.0),
            usual * effect * stretch**2,
            exact * effect,
            -1.0 if start is None else max(start - origin, 0.0),
        )
        return np.vstack([prevalent + incident, limits])

    def influences(self, onsets: Onsets, times: Floats) -> Floats:
        """Return roughly how each row moves the cumulative hazard at each time, up to a factor."""
        events, residuals = self.residuals(onsets)
        expected = np.maximum((events - residuals).sum(axis=1), 1e-300)
        return np.asarray((np.minimum(self.parts(times), 1e3).T / expected) @ residuals)

    def residuals(self, onsets: Onsets) -> tuple[Floats, Floats]:
        """Return each row's prevalent and incident events, and those less what was expected."""
        prevalence = -np.expm1(-self.at_baseline)
        is_case = onsets.right < np.inf
        entered = self.incidence(onsets.origins())
        before = np.maximum(self.incidence(onsets.left) - entered, 0.0)
        after = np.maximum(self.incidence(np.where(is_case, onsets.right, 0)) - entered, 0.0)
        prevalent = (onsets.kind == Kind.PREVALENT.value).astype(float)
        unknown = onsets.kind == Kind.UNKNOWN.value
        prevalent[unknown] = prevalence / np.maximum(
            -np.expm1(-self.at_baseline - after[unknown]), 1e-300
        )
        endured = np.where(is_case, np.minimum((before + after) / 2, before + 1), before)
        events = np.array([prevalent, is_case - prevalent])
        expected = np.array([np.full(len(is_case), prevalence), (1 - prevalent) * endured])
        return events, (events - expected) * (onsets.kind != Kind.SILENT.value)
