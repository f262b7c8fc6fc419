"""The nonparametric estimate for competing causes that are seen at visits.

It is a mass for each cause on each of a few intervals. Any row's likelihood is a sum of runs of
those masses, so of a few differences of their running total.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pimix._errors import DataError, Note
from pimix._threads import Workers
from pimix._types import Flags, Floats, Indices
from pimix.data.cohort import Cohort, Covariates
from pimix.data.competing import CompetingOutcomes, competing_outcomes
from pimix.data.outcomes import BEFORE_BASELINE, ROUNDING, Kind
from pimix.data.rounding import tied
from pimix.models.causes.curve import EventCurve
from pimix.models.causes.steps import StepHazards
from pimix.models.curve import Curve, Label, Linearised
from pimix.models.estimate import Estimate
from pimix.models.identification import baseline_notes
from pimix.models.uncertainty import Uncertainty
from pimix.solvers.newton import Quadratic, maximise

_MOST_MASSES = 1_000
_GAP = 1e-7  # in log-likelihood


@dataclass(frozen=True, kw_only=True)
class MassesCurve(EventCurve):
    """A `mass` of a `cause` on each interval, counted at its right end. The rest has no event."""

    cause: Indices
    left: Floats
    right: Floats
    mass: Floats

    @property
    def is_step(self) -> bool:
        """Whether this is a step estimate."""
        return True

    def labels(self) -> list[Label]:
        """Name the coefficients, of which there are none."""
        return []

    def reporting(self) -> Floats:
        """Return the empty matrix."""
        return np.eye(0)

    def parameter_count(self) -> int:
        """Return the number of masses."""
        return len(self.mass)

    def masses(self) -> dict[str, Any]:
        """Return the table of masses."""
        events = np.array(self.events)[self.cause]
        return {"event": events, "left": self.left, "right": self.right, "mass": self.mass}

    def _by(self, time: Floats, chosen: Flags) -> Floats:
        order = np.argsort(self.right[chosen])
        passed = np.searchsorted(self.right[chosen][order], time * (1 + ROUNDING), "right")
        return np.asarray(np.append(0.0, np.cumsum(self.mass[chosen][order]))[passed])

    def prevalence(self, people: Covariates) -> Linearised:
        """Return the mass at time 0."""
        return self._by(np.zeros(people.size), self.cause == 0), np.zeros((0, people.size))

    def of_free(self, people: Covariates, time: Floats, start: Floats | None) -> Linearised:
        """Return the chance of the event by a time, for those who have had none at `start`."""
        start = 0 * time if start is None else start
        is_event = self.cause == self.event
        free = np.maximum(1 - self._by(start, self.cause >= 0), 1e-300)
        return (self._by(time, is_event) - self._by(start, is_event)) / free, np.zeros(
            (0, people.size)
        )


def _candidates(onsets: CompetingOutcomes) -> tuple[Indices, Floats, Floats, Indices, Indices]:
    """Return the innermost intervals of each cause, and the runs of them that each row holds.

    A last candidate stands for no event. A row with an event has one run, and any other has one
    for each cause.
    """
    kind = onsets.kind
    count = len(onsets.names)
    left = np.where(kind == Kind.EXACT.value, np.nextafter(onsets.left, -1), onsets.left)
    left[np.isin(kind, [Kind.PREVALENT, Kind.UNKNOWN])] = BEFORE_BASELINE
    low, high = np.zeros((2, count, len(onsets)), np.intp)
    causes = []
    lefts = []
    rights = []
    first = 0
    for k in range(count):
        is_cause = onsets.cause == k
        holds = (onsets.cause == k) | (onsets.cause < 0)
        opens = np.unique(left[holds])
        closes = np.unique(onsets.right[is_cause])
        latest, index = np.unique(np.searchsorted(opens, closes) - 1, return_index=True)
        closes = closes[index]
        low[k, holds] = first + np.searchsorted(closes, left[holds], "right")
        high[k, holds] = first + np.searchsorted(closes, onsets.right[holds], "right")
        causes.append(np.full(len(closes), k))
        lefts.append(opens[latest])
        rights.append(closes)
        first += len(closes)
    high[-1, onsets.cause < 0] += 1
    return np.concatenate(causes), np.concatenate(lefts), np.concatenate(rights), low, high


def _covering(low: Indices, high: Indices, size: int) -> Indices:
    """Return few candidates, of which every run holds one."""
    latest = np.full(size + 1, -1)
    chosen = [-1]
    np.maximum.at(latest, high[high > low], low[high > low])
    for end in np.flatnonzero(latest >= 0).tolist():
        chosen += [end - 1] * int(latest[end] > chosen[-1])
    return np.union1d(chosen[1:], [size - 1])


def _on_support(low: Indices, high: Indices, weight: Floats, support: Indices) -> Any:
    """Return the log-likelihood less the total mass, in the masses of some candidates."""
    from scipy.sparse import csr_array

    ends = np.searchsorted(support, np.vstack([high, low]))
    signs = np.repeat([1.0, -1.0], low.size)
    owner = np.tile(np.arange(len(weight)), len(ends))
    rows = csr_array((signs, (owner, ends.ravel())), (len(weight), len(support) + 1))

    def tails(x: Floats) -> Floats:
        return np.asarray(np.cumsum(x[:0:-1], axis=0)[::-1])

    def objective(mass: Floats) -> Quadratic:
        chance = rows @ np.append(0.0, np.cumsum(mass))
        if chance.min() <= 1e-15:
            return Quadratic(-np.inf, 0 * mass, np.eye(len(mass)))
        products = (rows.T @ rows.multiply((weight / chance**2)[:, None])).toarray()
        information = tails(tails(products).T) + 1e-9 * weight.sum() * np.eye(len(mass))
        value = float(np.sum(weight * np.log(chance)) - weight.sum() * (mass.sum() - 1))
        return Quadratic(value, tails(rows.T @ (weight / chance)) - weight.sum(), information)

    return objective


@dataclass(frozen=True)
class CauseNpmle:
    """The maximum over all joint laws of the time and the cause."""

    def estimate(self, cohort: Cohort, workers: Workers, start: Curve | None = None) -> Estimate:
        """Add promising candidates and take Newton's steps, until none can raise the likelihood."""
        totals = cohort.onsets.totals(cohort.weight)
        hidden = totals[[Kind.FIRST, Kind.INTERVAL, Kind.UNKNOWN]].any()
        if not (hidden or cohort.onsets.has_prevalence or isinstance(start, MassesCurve)):
            return StepHazards(is_product=True).estimate(cohort, workers, start)
        if cohort.onsets.entry is not None:
            raise DataError(
                "The nonparametric estimate takes delayed entry with exact times only: with "
                "intervals its maximum often puts all risk at the first entries. Use the spline."
            )
        informative = cohort.take(np.flatnonzero(cohort.onsets.kind != Kind.SILENT.value))
        cause, left, right, low, high = _candidates(
            competing_outcomes(replace(informative, onsets=tied(informative.onsets)))
        )
        weight = informative.weights()
        size = len(cause) + 1
        gap = np.inf
        iterations = 0
        support = _covering(low, high, size)
        mass = np.full(len(support), 1 / len(support))
        enough = _GAP * max(weight.sum() / 100, 1)
        while gap > enough and (iterations := iterations + 1) < 200:
            if len(support) > _MOST_MASSES:
                raise DataError(
                    f"The estimate needs over {_MOST_MASSES:,} masses, as it does where many exact "
                    "times are mixed with intervals or prevalence. Round them, or use the spline."
                )
            objective = _on_support(low, high, weight, support)
            bounds = (0 * mass, mass + np.inf)
            mass = maximise(objective, mass, bounds, most_iterations=4).x
            (every := np.zeros(size))[support] = mass / mass.sum()
            running = np.append(0.0, np.cumsum(every))
            chance = (running[high] - running[low]).sum(axis=0)
            score = np.tile(weight / chance, len(low))
            slope = np.bincount(low.ravel(), score, size + 1) - np.bincount(
                high.ravel(), score, size + 1
            )
            slope = np.cumsum(slope)[:-1] - weight.sum()
            gap = float(slope.max())
            support = np.flatnonzero(every)
            between = np.searchsorted(support, np.arange(size))
            ranked = np.lexsort([-slope, between])
            best = ranked[np.diff(between[ranked], prepend=-1) > 0]
            support = np.union1d(support, best[slope[best] > enough])
            mass = every[support]
        kept = np.flatnonzero(every[:-1])
        opens = np.where(np.nextafter(left, np.inf) >= right, right, np.maximum(left, 0.0))
        curve = MassesCurve(
            np.zeros(0),
            cohort.onsets.last_time(),
            events=competing_outcomes(cohort).names,
            cause=cause[kept],
            left=opens[kept],
            right=right[kept],
            mass=every[kept],
        )
        message = f"The fit stopped up to {gap:.2g} short of the highest log-likelihood."
        notes = [Note(message, about_convergence=True)] * int(gap > 100 * enough)
        return Estimate(
            curve,
            float(np.sum(weight * np.log(chance))),
            Uncertainty(np.eye(0), np.eye(0)),
            lambda: np.zeros((0, len(cohort))),
            not notes,
            {"iterations": iterations, "gap": max(gap, 0.0), "undetermined": []},
            notes + baseline_notes(totals),
        )
