"""Each group's score for a shift of its curve, over a pooled spline.

The groups' terms b are added, at 0, to the pooled fit with the parameters a. With the score U and
the information I there, the efficient score is ``U_b - I_ba I_aa^-1 U_a``, and its variance is the
Schur complement ``I_bb - I_ba I_aa^-1 I_ab``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pimix._threads import Workers
from pimix._types import Floats, Indices
from pimix.data.cohort import Cohort, Covariates
from pimix.data.spells import Spells
from pimix.formulas.matrix import INTERCEPT, Matrix
from pimix.inference.analysis import Sample
from pimix.models.curve import Curve, Label
from pimix.models.engine.likelihood import likelihood_of
from pimix.models.estimate import Model
from pimix.models.hazards.spline_curve import SplineCurve
from pimix.models.predictors import Predictors
from pimix.models.screens.accuracy import ScreenedCurve
from pimix.solvers.newton import on_bounds


@dataclass(frozen=True)
class Scores:
    """The groups' totals, their information, and each row's residuals."""

    total: Floats
    information: Floats
    residuals: Callable[[], Floats]


def _matrix(columns: dict[str, Floats]) -> Matrix:
    return Matrix((INTERCEPT, *columns), (None, *columns.values()))


def _people(cohort: Cohort, group: Indices, start: float | None, is_tested: bool) -> Covariates:
    """Return the terms of the pooled fit or, if `is_tested`, with those of the groups' shifts."""
    onsets = cohort.onsets
    others = {f"group {j}": (group == j) * 1.0 for j in np.unique(group)[1:]}
    prevalence = others if is_tested or start is not None else {}
    incidence = others if is_tested else {}
    early = np.unique(group[onsets.origins() < np.minimum(start or 0.0, onsets.exits())])
    if len(early):  # everyone has a spell up to the start, and one after it
        is_late = np.tile([0.0, 1.0], len(cohort))
        prevalence = {name: np.repeat(x, 2) for name, x in prevalence.items()}
        incidence = {name: np.repeat(x, 2) * is_late for name, x in incidence.items()}
        incidence |= {f"early {j}": np.repeat(group == j, 2) * (1 - is_late) for j in early[1:]}
    size = len(cohort) * (2 if len(early) else 1)
    rows = Covariates(
        size, _matrix(incidence), _matrix(prevalence) if onsets.has_prevalence else None
    )
    if not len(early):
        return rows
    return rows.along(
        Spells(np.arange(0, size + 1, 2), np.tile([start or 0.0, np.inf], len(cohort)))
    )


def _widened(pooled: Curve, cohort: Cohort) -> tuple[Curve, SplineCurve]:
    """Return the pooled curve with a cohort's further terms at 0, and its spline alone."""
    spline = pooled.untested()
    assert isinstance(spline, SplineCurve)
    values = dict(zip(spline.labels(), spline.theta.tolist(), strict=True))
    spline = replace(spline, predictors=Predictors.of(cohort, Workers(), has_baseline=True))
    spline = spline.moved(np.array([values.get(label, 0.0) for label in spline.labels()]))
    test = pooled.test()
    return spline if test is None else ScreenedCurve.of(spline, *test), spline


def smooth_scores(
    model: Model, sample: Sample, group: Indices, size: int, start: float | None
) -> Scores:
    """Score a factor on each group's whole cumulative hazard or odds, or on those after `start`."""
    cohort = sample.selection.cohort
    first, *others = np.unique(group).tolist()
    if not others:
        return Scores(np.zeros(size), np.zeros((size, size)), lambda: np.zeros((size, len(group))))
    null = replace(
        cohort, covariates=_people(cohort, group, start, False), prior=cohort.case_weight or 1.0
    )
    pooled = sample.with_cohort(null).analyse(model, Workers()).estimate.curve
    wide = replace(cohort, covariates=_people(cohort, group, start, True))
    curve, spline = _widened(pooled, wide)
    likelihood = likelihood_of(curve, wide, Workers())
    _, score, information = likelihood(curve.theta)
    labels = curve.labels()
    spread = 1 / curve.reporting().diagonal()
    factors = {"incidence": 1.0}
    if start is None and cohort.onsets.has_prevalence:  # the slope of the log odds in log H
        prevalent = max(float(np.logaddexp(0.0, curve.theta[0])), 1e-12)
        factors["prevalence"] = 1.0 if spline.link == "odds" else prevalent / -np.expm1(-prevalent)
    shifts = np.zeros((len(labels), size))
    for j in others:
        for part, factor in factors.items():
            place = labels.index(Label(part, f"group {j}"))
            shifts[place, j] = factor * spread[place]
    shifts[:, first] = -shifts.sum(axis=1)  # a common shift is the baseline's
    known = set(pooled.labels())
    is_held = on_bounds(curve.theta, likelihood.bounds)
    free = np.flatnonzero(np.array([label in known for label in labels]) & ~is_held)
    inverse = np.linalg.pinv(information[np.ix_(free, free)], 1e-10, hermitian=True)
    shifts[free] -= inverse @ information[free] @ shifts

    def residuals() -> Floats:
        scores = likelihood.scores(curve.theta)
        return shifts.T @ (scores(np.arange(len(group))) if callable(scores) else scores)

    return Scores(shifts.T @ score, shifts.T @ information @ shifts, residuals)
