"""The logistic-Cox model with a free baseline: the joint maximum of Hyun (2.4)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pimix._errors import DataError, Note
from pimix._threads import Workers
from pimix._types import Floats
from pimix.data.cohort import Cohort, histories_of
from pimix.data.outcomes import Kind
from pimix.models.crude import crude_rates
from pimix.models.curve import Curve, TestAccuracy
from pimix.models.engine.likelihood import needs_general_kernel
from pimix.models.engine.starts import term_correlations
from pimix.models.estimate import Estimate, Refitter
from pimix.models.identification import (
    EVENTS,
    baseline_notes,
    invert,
    name_of,
    require_events,
    verdict,
)
from pimix.models.predictors import Predictors
from pimix.models.screens.accuracy import NAMES, ScreenedCurve, Test, accuracy_notes
from pimix.models.step.baseline_errors import baseline_errors, correlated
from pimix.models.step.baselines import CoxCurve
from pimix.models.step.biases import bias_notes
from pimix.models.step.cox import cox_estimate, cox_refit
from pimix.models.step.errors import BaselineErrors, Response
from pimix.models.step.layout import JumpLayout
from pimix.models.step.likelihood import StepProblem, StepWork, log_odds
from pimix.models.step.partial import PartialProblem
from pimix.models.step.starts import first_position, resumed
from pimix.models.step.ties import tie_notes
from pimix.solvers.quadratic import eliminated
from pimix.solvers.support import Position, Solution, reduce_support

TIES = ("breslow", "efron", "grouped")
_PILOT_ROWS = 16_000
_GENERAL_PILOT_ROWS = 2_500


class Solved(NamedTuple):
    """A problem, and where support reduction left it."""

    problem: StepProblem
    solution: Solution[StepWork]


@dataclass(frozen=True)
class Semiparametric:
    """Proportional hazards or odds over a step baseline, perhaps behind an imperfect test."""

    ties: str = "breslow"
    link: str = "hazards"
    test: Test | None = None

    @property
    def is_grouped(self) -> bool:
        """Whether an exact time stands for a window with one jump of the baseline."""
        return self.ties == "grouped" or self.link == "odds"

    def _is_cox(self, cohort: Cohort) -> bool:
        return self.test is None and not self.is_grouped and cohort.onsets.are_exact()

    def is_plain(self, cohort: Cohort) -> bool:
        """Say whether hazards are proportional, results true, and all followed alike from 0."""
        is_alike = cohort.onsets.entry is None and not cohort.covariates.change
        return self.link == "hazards" and self.test is None and is_alike

    def estimate(self, cohort: Cohort, workers: Workers, start: Curve | None = None) -> Estimate:
        """Maximise over coefficients, jumps and accuracies together."""
        require_events(cohort.onsets.totals(None))
        if self.ties == "efron" and not cohort.onsets.are_exact():
            raise DataError(
                "Efron's ties need exact or right-censored times with no prevalence part. "
                "Use ties='grouped'."
            )
        first = start or self._from_pilot(cohort, self._flat(cohort, workers))
        if self._is_cox(cohort):
            return cox_estimate(cohort, _untested(first), self.ties == "efron", workers)
        best = self._solve(cohort, first, workers, resume=start is not None)
        # With an imperfect test there may be several maxima: climb again from a smoothed copy.
        is_small = len(cohort) < 10 * _GENERAL_PILOT_ROWS
        for _ in range(3 if self.test and start is None and is_small else 0):
            again = self._solve(cohort, self._curve(best), workers)
            if again.solution.at.value < best.solution.at.value + 1e-6:
                break
            best = again
        return self._conclude(best, workers)

    def _flat(self, cohort: Cohort, workers: Workers) -> Curve:
        """Return a curve with no effects and no jumps."""
        predictors = Predictors.of(cohort, workers, has_baseline=True)
        of_prevalence = crude_rates(cohort.onsets.totals(cohort.weight), 0.5, 1)[0]
        theta = predictors.flat_start(of_prevalence, cohort.covariates)
        curve = CoxCurve(theta, 0.0, predictors, {}, self.link)
        if self.test is None:
            return curve
        return ScreenedCurve.of(curve, self.test.start(cohort, 0.7), self.test.free)

    def _from_pilot(self, cohort: Cohort, flat: Curve) -> Curve:
        """Return the fit to an evenly thinned copy of a large cohort, if it has a maximum.

        Coded categories stay at 0, since the copy would leave most of them with no events.
        """
        base = _untested(flat)
        uncoded, kept = base.predictors.without_codes(cohort.covariates)
        is_general = self.link == "odds" or needs_general_kernel(cohort, True).mean() > 0.01
        rows = max(len(cohort) // 10, _GENERAL_PILOT_ROWS) if is_general else _PILOT_ROWS
        if len(cohort) < (10 if len(kept) == base.predictors.size else 4) * rows:
            return flat
        pilot = cohort.take(np.arange(0, len(cohort), len(cohort) // rows))
        pilot = replace(pilot, prior=cohort.case_weight or 1.0)
        start = _with_base(flat, replace(base, theta=base.theta[kept], predictors=uncoded))
        try:
            require_events(pilot.onsets.totals(None))
            if self._is_cox(cohort):
                estimate = cox_estimate(pilot, _untested(start), self.ties == "efron", Workers())
                rough = estimate.curve
                has_maximum = estimate.converged
            else:
                solved = self._solve(pilot, self._from_pilot(pilot, start), Workers(), 1e-2)
                rough = self._curve(solved)
                has_maximum = solved.solution.outcome == "maximum"
        except DataError:
            return flat
        if not has_maximum:
            return flat
        theta = np.zeros(base.predictors.size)
        theta[kept] = _untested(rough).theta
        return _with_base(rough, replace(_untested(rough), theta=theta, predictors=base.predictors))

    def _solve(
        self,
        cohort: Cohort,
        start: Curve,
        workers: Workers,
        tolerance: float | None = None,
        flat_ends: bool = False,
        resume: bool = False,
    ) -> Solved:
        """Reduce the support from near a curve. An accuracy that runs to 1 is then held there."""
        near = _untested(start)
        odds = self.link == "odds"
        test = start.test()
        if test is not None and resume:
            test = test._replace(free=test.free & (test.values < 1))
        while True:
            fixed = None if test is None else np.where(test.free, 0.5, test.values)
            layout = JumpLayout.of(cohort, workers, self.is_grouped, odds, fixed)
            problem = StepProblem(cohort, layout, near.predictors, workers, odds, test)
            problem.tolerance = tolerance or problem.tolerance
            estimated = np.zeros(0) if test is None else test.values[test.free]
            at = resumed(problem, near, log_odds(estimated)) if resume else None
            at = at or first_position(problem, near, log_odds(np.clip(estimated, 0.05, 0.999)))
            solution = reduce_support(problem, at, 60 if flat_ends else 300, flat_ends)
            if test is None:
                return Solved(problem, solution)
            accuracy = test.at(solution.at.work.theta)
            is_perfect = test.free & (accuracy > 1 - 1e-7)
            if not is_perfect.any():
                return Solved(problem, solution)
            test = TestAccuracy(np.where(is_perfect, 1.0, accuracy), test.free & ~is_perfect)

    def _curve(self, solved: Solved) -> Curve:
        problem = solved.problem
        at = solved.solution.at.trimmed()
        baselines = problem.layout.baselines(at.support, at.jumps)
        horizon = max(steps.horizon for steps in baselines.values())
        theta = at.coefficients[: problem.predictors.size]
        curve = CoxCurve(theta, horizon, problem.predictors, baselines, self.link)
        if self.test is None or problem.test is None:
            return curve
        return ScreenedCurve.of(curve, problem.test.at(at.work.theta), self.test.free)

    def _conclude(self, solved: Solved, workers: Workers) -> Estimate:
        """Eliminate the jumps: the parameters' information is the Schur complement."""
        problem, solution = solved
        cohort = problem.cohort
        at = solution.at.trimmed()
        curve = self._curve(solved)
        base = _untested(curve)
        system = problem.final_system(at)
        response, profile = eliminated(system.chain, system.border, system.information, 1e-8)
        free = np.ones(len(curve.theta), dtype=bool)
        if self.test is not None and problem.test is not None:
            free[len(base.theta) :] = problem.test.free[self.test.free]
        place = np.eye(len(free))[:, free]  # an accuracy that is held at 1 has no row
        drift = None if solution.drift is None else place @ solution.drift
        if problem.plain is not None and problem.general is None:
            metric = base.predictors.correlations(problem.plain.design, workers)
        else:
            metric = term_correlations(base.predictors, cohort, workers)
        uncertainty = invert(place @ profile @ place.T, metric, free, drift)
        totals = cohort.onsets.totals(cohort.weight)
        converged, diagnostics, notes = verdict(
            curve, uncertainty, solution.outcome, solution.gap, totals
        )
        diagnostics |= {"iterations": solution.iterations, "candidates": problem.layout.size}
        if isinstance(curve, ScreenedCurve):
            diagnostics |= dict(zip(NAMES, curve.accuracy.tolist(), strict=True))
            held = [name_of(x) for x, flag in zip(curve.labels(), free, strict=True) if not flag]
            diagnostics["on_bound"] = held
            notes += accuracy_notes(curve, uncertainty, histories_of(cohort))
        elif converged and problem.general is None:
            notes += _tie_notes(problem, at, base, uncertainty.covariance, response)
        notes += problem.layout.notes() + bias_notes(problem, curve, at) + baseline_notes(totals)

        def errors() -> dict[int, BaselineErrors]:
            common = cohort, problem.layout, base, system.chain, place @ response
            if not self.is_plain(cohort):
                return correlated(baseline_errors(*common), base, system.chain)
            has_windows = totals[EVENTS].sum() > totals[Kind.EXACT]
            return baseline_errors(*common, partial(problem.exposed, at) if has_windows else None)

        times = {code: x.right[np.isfinite(x.jump)] for code, x in base.baselines.items()}
        return Estimate(
            curve,
            at.value,
            uncertainty,
            lambda: place @ problem.efficient_scores(at, response),
            converged,
            diagnostics,
            notes,
            response=Response(times, partial(problem.influence, at, system.chain), errors),
        )

    def refitter(self, cohort: Cohort, curve: Curve) -> Refitter | None:
        """Return a short way to the fit under other weights, where there is one."""
        if self._is_cox(cohort) and not cohort.covariates.change:
            base = _untested(curve)
            problem = PartialProblem(cohort, base.predictors, self.ties == "efron", Workers())
            return partial(cox_refit, problem, base)
        is_worth_it = self.is_plain(cohort) and len(cohort) >= 50_000
        return partial(self._refit, cohort, curve) if is_worth_it else None

    def _refit(self, cohort: Cohort, curve: Curve, weight: Floats) -> Curve | None:
        solved = self._solve(cohort.reweighted(weight), curve, Workers(), 1e-3)
        refit = self._curve(solved)
        is_near = np.abs(refit.theta - curve.theta).max(initial=0) <= 1
        return refit if is_near and not np.isnan(solved.solution.reached(1e-3)) else None

    def climb(self, cohort: Cohort, start: Curve, tolerance: float) -> tuple[Curve, float]:
        """Return the maximum near another, and its log-likelihood or NaN."""
        solved = self._solve(cohort, start, Workers(), tolerance, flat_ends=True)
        return self._curve(solved), solved.solution.reached(tolerance)


def _untested(curve: Curve) -> CoxCurve:
    base = curve.untested()
    assert isinstance(base, CoxCurve)
    return base


def _with_base(curve: Curve, base: CoxCurve) -> Curve:
    """Return another curve of disease, behind the same test if there is one."""
    test = curve.test()
    return base if test is None else ScreenedCurve.of(base, *test)


def _tie_notes(
    problem: StepProblem,
    at: Position[StepWork],
    curve: CoxCurve,
    covariance: Floats,
    response: Floats,
) -> list[Note]:
    assert problem.plain is not None
    cases = np.flatnonzero(problem.plain.kind == Kind.EXACT.value)
    jump = np.searchsorted(at.support, problem.plain.ends[cases] - 1)
    events = np.bincount(jump, problem.cohort.weights()[cases], len(at.jumps)).astype(float)
    starts = np.searchsorted(at.support, problem.layout.starts)
    baseline = at.jumps, events, starts, partial(np.einsum, "jk,k->j", response)
    return tie_notes(problem.cohort, curve, covariance, (cases, jump), baseline)
