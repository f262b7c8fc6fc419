"""Competing causes at exact times: Cox's model for each hazard, and Aalen-Johansen's estimate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Floats, Indices, RowTerms
from pimix.data.cohort import Cohort
from pimix.data.competing import competing_outcomes
from pimix.data.episodes import as_rows
from pimix.data.rounding import tied
from pimix.data.subjects import by_owner, starts_of, take_runs
from pimix.models.causes.smooth import lost_note, require_each
from pimix.models.causes.steps_curve import Jumps, JumpsCurve
from pimix.models.curve import Curve
from pimix.models.engine.starts import alone
from pimix.models.estimate import Estimate
from pimix.models.predictors import Predictors, Scaling
from pimix.models.step.baselines import CoxCurve
from pimix.models.step.semiparametric import Semiparametric
from pimix.models.uncertainty import Uncertainty

_STRETCHES = 200  # the most in one cause's baselines
_FEWEST_STRETCHES = 25  # that a stratum may have, however many strata there are


class _RiskSets:
    """Breslow's baseline for one cause at its coefficients, and the errors of its stretches.

    The `times` are on an axis along which strata lie `stride` apart.
    """

    def __init__(
        self,
        cohort: Cohort,
        times: Floats,
        stride: float,
        fitted: CoxCurve | None,
        cuts: Floats | None,
    ) -> None:
        rows, owner = as_rows(cohort)
        onsets = rows.onsets
        weight = rows.weights()
        size = len(times)
        self.starts = None  # of each person's episodes
        if cohort.covariates.change:
            self.starts = starts_of(np.bincount(owner, minlength=len(cohort)))
        no_terms = Predictors(None, Scaling((), np.zeros(0), np.zeros(0)))
        predictors = no_terms if fitted is None else fitted.predictors
        self.beta = np.zeros(0) if fitted is None else fitted.theta
        predictor, terms = predictors.linear(self.beta, rows.covariates)
        self.relative = np.exp(np.clip(predictor, -300, 300))
        self.is_case = onsets.right < np.inf
        offset = _offsets(rows, stride)
        entry = np.full(len(rows), -(stride / 4 or 1.0)) if onsets.entry is None else onsets.entry
        self.last = np.searchsorted(times, onsets.left + offset, "right")
        self.first = np.minimum(np.searchsorted(times, entry + offset, "right"), self.last)

        def at_risk(amount: Floats) -> Floats:
            """Return the total of the rows at risk of each time, which are times[first:last]."""
            change = np.bincount(self.last, amount, size + 1)
            change -= np.bincount(self.first, amount, size + 1)
            return np.asarray(np.cumsum(change[::-1])[::-1][1:], float)

        self.events = np.bincount(self.last[self.is_case] - 1, weight[self.is_case], size)
        self.total = np.maximum(at_risk(weight * self.relative), 1e-300)
        jump = self.events / self.total
        squares = jump / self.total  # the variance of each jump
        self.running = np.append(0.0, np.cumsum(squares))
        if cuts is None:
            bounds = np.flatnonzero(np.diff(times // (stride or np.inf))) + 1
            most = max(_STRETCHES // (len(bounds) + 1), _FEWEST_STRETCHES)
            strata = zip(np.split(times, bounds), np.split(squares, bounds), strict=True)
            cuts = np.concatenate([_cuts(*stratum, most) for stratum in strata])
        self.stretch = np.searchsorted(cuts[:-1], times)
        self.level = np.maximum(np.bincount(self.stretch, jump, len(cuts)), 1e-100)
        self.variance = np.bincount(self.stretch, squares, len(cuts)) / self.level**2
        sums = [at_risk(weight * self.relative * x) * squares for x in terms]
        means = np.reshape([np.bincount(self.stretch, x, len(cuts)) for x in sums], (-1, len(cuts)))
        self.jumps = Jumps(predictors, jump, cuts, means / self.level)

    def scores(self, people: Indices) -> Floats:
        """Return some people's influences on the log of each stretch, over its variance."""
        if self.starts is None:
            return self._of_rows(people)
        starts, rows = take_runs(self.starts, people)
        owner = np.repeat(np.arange(len(people)), np.diff(starts))
        return by_owner(self._of_rows(rows), owner, len(people))

    def _of_rows(self, rows: Indices) -> Floats:
        ends = self.running[np.searchsorted(self.stretch, np.arange(len(self.level) + 1))][:, None]
        at_risk = np.clip(ends, self.running[self.first[rows]], self.running[self.last[rows]])
        influence = -self.relative[rows] * np.diff(at_risk, axis=0)
        cases = np.flatnonzero(self.is_case[rows])
        place = self.last[rows[cases]] - 1
        influence[self.stretch[place], cases] += 1 / self.total[place]
        scale = self.level * self.variance
        return np.asarray(influence / np.where(scale > 0, scale, np.inf)[:, None])


def _offsets(cohort: Cohort, stride: float) -> Floats:
    """Return where each row's stratum begins on the common axis of time."""
    stratum = cohort.covariates.stratum
    return np.zeros(len(cohort)) if stratum is None else np.asarray(stratum * stride, float)


def _last_times(cohort: Cohort) -> Floats | None:
    """Return the last time in each stratum."""
    stratum = cohort.covariates.stratum
    if stratum is None:
        return None
    ends = np.zeros(stratum.max() + 1)
    np.maximum.at(ends, stratum, cohort.onsets.exits())
    return ends


def _cuts(times: Floats, squares: Floats, most: int) -> Floats:
    """Return the ends of stretches that each add the same share to a baseline's variance."""
    jumps = np.flatnonzero(squares)
    if len(jumps) > most:
        logs = np.log(np.cumsum(squares[jumps]))
        band = np.ceil((logs - logs[0]) / (logs[-1] - logs[0]) * (most - 2))
        jumps = jumps[np.diff(band, append=np.inf) > 0]
    return times[jumps] if len(jumps) else times[-1:]


def _diagonal(blocks: list[Floats]) -> Floats:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*blocks))


@dataclass(frozen=True)
class StepHazards:
    """Cox's model for each cause or, if `is_product`, Aalen and Johansen's estimate."""

    is_product: bool

    def estimate(self, cohort: Cohort, workers: Workers, start: Curve | None = None) -> Estimate:
        """Fit each cause with the others as censoring, which is exact for exact times."""
        if not cohort.onsets.are_exact():
            raise DataError(
                "Cox's model of competing causes needs exact times and no prevalence. For "
                "intervals, model='spline' has the same hazard ratios over a smooth baseline."
            )
        cohort = replace(cohort, onsets=tied(cohort.onsets))
        names = competing_outcomes(cohort).names
        fits = []
        stride = 0.0
        if isinstance(start, JumpsCurve):
            stride = start.stride
        elif cohort.covariates.stratum is not None:
            stride = 2 ** np.ceil(np.log2(cohort.onsets.last_time() or 1.0) + 1.01)
        times = cohort.onsets.right + _offsets(cohort, stride)
        times = np.unique(times[times < np.inf])
        parts = [alone(cohort, k) for k in range(len(names))]
        if not self.is_product or not len(times):
            require_each(cohort)
            fits = [Semiparametric("breslow").estimate(rows, workers) for rows in parts]
        curves: list[Any] = [x.curve for x in fits] or [None] * len(names)
        cuts: list[Any] = [None] * len(names)
        if isinstance(start, JumpsCurve):
            cuts = [x.cuts for x in start.baselines]
        sets = [
            _RiskSets(x, times, stride, *more) for x, *more in zip(parts, curves, cuts, strict=True)
        ]
        variances = np.concatenate([x.variance for x in sets])
        curve = JumpsCurve(
            np.concatenate([*(x.beta for x in sets), 0 * variances]),
            cohort.onsets.last_time(),
            events=names,
            times=times,
            baselines=tuple(x.jumps for x in sets),
            is_product=self.is_product,
            stride=float(stride),
            ends=_last_times(cohort),
        )
        covariance = _diagonal([*(x.uncertainty.covariance for x in fits), np.diag(variances)])
        flat = _diagonal([*(x.uncertainty.flat for x in fits), np.zeros((len(variances), 0))])

        def scores() -> RowTerms:
            of_terms = [x.scores() for x in fits if len(x.curve.theta)]
            return lambda rows: np.vstack(
                [x(rows) if callable(x) else x[:, rows] for x in of_terms]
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
            Uncertainty(covariance, flat),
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
