"""Where support reduction starts, for a regression on a step baseline."""

import numpy as np

from pimix._types import Floats
from pimix.data.outcomes import Kind
from pimix.models.crude import crude_rates
from pimix.models.identification import require_finite
from pimix.models.predictors import mean_offset
from pimix.models.step.baselines import CoxCurve
from pimix.models.step.likelihood import StepProblem, StepWork
from pimix.solvers.support import Position


def resumed(problem: StepProblem, near: CoxCurve, logits: Floats) -> Position[StepWork] | None:
    """Return a curve's own position, if all its jumps are candidates and no row is ruled out."""
    layout = problem.layout
    if set(near.baselines) != set(layout.grids):
        return None
    support = []
    jumps = []
    for (code, grid), first in zip(layout.grids.items(), layout.starts, strict=False):
        steps = near.baselines[code]
        is_finite = np.isfinite(steps.jump)
        times = steps.right[is_finite]
        places = np.searchsorted(grid.candidates.right, times)
        if not np.array_equal(np.append(grid.candidates.right, np.inf)[places], times):
            return None
        support.append(first + places)
        jumps.append(steps.jump[is_finite])
    coefficients = np.append(near.theta, logits)
    at = problem.evaluate(np.concatenate(support), np.concatenate(jumps), coefficients)
    return at if np.isfinite(at.value) else None


def first_position(problem: StepProblem, near: CoxCurve, logits: Floats) -> Position[StepWork]:
    """Return a position near a curve, or else one from an evenly rising baseline."""
    layout = problem.layout
    cohort = problem.cohort
    support = layout.first_support()
    totals = cohort.onsets.totals(cohort.weight)
    log_odds, risk = crude_rates(totals, 0.5, 1.0)
    in_stratum = np.diff(layout.starts)[np.searchsorted(layout.starts, support, "right") - 1]
    even = 2 * risk * np.minimum(np.diff(support, prepend=-1) / in_stratum, 1.0)
    even /= np.exp(mean_offset(cohort.covariates.incidence))
    smooth = layout.smoothed(near.baselines, support)
    jumps = even if smooth is None else 0.98 * smooth + 0.02 * even
    at = problem.evaluate(support, jumps, np.append(near.theta, logits))
    if not np.isfinite(at.value):  # the curve ran so far towards a boundary that it rules rows out
        smooth = None
        flat = problem.predictors.flat_start(log_odds, cohort.covariates)
        at = problem.evaluate(support, even, np.append(flat, logits))
    require_finite(at.value)
    steps = int(smooth is None or totals[Kind.EXACT] > 0)
    if not problem.is_nearly_plain:  # they are damped
        steps = 4 if smooth is None else 1
    for _ in range(steps):
        stepped = problem.evaluate(support, problem.em_step(at), at.coefficients)
        at = stepped if stepped.value > at.value else at
    return at
