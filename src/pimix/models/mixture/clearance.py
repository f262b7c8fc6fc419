"""Progression against clearance, over a background rate, after Kroon and others.

With rates a, b and h, a share a / (a + b) of people have onset at the rate a + b + h, and the rest
at h. A row's likelihood is so a sum of three terms, the prevalent included. Its coordinates are the
log odds of prevalence and the logs of a, b and h.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pimix._threads import Workers
from pimix._types import Floats
from pimix.data.cohort import Cohort, Covariates
from pimix.data.outcomes import Kind, Onsets
from pimix.data.thinning import thinned
from pimix.models.curve import Curve, Estimate, Label
from pimix.models.design import Design, Term
from pimix.models.identification import require_events, require_finite, rounding_notes
from pimix.models.mixture.search import conclude, crude_rates, ranked
from pimix.models.predictors import Predictors, Scaling, mean_offset
from pimix.solvers.newton import Bounds, Objective, Quadratic, maximise, tolerance_for
from pimix_core.likelihood.design import Given

_LEAST = 1e-10  # of the background rate, whose log is a coordinate
_PAIRS, _UNIT = np.tril_indices(4), np.eye(4)[:, :, None]


@dataclass(frozen=True)
class ClearanceCurve(Curve):
    """`predictors` are of prevalence and progression. The background rate is last, over `unit`."""

    predictors: Predictors
    clearance: Scaling
    unit: float

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        own = [Label("clearance", name) for name in self.clearance.names]
        return [*self.predictors.labels(), *own, Label("background", "rate", "weight")]

    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the user's scale."""
        matrix, own = self.predictors.reporting(len(self.theta)), slice(self.predictors.size, -1)
        matrix[own, own], matrix[-1, -1] = self.clearance.reporting(), self.unit
        return matrix

    def coordinates(self, people: Covariates) -> Floats:
        """Return each person's."""
        at, first = np.full((4, people.size), -700.0), 0
        scalings = self.predictors.prevalence, self.predictors.incidence, self.clearance
        matrices = people.prevalence, people.incidence, people.scale
        for row, scaling, matrix in zip(at, scalings, matrices, strict=False):
            if scaling is not None and matrix is not None:
                own = self.theta[first : (first := first + len(scaling.names))]
                row[:] = np.clip(scaling.times(own, matrix, people.size), -300, 300)
        at[3] = np.log(max(self.theta[-1], _LEAST) * self.unit)
        return at

    def hazard(self, people: Covariates, time: Floats) -> tuple[Floats, Floats]:
        """Return -log(1 - risk) and its gradient."""
        assert people.scale is not None
        total, gradient = self.predictors.at_baseline(self.theta, people)
        a, b = np.exp(self.coordinates(people)[1:3])
        both, split, size = a + b, self.predictors.split, self.predictors.size
        left, gone = np.exp(-both * time), -np.expm1(-both * time)
        kept = b + a * left  # the chance of no progression, times a + b
        by_a, by_b = a * (b * gone / both + a * time * left), a * b * (time * left - gone / both)
        gradient[split:size] = self.predictors.linear(self.theta, people)[1] * by_a / kept
        gradient[size:-1] = self.clearance.rows(people.scale, people.size) * by_b / kept
        gradient[-1] = self.unit * time
        return total + np.log1p(a * gone / kept) + self.theta[-1] * gradient[-1], gradient


def _outer(x: Floats) -> Floats:
    return np.asarray(x[:, None] * x)


def _log_sum(terms: list[tuple[Floats, Floats, Floats]]) -> tuple[Floats, Floats, Floats]:
    """Return the log of a sum of exponentials, and two derivatives, given those of each term."""
    value = np.logaddexp.reduce([x[0] for x in terms])
    shares = [np.exp(x[0] - value) for x in terms]
    slope = np.sum([share * x[1] for share, x in zip(shares, terms, strict=True)], axis=0)
    bends = [share * (x[2] + _outer(x[1] - slope)) for share, x in zip(shares, terms, strict=True)]
    return value, slope, np.sum(bends, axis=0)


def _row_terms(onsets: Onsets, at: Floats) -> Floats:
    """Return each row's value, score and lower triangle of information."""
    odds, a, b, h = ((x, unit, np.zeros((1, 1, 1))) for x, unit in zip(at, _UNIT, strict=True))
    everyone, both = _log_sum([odds, (0 * at[0], 0 * _UNIT[0], odds[2])]), _log_sum([a, b])
    kind, width = onsets.kind, onsets.right - onsets.left
    exact, inside = kind == Kind.EXACT.value, (width > 0) & (width < np.inf)
    may_be = (kind == Kind.PREVALENT.value) | (kind >= Kind.UNKNOWN.value)
    terms = [(np.where(may_be, at[0], -np.inf), *odds[1:])]
    for share, rate in [(a, _log_sum([a, b, h])), (b, h)]:
        before, span = np.exp(rate[0]) * [onsets.left, np.where(inside, width, 1.0)]
        pull = inside * span * np.exp(-span) / -np.expm1(-span)
        value = np.where(inside, np.log(-np.expm1(-span)), exact * rate[0]) - before
        value[kind == Kind.PREVALENT.value] = -np.inf
        slope, bend = pull + exact - before, pull * (1 - span - pull) - before
        second = bend * _outer(rate[1]) + slope * rate[2] - both[2]
        terms.append((value + share[0] - both[0], slope * rate[1] + share[1] - both[1], second))
    value, slope, bend = (x - y for x, y in zip(_log_sum(terms), everyone, strict=True))
    return np.vstack([value, slope, -bend[_PAIRS]])


def _design(cohort: Cohort, curve: ClearanceCurve) -> Design:
    size = len(cohort)
    design = curve.predictors.pack(
        cohort.covariates, np.arange(size), size, 0, Workers(), curve.clearance
    )
    return design.with_terms([Term(3, -1, design.size)])


def _kernel(cohort: Cohort, design: Design, curve: ClearanceCurve, weight: Floats) -> Given:
    """Return the rows' terms, with the background rate itself as the last coordinate."""
    with np.errstate(all="ignore"):
        given = _row_terms(cohort.onsets, curve.coordinates(cohort.covariates)) * weight
        given[-1] += given[4]
        given[[4, -4, -3, -2, -1]] /= (rate := max(curve.theta[-1], _LEAST))
        given[-1] /= rate
    return Given(*design.arguments(), 4, given)


def _runs(cohort: Cohort, curve: ClearanceCurve) -> list[tuple[Cohort, Design]]:
    """Cut a cohort into runs of rows that stay in cache."""
    runs = np.array_split(np.arange(len(cohort)), 1 + len(cohort) // 4_096)
    return [(some := cohort.take(rows), _design(some, curve)) for rows in runs]


@dataclass(frozen=True)
class Clearance:
    """The clearance model. The terms of its rate of clearance are a cohort's `scale`."""

    def likelihood(self, cohort: Cohort, curve: Curve) -> tuple[Objective, Bounds]:
        """Return a cohort's log-likelihood in a curve's parameters, and their bounds."""
        assert isinstance(curve, ClearanceCurve)
        runs, free = _runs(cohort, curve), np.full(len(curve.theta), np.inf)

        def objective(theta: Floats) -> Quadratic:
            total = Quadratic(0.0, 0 * theta, np.zeros((len(theta), len(theta))))
            for rows, design in runs:
                kernel = _kernel(rows, design, curve.moved(theta), rows.weights())
                total = total.plus(design.total(kernel, theta, Workers()))
            return total

        return objective, (np.append(-free[1:], 0.0), free)

    def _starts(self, cohort: Cohort, workers: Workers) -> list[ClearanceCurve]:
        """Return crude curves with slow, middling and fast clearance."""
        assert cohort.covariates.scale is not None
        predictors = Predictors.of(cohort, workers, has_baseline=False)
        clearance = Scaling.of(cohort.covariates.scale, cohort.weight, workers)
        time = float(np.average(cohort.onsets.exits(), weights=cohort.weight))
        log_odds, rate = crude_rates(cohort.onsets.totals(cohort.weight), 0.5, time)
        theta = np.append(
            predictors.flat_start(log_odds, cohort.covariates), [0.0] * len(clearance.names) + [0.3]
        )
        curve = ClearanceCurve(theta, 0.0, predictors, clearance, rate)
        predictors.correlations(_design(cohort, curve), workers)
        progresses, clears = (
            np.array([x[:2] == (part, "Intercept") for x in curve.labels()])
            for part in ("incidence", "clearance")
        )
        # From rates that an offset puts far off, rounding would decide where a climb ends.
        theta = theta - progresses * mean_offset(cohort.covariates.incidence)
        return [
            curve.moved(theta + progresses * np.log(rate * (1 + x)) + clears * np.log(x / time))
            for x in (0.5, 2.0, 8.0)
        ]

    def estimate(self, cohort: Cohort, workers: Workers, start: Curve | None = None) -> Estimate:
        """Maximise the likelihood. A `start` is the same model's curve under other weights."""
        require_events(totals := cohort.onsets.totals(cohort.weight))
        starts = [start] if isinstance(start, ClearanceCurve) else self._starts(cohort, workers)
        curve, points = starts[0], [x.theta for x in starts]
        objective, bounds = self.likelihood(cohort, curve)
        if start is None and (pilot := thinned(cohort)) is not cohort:
            rough = ranked([maximise(self.likelihood(pilot, curve)[0], x, bounds) for x in points])
            points = [x.x for x in rough if x.outcome == "maximum"] or points
        climb = partial(maximise, objective, bounds=bounds, tolerance=tolerance_for(len(cohort)))
        found = ranked([climb(x) for x in points])
        require_finite(found[0].at.value)
        curve = replace(curve, theta=found[0].x, horizon=cohort.onsets.last_time())

        def scores() -> Floats:
            kernels = ((x, _kernel(rows, x, curve, np.ones(1))) for rows, x in _runs(cohort, curve))
            return np.hstack(
                [x.row_terms(kernel, curve.theta, workers)[1] for x, kernel in kernels]
            )

        estimate = conclude(curve, found, bounds, totals, np.eye(0), scores, loosened=True)
        return replace(estimate, score=None, notes=estimate.notes + rounding_notes(cohort))
