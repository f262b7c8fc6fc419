"""Cox regression: with exact times alone, the jumps have a closed form at any coefficients."""

from dataclasses import replace
from functools import partial

import numpy as np

from pimix._errors import Note
from pimix._threads import Workers
from pimix._types import Floats, Indices
from pimix.data.cohort import Cohort
from pimix.data.episodes import as_rows
from pimix.data.subjects import by_owner
from pimix.models.curve import Curve
from pimix.models.engine.verdict import conclude
from pimix.models.estimate import Estimate
from pimix.models.prior import Penalty, penalised
from pimix.models.step.baselines import CoxCurve
from pimix.models.step.errors import Response
from pimix.models.step.partial import PartialProblem, Sums
from pimix.models.step.ties import tie_notes
from pimix.solvers.newton import is_firm, maximise, replicate_tolerance, tolerance_for


def cox_estimate(cohort: Cohort, start: CoxCurve, efron: bool, workers: Workers) -> Estimate:
    """Maximise the partial likelihood. Covariates that change give a row for each episode."""
    if cohort.covariates.change:
        rows, owner = as_rows(cohort)
        return _by_person(cox_estimate(rows, start, efron, workers), owner, len(cohort))
    predictors = start.predictors
    problem = PartialProblem(cohort, predictors, efron, workers)
    metric = predictors.correlations(problem.design, workers)
    objective = penalised(problem, Penalty.of(start, cohort.prior))
    ascent = maximise(objective, start.theta, tolerance=tolerance_for(len(cohort)))
    at = problem.sums(ascent.x)
    curve = CoxCurve(ascent.x, max(problem.places.horizons), predictors, problem.baselines(at))
    totals = cohort.onsets.totals(cohort.weight)
    estimate = conclude(curve, [ascent], None, totals, metric, partial(problem.scores, at))
    estimate.diagnostics["candidates"] = problem.size - len(problem.places.strata)
    if estimate.converged and not efron:
        estimate.notes.extend(_tie_notes(problem, at, curve, estimate.uncertainty.covariance))
    response = Response(
        {code: steps.right for code, steps in curve.baselines.items()},
        partial(problem.influence, at),
        partial(problem.errors, at),
    )
    return replace(estimate, response=response)


def _tie_notes(
    problem: PartialProblem, at: Sums, curve: CoxCurve, covariance: Floats
) -> list[Note]:
    cohort = problem.cohort
    places = problem.places
    tied = np.flatnonzero(problem.events > (1 if cohort.weight is None else 0))
    is_tied = np.zeros(len(cohort), dtype=bool)
    is_tied[places.cases_at(tied)] = True
    cases = np.flatnonzero(is_tied.take(places.position))
    exact = cases, problem.end[places.position[cases]].astype(np.intp)
    baseline = at.jumps, problem.events, places.starts, partial(problem.fall, at)
    return tie_notes(cohort, curve, covariance, exact, baseline)


def _by_person(estimate: Estimate, owner: Indices, size: int) -> Estimate:
    """Add up the scores and the influences of each person's episodes."""
    response = estimate.response
    assert response is not None

    def scores() -> Floats:
        of_rows = estimate.scores()
        return by_owner(
            of_rows(np.arange(len(owner))) if callable(of_rows) else of_rows, owner, size
        )

    def influence(factors: Floats) -> tuple[Floats, float]:
        influences, variance = response.influence(factors)
        return by_owner(influences[None], owner, size)[0], variance

    return replace(estimate, scores=scores, response=replace(response, influence=influence))


def cox_refit(problem: PartialProblem, curve: CoxCurve, weight: Floats) -> Curve | None:
    """Return the maximum under other weights, if it is a firm one."""
    problem = problem.reweighted(weight)
    ascent = maximise(problem, curve.theta, tolerance=replicate_tolerance(len(weight)))
    if not (is_firm(ascent) and problem.events.any()):
        return None
    return replace(curve, theta=ascent.x, baselines=problem.baselines(problem.sums(ascent.x)))
