"""Where the many free jumps of a step baseline bias other estimates."""

import numpy as np

from pimix._errors import Note
from pimix.data.cohort import Cohort, histories_of
from pimix.data.episodes import Episodes
from pimix.models.curve import Curve
from pimix.models.step.likelihood import StepProblem, StepWork
from pimix.solvers.support import Position

_OF_SENSITIVITY = Note(
    "With unconfirmed screens, the many free jumps of a step baseline bias the estimated "
    "sensitivity. Use model='spline', or 'piecewise' with a few breaks."
)
_OF_CHANGES = Note(
    "Covariates or effects change between the visits of many people. A step baseline then "
    "exaggerates their coefficients, and its confidence limits cover too seldom. Use "
    "model='spline', or 'piecewise' with a few breaks."
)


def bias_notes(problem: StepProblem, curve: Curve, at: Position[StepWork]) -> list[Note]:
    """Warn of an estimated sensitivity, and of covariates that change within many windows."""
    cohort = problem.cohort
    test = curve.test()
    notes = []
    if test is not None and test.free[0] and len(at.jumps) > 12:
        notes += [_OF_SENSITIVITY] * histories_of(cohort).are_unconfirmed
    is_even = any(grid.is_even for grid in problem.layout.grids.values())
    if cohort.covariates.change and not is_even:
        some = cohort.take(np.arange(0, len(cohort), 1 + len(cohort) // 5_000))
        notes += [_OF_CHANGES] * (_share_with_changes(some) > 0.1)
    return notes


def _share_with_changes(cohort: Cohort) -> float:
    """Return the share of people with a window of onset whose covariates change within one."""
    starts, points = cohort.onsets.ragged()
    owner = np.repeat(np.arange(len(cohort)), np.diff(starts))
    times = np.maximum(points, cohort.onsets.origins()[owner])
    gaps = np.flatnonzero(
        (owner[1:] == owner[:-1]) & (times[:-1] < times[1:]) & (times[1:] < np.inf)
    )
    if not len(gaps):
        return 0.0
    episodes = Episodes.of(cohort.covariates, owner[gaps], times[gaps], times[gaps + 1])
    weight = cohort.weights()
    changed = np.unique(episodes.person[~episodes.is_first()])
    return float(weight[changed].sum() / weight[np.unique(owner[gaps])].sum())
