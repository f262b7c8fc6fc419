"""The semiparametric estimate over follow-up in pieces."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import logit

from pimix._errors import DataError, Note
from pimix._threads import Workers
from pimix._types import Floats
from pimix.data.cohort import Cohort
from pimix.data.pieces import Cut
from pimix.models.curve import Curve, Estimate
from pimix.models.identification import (
    baseline_notes,
    invert,
    require_events,
    require_finite,
    verdict,
)
from pimix.models.mixture.search import crude_rates
from pimix.models.predictors import Predictors
from pimix.models.screens.accuracy import (
    NAMES,
    PERFECT,
    ScreenedCurve,
    Test,
    accuracy_notes,
    histories_of,
)
from pimix.models.step.atoms import Atoms
from pimix.models.step.baselines import CoxCurve, baseline_errors
from pimix.models.step.candidates import first_support
from pimix.models.step.errors import BaselineErrors, Response
from pimix.models.step.pieced import PiecedProblem, Work
from pimix.solvers.quadratic import eliminated
from pimix.solvers.support import Position, Solution, reduce_support
from pimix_core.steps.information import Chain

_PILOT_ROWS = 2_500
_BIASED_SENSITIVITY = Note(
    "With unconfirmed screens, the many free jumps of a step baseline bias the estimated "
    "sensitivity. Use model='spline', or 'piecewise' with a few breaks."
)


def _resumed(problem: PiecedProblem, near: CoxCurve, logits: Floats) -> Position[Work] | None:
    """Return a curve's own position, if all its jumps are candidates and no row is ruled out."""
    layout, support, jumps = problem.atoms.layout, [], []
    if set(near.baselines) != set(layout.grids):
        return None
    for (code, grid), first in zip(layout.grids.items(), layout.starts, strict=False):
        finite, times = np.isfinite((steps := near.baselines[code]).jump), grid.candidates.right
        places = np.searchsorted(times, steps.right[finite])
        if not np.array_equal(np.append(times, np.inf)[places], steps.right[finite]):
            return None
        support.append(first + places)
        jumps.append(steps.jump[finite])
    at = problem.evaluate(
        np.concatenate(support), np.concatenate(jumps), np.append(near.theta, logits)
    )
    return at if np.isfinite(at.value) else None


def _start(problem: PiecedProblem, near: CoxCurve, logits: Floats) -> Position[Work]:
    """Return a position near a curve, or else one from an evenly rising baseline."""
    atoms, layout, stories = problem.atoms, problem.atoms.layout, problem.stories
    chances = stories.chances(np.where(problem.free, 0.5, problem.fixed))[0]
    closing = (chances[stories.inside] > 0) & (chances[stories.later] == 0) & ~atoms.certain
    low, high = np.full(len(closing), layout.size), np.zeros(len(closing), np.intp)
    told = problem.told
    np.maximum.at(high, problem.gaps, atoms.high[told])
    begins = np.where(atoms.sign[told] > 0, atoms.low[told], atoms.high[told])
    own = np.zeros(len(atoms.gap), np.intp)  # under odds, a piece begins where its second atom ends
    np.maximum.at(own, rows := atoms.row[told] - problem.plain, begins)
    np.minimum.at(low, problem.gaps, own[rows])
    closing &= low < high
    first, last = (
        np.append(x[closing], y[atoms.exact]).astype(np.int32)
        for x, y in [(low, atoms.low), (high, atoms.high)]
    )
    support = first_support(first, last, layout.size)
    sizes = np.diff(layout.starts)[np.searchsorted(layout.starts, support, "right") - 1]
    risk = crude_rates(problem.cohort.onsets.totals(problem.cohort.weight), 0.5, 1.0)[1]
    even = np.minimum(np.diff(support, prepend=-1) / sizes, 1.0) * 2 * risk
    even /= np.exp(np.mean(problem.offset)) if np.size(problem.offset) else 1.0
    smooth, theta = layout.smoothed(near.baselines, support), np.append(near.theta, logits)
    at = problem.evaluate(support, even if smooth is None else 0.98 * smooth + 0.02 * even, theta)
    if not np.isfinite(at.value):  # the curve ran so far towards a boundary that it rules rows out
        theta, smooth = np.append(0 * near.theta, logits), None
        at = problem.evaluate(support, even, theta)
    require_finite(at.value)
    for _ in range(4 if smooth is None else 1):
        other = problem.evaluate(support, problem.em_step(at), theta)
        at = other if other.value > at.value else at
    return at


@dataclass(frozen=True)
class Pieced:
    """The semiparametric model, with a link and perhaps an imperfect test."""

    link: str
    grouped: bool
    test: Test | None

    def _first_curve(self, cohort: Cohort, workers: Workers) -> tuple[Curve, Floats]:
        """Return a start, from a thinned copy of a large cohort, and the terms' correlations."""
        some = cohort.take(np.arange(0, len(cohort), 10))
        if len(cohort) > 10 * _PILOT_ROWS and not cohort.covariates.incidence.coded:
            with suppress(DataError):
                curve, metric = self._first_curve(some, workers)
                problem, solution = self._solve(
                    replace(some, prior=some.case_weight or 1), curve, 1e-2
                )
                if solution.outcome == "maximum":
                    return self._curve(problem, solution.at), metric
        rows = Cut.of(cohort, rough=True).rows
        predictors = Predictors.of(rows, workers, has_baseline=True)
        design = predictors.pack(rows.covariates, np.arange(len(rows)), len(rows), 0, workers)
        log_odds = crude_rates(cohort.onsets.totals(cohort.weight), 0.5, 1)[0]
        theta = predictors.flat_start(log_odds, cohort.covariates)
        curve = CoxCurve(theta, 0.0, predictors, {}, self.link)
        if self.test is not None:
            curve = ScreenedCurve.of(curve, self.test.start(cohort, 0.7), self.test.free)
        return curve, predictors.correlations(design, workers)

    def _solve(
        self,
        cohort: Cohort,
        start: Curve,
        tolerance: float | None = None,
        flat_ends: bool = False,
        resume: bool = False,
    ) -> tuple[PiecedProblem, Solution[Work]]:
        base, odds = getattr(start, "base", start), self.link == "odds"
        assert isinstance(base, CoxCurve)
        accuracy, free = (
            (start.accuracy, start.free) if isinstance(start, ScreenedCurve) else PERFECT
        )
        free = free & ~((accuracy == 1) & resume)
        while True:
            atoms = Atoms.of(cohort, odds, self.grouped, np.where(free, 0.5, accuracy))
            problem = PiecedProblem(cohort, atoms, base.predictors, odds, (accuracy, free))
            problem.tolerance = tolerance or problem.tolerance
            first = _resumed(problem, base, logit(accuracy[free])) if resume else None
            first = first or _start(problem, base, logit(np.clip(accuracy[free], 0.05, 0.999)))
            solution = reduce_support(problem, first, flat_ends=flat_ends)
            accuracy = solution.at.work.accuracy
            if not (perfect := free & (accuracy > 1 - 1e-7)).any():
                return problem, solution
            accuracy, free = np.where(perfect, 1.0, accuracy), free & ~perfect

    def _curve(self, problem: PiecedProblem, at: Position[Work]) -> Curve:
        at, predictors = at.trimmed(), problem.predictors
        baselines = problem.atoms.layout.baselines(at.support, at.jumps)
        horizon = max(steps.horizon for steps in baselines.values())
        curve = CoxCurve(
            at.coefficients[: predictors.size], horizon, predictors, baselines, self.link
        )
        return (
            curve
            if self.test is None
            else ScreenedCurve.of(curve, at.work.accuracy, self.test.free)
        )

    def climb(self, cohort: Cohort, start: Curve, tolerance: float) -> tuple[Curve, float]:
        """Return the maximum near another, and its log-likelihood or NaN."""
        problem, solution = self._solve(cohort, start, tolerance, flat_ends=True)
        return self._curve(problem, solution.at), solution.reached(tolerance)

    def estimate(self, cohort: Cohort, workers: Workers, start: Curve | None) -> Estimate:
        """Maximise over coefficients, jumps and accuracies together."""
        require_events(totals := cohort.onsets.totals(cohort.weight))
        first, metric = (start, np.eye(0)) if start else self._first_curve(cohort, workers)
        problem, solution = self._solve(cohort, first, resume=start is not None)
        # With an imperfect test there may be several maxima: climb again from a smoothed copy.
        for _ in range(3 if self.test and not start and len(cohort) < 10 * _PILOT_ROWS else 0):
            other = self._solve(cohort, self._curve(problem, solution.at))
            if other[1].at.value < solution.at.value + 1e-6:
                break
            problem, solution = other
        at = solution.at.trimmed()
        curve, system = self._curve(problem, at), problem.system(at, at.support, final=True)
        base, size = getattr(curve, "base", curve), len(curve.theta)
        assert isinstance(base, CoxCurve)
        fall, profile = eliminated(system.chain, system.border, system.information, 1e-8)
        asked = PERFECT[1] if self.test is None else self.test.free
        free = np.append(np.ones(len(base.theta), dtype=bool), problem.free[asked])
        place = np.eye(size)[:, free]  # an accuracy that is held at 1 has no row
        drift = None if solution.drift is None else place @ solution.drift
        precision = invert(place @ profile @ place.T, metric, free, drift)
        converged, diagnostics, notes = verdict(
            curve, precision, solution.outcome, solution.gap, totals
        )
        diagnostics |= {"iterations": solution.iterations, "candidates": problem.size}
        if isinstance(curve, ScreenedCurve):
            diagnostics |= dict(zip(NAMES, curve.accuracy.tolist(), strict=True))
            diagnostics["on_bound"] = [
                f"test {NAMES[j]}" for j in np.flatnonzero(asked & ~problem.free)
            ]
            notes += accuracy_notes(curve, precision, histories_of(cohort))
            if asked[0] and histories_of(cohort).are_unconfirmed and len(at.jumps) > 12:
                notes.append(_BIASED_SENSITIVITY)
        response = Response(
            {code: steps.right[np.isfinite(steps.jump)] for code, steps in base.baselines.items()},
            partial(problem.influence, at, system.chain),
            partial(_errors, problem, base, system.chain, place @ fall),
        )
        return Estimate(
            curve,
            at.value,
            precision,
            lambda: place @ problem.efficient_scores(at, fall),
            converged,
            diagnostics,
            notes + problem.atoms.notes + baseline_notes(totals),
            response=response,
        )


def _errors(
    problem: PiecedProblem, curve: CoxCurve, chain: Chain, fall: Floats
) -> dict[int, BaselineErrors]:
    errors, start = baseline_errors(problem.cohort, problem.atoms.layout, curve, chain, fall), 0
    for code, steps in curve.baselines.items():
        jumps = steps.jump[np.isfinite(steps.jump)]
        errors[code] = errors[code].correlated(chain, start, jumps)
        start += len(jumps)
    return errors
