"""A Weibull curve for a group with few events, whose shape leans on the whole cohort's."""

from dataclasses import dataclass, replace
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

    The clock starts at `origin`. `miss` is the chance of a negative screen with disease, relative
    to that without.
    """

    log_shape: float = 0.0
    deviation: float = SHAPE_DEVIATION
    origin: float = 0.0
    miss: float = 0.0


def _histories(onsets: Onsets, origin: float) -> tuple[Floats, Any, Any, Floats]:
    """Return each row's last time known free, and the rows that say more, as ragged times."""
    if isinstance(onsets, Histories):
        rows = np.flatnonzero((np.diff(onsets.starts) > 2) | (onsets.right < np.inf))
        starts, places = take_runs(onsets.starts, rows)
        return onsets.points[onsets.starts[:-1]], rows, starts, onsets.points[places]
    kind, first = onsets.kind, onsets.left - origin
    rows = np.flatnonzero(onsets.right < np.inf)
    at_once = (kind[rows] == Kind.UNKNOWN.value) | (onsets.right[rows] == origin)
    first[rows[at_once]] = BEFORE_BASELINE
    if onsets.entry is None:
        first[kind == Kind.SILENT.value] = BEFORE_BASELINE
    rows = rows[at_once | (kind[rows] != Kind.EXACT.value)]
    points = np.column_stack([first[rows], onsets.right[rows] - origin]).ravel()
    return first, rows, np.arange(0, len(points) + 1, 2), points


@dataclass(frozen=True)
class SparseCurve:
    """The cumulative hazard `at_baseline + incident * (t / reference) ^ shape`, at its maximum."""

    summary: tuple[Any, ...]  # the leading arguments of the kernel
    has_atom: bool
    background: Background
    reference: float
    at_baseline: float = 0.0
    incident: float = 0.0
    log_shape: float = 0.0
    value: float = 0.0

    @classmethod
    def of(cls, onsets: Onsets, weight: Floats, background: Background) -> Self:
        """Fit rows whose weights count independent people."""
        origin = background.origin
        first, rows, starts, points = _histories(onsets, origin)
        bins = binned_logs(first, weight)
        if onsets.entry is not None:
            bins = np.vstack([bins, binned_logs(onsets.entry - origin, -weight)])
        exact = np.flatnonzero(onsets.kind == Kind.EXACT.value)
        exact = exact[first[exact] > 0]
        logs = float(weight[exact] @ np.log(first[exact]))
        free = float(weight @ (first >= 0))
        summary = free, bins, float(weight[exact].sum()), logs, starts, points, weight[rows]
        has_atom = onsets.has_prevalence or bool((points < 0).any() and (points == 0).any())
        return cls(summary, has_atom, background, onsets.last_time() - origin or 1.0).fitted()

    def _kernel(self) -> SparseLikelihood:
        about = self.background
        rest = about.miss, self.has_atom, about.log_shape, about.deviation
        return SparseLikelihood(*self.summary, *rest)  # type: ignore[call-arg, unused-ignore]

    def fitted(self, **changes: float) -> Self:
        """Return the maximum, perhaps with changes to the background."""
        curve = replace(self, background=replace(self.background, **changes)) if changes else self
        found = curve._kernel().maximum(self.reference)
        return type(self)(self.summary, self.has_atom, curve.background, self.reference, *found)

    def incidence(self, time: Floats) -> Floats:
        """Return the incident part of the cumulative hazard."""
        elapsed = np.maximum(time - self.background.origin, 0.0) / self.reference
        with np.errstate(over="ignore"):
            return np.asarray(self.incident * np.minimum(elapsed ** np.exp(self.log_shape), 1e100))

    def hazards(self, time: Floats, level: float, effect: Floats, stretch: float = 1.0) -> Floats:
        """Return -log(1 - risk) and its two limits, given the design's effect at each time.

        `stretch` lengthens the arms of a design with few clusters.
        """
        (usual, exact), incident = NORMAL.drops(level), self.incidence(time)
        elapsed = np.maximum(time - self.background.origin, 0.0)
        maximum = self.at_baseline, incident, self.log_shape, self.value
        limits = self._kernel().limits(
            *maximum, elapsed, usual * effect * stretch**2, exact * effect
        )
        return np.vstack([self.at_baseline + incident, limits])

    def pulls(self, onsets: Onsets, times: Floats) -> Floats:
        """Return roughly how each row moves the cumulative hazard at each time, up to a factor."""
        events, residuals = self.residuals(onsets)
        expected = np.maximum((events - residuals).sum(axis=1), 1e-300)
        parts = np.array([np.full(len(times), self.at_baseline), self.incidence(times)])
        return np.asarray((np.minimum(parts, 1e3).T / expected) @ residuals)

    def residuals(self, onsets: Onsets) -> tuple[Floats, Floats]:
        """Return each row's prevalent and incident events, and those less what was expected."""
        prevalence, found = -np.expm1(-self.at_baseline), onsets.right < np.inf
        before, after = (
            self.incidence(onsets.left),
            self.incidence(np.where(found, onsets.right, 0)),
        )
        prevalent = (onsets.kind == Kind.PREVALENT.value).astype(float)
        unknown = onsets.kind == Kind.UNKNOWN.value
        prevalent[unknown] = prevalence / -np.expm1(-self.at_baseline - after[unknown])
        endured = np.where(found, np.minimum((before + after) / 2, before + 1), before)
        endured -= 0.0 if onsets.entry is None else self.incidence(onsets.entry)
        events = np.array([prevalent, found - prevalent])
        expected = np.array([np.full(len(found), prevalence), (1 - prevalent) * endured])
        return events, (events - expected) * (onsets.kind != Kind.SILENT.value)
