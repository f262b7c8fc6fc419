"""Competing causes at exact times: Cox's model for each hazard, and Aalen-Johansen's estimate.

A fit keeps no rows, and a cumulative incidence draws on every jump before its time. So each
baseline is cut into stretches, and the log of a factor on each joins the coefficients in `theta`.
Those have scores and a covariance like any parameter, which gives every design's variance.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pimix._threads import Workers
from pimix._types import Floats, Indices, RowTerms
from pimix.data.cohort import Cohort, Covariates
from pimix.data.endings import of_hazard
from pimix.data.outcomes import ROUNDING
from pimix.data.rounding import tied
from pimix.models.causes.curve import Chance, EventCurve
from pimix.models.causes.smooth import alone, endings_of, lost_note, require_each
from pimix.models.curve import Curve, Estimate, Label, Precision
from pimix.models.predictors import Predictors, Scaling
from pimix.models.step.baselines import CoxCurve
from pimix.models.step.semiparametric import Semiparametric

_STRETCHES = 200  # the most in one baseline
_CELLS = 1_000  # beyond so many times, neighbouring jumps are taken together
_CHUNK = 1_000_000  # array elements held at once


@dataclass(frozen=True)
class Jumps:
    """One cause's baseline. Its stretches end at `cuts`, and have mean terms at risk `means`."""

    predictors: Predictors
    jump: Floats
    cuts: Floats
    means: Floats

    def stretch(self, times: Floats) -> Indices:
        """Return the stretch of each time."""
        return np.searchsorted(self.cuts[:-1], times)


@dataclass(frozen=True, kw_only=True)
class JumpsCurve(EventCurve):
    """Step hazards at `times`. If `is_product`, a jump is a probability, and not a hazard."""

    times: Floats
    baselines: tuple[Jumps, ...]
    is_product: bool

    @property
    def is_step(self) -> bool:
        """Whether this is a step estimate."""
        return True

    def _spans(self) -> list[slice]:
        """Return the places of each cause's coefficients, and then of each one's stretches."""
        sizes = [x.predictors.size for x in self.baselines] + [len(x.cuts) for x in self.baselines]
        return [slice(b - a, b) for a, b in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]

    def labels(self) -> list[Label]:
        """Name the coefficients: a part for each cause."""
        pairs = zip(self.events, self.baselines, strict=True)
        return [Label(name, term) for name, x in pairs for term in x.predictors.incidence.names]

    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the coefficients."""
        spread = np.concatenate([x.predictors.incidence.spread for x in self.baselines])
        return np.asarray(np.eye(len(spread), len(self.theta)) / spread[:, None])

    def ratios(self) -> tuple[list[Label], Floats, Floats] | None:
        """Return the log hazard ratios of every part, and their Jacobian."""
        matrix = self.reporting()
        return None if self.is_product else (self.labels(), matrix @ self.theta, matrix)

    def parameter_count(self) -> int:
        """Return the number of coefficients and jumps."""
        return len(self.labels()) + sum(int(np.count_nonzero(x.jump)) for x in self.baselines)

    def masses(self) -> dict[str, Any]:
        """Return the times at which each baseline jumps."""
        jumps = np.array([x.jump for x in self.baselines])
        cause, place = np.nonzero(jumps)
        times, events = self.times[place], np.array(self.events)[cause]
        return {"event": events, "left": times, "right": times, "hazard": jumps[cause, place]}

    def _cells(self, asked: Floats) -> tuple[Floats, Floats]:
        """Return times and jumps, merged between the times asked for if they are very many."""
        jumps, times = np.array([x.jump for x in self.baselines]), self.times
        if len(times) <= 2 * _CELLS:
            return times, jumps
        cuts = [times[:: len(times) // _CELLS], asked, *(x.cuts for x in self.baselines)]
        first = np.unique(np.append(0, np.searchsorted(times, np.concatenate(cuts), "right")))
        first = first[first < len(times)]
        merged = np.add.reduceat(jumps, first, axis=1)
        if self.is_product:
            leaving = 1 - np.multiply.reduceat(1 - jumps.sum(axis=0), first)
            merged *= leaving / merged.sum(axis=0)
        return times[np.append(first[1:], len(times)) - 1], merged

    def _chunk(
        self, people: Covariates, time: Floats, start: Floats, times: Floats, jumps: Floats
    ) -> Chance:
        spans, count = self._spans(), len(self.baselines)
        inside, hazards, terms = (times > start[:, None]) & (times <= time[:, None]), [], []
        for k, baseline in enumerate(self.baselines):
            predictor, rows = baseline.predictors.linear(self.theta[spans[k]], of_hazard(people, k))
            hazards.append(np.exp(np.minimum(predictor, 300))[:, None] * jumps[k] * inside)
            terms.append(rows)
        total = np.sum(hazards, axis=0)
        if self.is_product:
            staying, share, bend = np.maximum(1 - total, 0.0), np.ones((1, 1)), np.zeros((1, 1))
            fall = 1 / np.maximum(staying, 1e-12)
        else:
            safe, staying, fall = np.maximum(total, 1e-8), np.exp(-total), np.ones((1, 1))
            share = np.where(total < 1e-8, 1.0, -np.expm1(-safe) / safe)
            bend = np.where(total < 1e-5, -0.5, (staying - share) / safe)
        reached = np.cumprod(np.column_stack([np.ones(people.size), staying[:, :-1]]), axis=1)
        pieces = reached * hazards[self.event] * share
        later = np.cumsum(pieces[:, ::-1], axis=1)[:, ::-1] - pieces
        by_total = reached * hazards[self.event] * bend - later * fall
        gradient = np.zeros((len(self.theta), people.size))
        for k, baseline in enumerate(self.baselines):
            by_log = hazards[k] * by_total + (pieces if k == self.event else 0.0)
            stretches, first = np.unique(baseline.stretch(times), return_index=True)
            own = gradient[spans[count + k]]
            own[stretches] = np.add.reduceat(by_log, first, axis=1).T
            gradient[spans[k]] = terms[k] * own.sum(axis=0) - baseline.means @ own
        return pieces.sum(axis=1), gradient

    def of_free(self, people: Covariates, time: Floats, start: Floats | None) -> Chance:
        """Return the chance of the event. Before the first of its kind there are no Wald limits."""
        begin = np.full(people.size, -1.0) if start is None else start * (1 + ROUNDING)
        cells = self._cells(np.append(until := time * (1 + ROUNDING), begin))
        risk, gradient = np.zeros(people.size), np.zeros((len(self.theta), people.size))
        for first in range(0, people.size, step := max(_CHUNK // len(cells[0]), 1)):
            rows = np.arange(first, min(first + step, people.size))
            found = self._chunk(people.take(rows), until[rows], begin[rows], *cells)
            risk[rows], gradient[:, rows] = found
        gradient[:, (risk == 0) & (time > np.maximum(begin, 0.0))] = np.nan
        return risk, gradient


class _RiskSets:
    """Breslow's baseline for one cause at its coefficients, and the errors of its stretches."""

    def __init__(
        self, rows: Cohort, times: Floats, fitted: CoxCurve | None, cuts: Floats | None
    ) -> None:
        onsets, weight, size = rows.onsets, rows.weights(), len(times)
        predictors = Predictors(None, Scaling((), np.zeros(0), np.zeros(0)))
        predictors, self.beta = (
            (fitted.predictors, fitted.theta) if fitted else (predictors, times[:0])
        )
        predictor, terms = predictors.linear(self.beta, rows.covariates)
        self.relative, self.case = np.exp(np.clip(predictor, -300, 300)), onsets.right < np.inf
        self.last = np.searchsorted(times, onsets.left, "right")  # at risk at times[first:last]
        self.first = np.zeros(len(rows), np.intp)
        if onsets.entry is not None:
            self.first = np.minimum(np.searchsorted(times, onsets.entry, "right"), self.last)

        def at_risk(amount: Floats) -> Floats:
            change = np.bincount(self.last, amount, size + 1)
            change -= np.bincount(self.first, amount, size + 1)
            return np.asarray(np.cumsum(change[::-1])[::-1][1:], float)

        self.events = np.bincount(self.last[self.case] - 1, weight[self.case], size)
        self.total = np.maximum(at_risk(weight * self.relative), 1e-300)
        jump = self.events / self.total
        self.running = np.append(0.0, np.cumsum(squares := jump / self.total))
        self.jumps = Jumps(predictors, jump, _cuts(times, squares) if cuts is None else cuts, jump)
        self.stretch, count = self.jumps.stretch(times), len(self.jumps.cuts)
        self.level = np.maximum(np.bincount(self.stretch, jump, count), 1e-100)
        self.variance = np.bincount(self.stretch, squares, count) / self.level**2
        sums = [at_risk(weight * self.relative * x) * squares for x in terms]
        means = np.reshape([np.bincount(self.stretch, x, count) for x in sums], (-1, count))
        self.jumps = replace(self.jumps, means=means / self.level)

    def scores(self, rows: Indices) -> Floats:
        """Return the rows' influences on the log of each stretch, over its variance."""
        ends = self.running[np.searchsorted(self.stretch, np.arange(len(self.level) + 1))][:, None]
        low, high = self.running[self.first[rows]], self.running[self.last[rows]]
        pulls = -self.relative[rows] * np.diff(np.clip(ends, low, high), axis=0)
        place = self.last[rows[cases := np.flatnonzero(self.case[rows])]] - 1
        pulls[self.stretch[place], cases] += 1 / self.total[place]
        scale = self.level * self.variance
        return np.asarray(pulls / np.where(scale > 0, scale, np.inf)[:, None])


def _cuts(times: Floats, squares: Floats) -> Floats:
    """Return the ends of stretches that each add the same share to a baseline's variance."""
    own = np.flatnonzero(squares)
    if len(own) > _STRETCHES:
        logs = np.log(np.cumsum(squares[own]))
        band = np.ceil((logs - logs[0]) / (logs[-1] - logs[0]) * (_STRETCHES - 2))
        own = own[np.diff(band, append=np.inf) > 0]
    return times[own] if len(own) else times[-1:]


def _diagonal(blocks: list[Floats]) -> Floats:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*blocks))


@dataclass(frozen=True)
class StepHazards:
    """Cox's model for each cause or, if `is_product`, Aalen and Johansen's estimate."""

    is_product: bool

    def estimate(self, cohort: Cohort, workers: Workers, start: Curve | None = None) -> Estimate:
        """Fit each cause with the others as censoring, which is exact for exact times."""
        cohort = replace(cohort, onsets=tied(cohort.onsets))
        names, fits = endings_of(cohort).names, []
        times = np.unique(cohort.onsets.right[cohort.onsets.right < np.inf])
        parts = [alone(cohort, k) for k in range(len(names))]
        if not self.is_product or not len(times):
            require_each(cohort)
            fits = [Semiparametric("breslow").estimate(rows, workers) for rows in parts]
        curves: list[Any] = [x.curve for x in fits] or [None] * len(names)
        cuts: list[Any] = [None] * len(names)
        if isinstance(start, JumpsCurve):
            cuts = [x.cuts for x in start.baselines]
        sets = [_RiskSets(x, times, *own) for x, *own in zip(parts, curves, cuts, strict=True)]
        variances = np.concatenate([x.variance for x in sets])
        curve = JumpsCurve(
            np.concatenate([*(x.beta for x in sets), 0 * variances]),
            cohort.onsets.last_time(),
            events=names,
            times=times,
            baselines=tuple(x.jumps for x in sets),
            is_product=self.is_product,
        )
        covariance = _diagonal([*(x.precision.covariance for x in fits), np.diag(variances)])
        flat = _diagonal([*(x.precision.flat for x in fits), np.zeros((len(variances), 0))])

        def scores() -> RowTerms:
            own = [x.scores() for x in fits if len(x.curve.theta)]
            return lambda rows: np.vstack(
                [x(rows) if callable(x) else x[:, rows] for x in own]
                + [x.scores(rows) for x in sets]
            )

        lost = [
            name + x.removeprefix("incidence")
            for name, fit in zip(names, fits, strict=False)
            for x in fit.diagnostics["undetermined"]
        ]
        notes = [lost_note(lost)] if lost else [note for x in fits for note in x.notes]
        diagnostics = {
            "iterations": max((x.diagnostics["iterations"] for x in fits), default=0),
            "gap": sum(x.diagnostics["gap"] for x in fits),
            "undetermined": lost,
        }
        return Estimate(
            curve,
            _multinomial(sets) if self.is_product else sum(x.log_likelihood for x in fits),
            Precision(covariance, flat),
            scores,
            all(x.converged for x in fits),
            diagnostics,
            notes,
            dispersed=covariance - _shared(sets) if self.is_product else None,
        )


def _multinomial(sets: list[_RiskSets]) -> float:
    """Return the log-likelihood of each time's causes among those at risk."""
    counts = np.array([x.events for x in sets])
    counts = np.vstack([counts, np.maximum(sets[0].total - counts.sum(axis=0), 0.0)])
    return float(np.sum(counts * np.log(np.maximum(counts / sets[0].total, 1e-300))))


def _shared(sets: list[_RiskSets]) -> Floats:
    """Return by how much multinomial counts vary less than Poisson's, as in Greenwood's formula."""

    def block(a: _RiskSets, b: _RiskSets) -> Floats:
        out = np.zeros((len(a.level), len(b.level)))
        np.add.at(out, (a.stretch, b.stretch), a.jumps.jump * b.jumps.jump / a.total)
        return np.asarray(out / np.outer(a.level, b.level))

    return np.block([[block(a, b) for b in sets] for a in sets])
