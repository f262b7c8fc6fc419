"""The path that every fit takes."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from pimix._threads import Workers
from pimix.data.cohort import Covariates
from pimix.data.outcomes import Kind
from pimix.data.selection import Selection
from pimix.frames.columns import refuse
from pimix.models.curve import Curve
from pimix.models.mixture.parametric import AT_ZERO, Parametric
from pimix.results.fit import Fit
from pimix.sampling.analysis import Sample
from pimix.sampling.bootstrap import Effort, replicates
from pimix.sampling.limits import risk_precision
from pimix.sampling.recipe import Recipe

Result = TypeVar("Result", bound=Fit)


def run(name: str, recipe: Recipe, frame: pd.DataFrame, effort: Effort) -> Fit:
    """Return a plain `Fit` from `run_as`."""
    return run_as(Fit, name, recipe, frame, effort)


def run_as(
    kind: type[Result], name: str, recipe: Recipe, frame: pd.DataFrame, effort: Effort
) -> Result:
    """Fit a recipe to a table. The fit's warnings are in it, not yet issued."""
    with Workers(effort.n_jobs) as workers:
        sample = recipe.prepare(frame)
        _refuse_onsets_at_zero(recipe, sample)
        analysis = sample.analyse(recipe.model, workers)
        precision = analysis.precision()
        for_risk = risk_precision(recipe.model, analysis, precision)
        limits, about_limits = analysis.profile_limits(precision)
    estimate, selection = analysis.estimate, sample.selection
    notes = [*selection.notes, *sample.plan.notes(), *estimate.notes, *about_limits]
    notes += analysis.doubts(precision)
    diagnostics = estimate.diagnostics
    curves: tuple[Curve, ...] = ()
    if effort.bootstrap:
        curves, about, warnings = replicates(recipe.model, analysis, effort)
        diagnostics, notes = diagnostics | about, notes + warnings
    aic, bic = analysis.criteria(precision)
    return kind(
        name,
        estimate.log_likelihood * analysis.unit,
        aic,
        bic,
        estimate.converged,
        estimate.curve,
        precision,
        for_risk,
        selection.formulas,
        recipe,
        _average(selection),
        selection.counts,
        diagnostics,
        tuple(notes),
        curves,
        limits,
    )


def _refuse_onsets_at_zero(recipe: Recipe, sample: Sample) -> None:
    """Name the rows that a parametric model refuses, while they still have their labels."""
    onsets = sample.selection.cohort.onsets
    if isinstance(recipe.model, Parametric) and (exact := onsets.kind == Kind.EXACT.value).any():
        at_zero = exact & (onsets.right == 0)
        refuse(sample.used(sample.frame) if at_zero.any() else sample.frame, at_zero, *AT_ZERO)


def announced(fit: Result) -> Result:
    """Issue a fit's warnings."""
    for note in fit._notes:
        note.issue()
    return fit


def _average(selection: Selection) -> Covariates:
    people, weight = selection.cohort.covariates, selection.cohort.weight
    size = max(1, len(selection.formulas.stratum_labels))
    means = people.mean(weight).take(np.zeros(size, dtype=np.intp))
    return means if people.stratum is None else replace(means, stratum=np.arange(size))
