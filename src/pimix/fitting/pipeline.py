"""The path that every fit takes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pimix._threads import Workers
from pimix._types import Data
from pimix.data.cohort import Covariates
from pimix.data.outcomes import Kind
from pimix.data.selection import Selection
from pimix.fitting.specification import Specification
from pimix.frames.columns import refuse
from pimix.inference.analysis import Analysis, Sample
from pimix.inference.bootstrap import RunOptions, replicates
from pimix.inference.recipe import Recipe
from pimix.inference.uncertainty import risk_uncertainty
from pimix.models.estimate import Model, innermost
from pimix.models.hazards.parametric import Parametric
from pimix.models.hazards.parametric_curve import AT_ZERO
from pimix.models.thin import early_time
from pimix.models.uncertainty import Uncertainty
from pimix.results.fit import Fit

Result = TypeVar("Result", bound=Fit)


def run(
    asked: Specification, data: Data, recipe: Recipe | None = None, covariates: Data | None = None
) -> Fit:
    """Return a plain `Fit` from `run_as`."""
    return run_as(Fit, asked, data, recipe, covariates)


def run_as(
    kind: type[Result],
    asked: Specification,
    data: Data,
    recipe: Recipe | None = None,
    covariates: Data | None = None,
) -> Result:
    """Fit what was asked for, or a variant `recipe` of it. Its warnings are not yet issued."""
    recipe = recipe or asked.recipe
    sample = recipe.prepare(recipe.table(data), spell_table=recipe.spell_table(covariates))
    recipe = asked.settled(recipe, sample.selection.cohort.onsets)
    refuse_onsets_at_zero(recipe, sample)
    model = recipe.model

    def for_risk(analysis: Analysis, uncertainty: Uncertainty) -> dict[str, Any]:
        of_risks = risk_uncertainty(model, analysis, uncertainty)
        of_risks = replace(of_risks, early=early_time(sample.selection.cohort))
        return {"_risk_uncertainty": of_risks, "_average": average(sample.selection)}

    result = partial(kind, model=asked.model, _recipe=recipe)
    return fitted(result, model, sample, asked.run_options, for_risk)


def fitted(
    result: Callable[..., Result],
    model: Model,
    sample: Sample,
    run_options: RunOptions,
    for_risk: Callable[[Analysis, Uncertainty], dict[str, Any]],
) -> Result:
    """Estimate any model under its design, and give `result` what was found."""
    with Workers(run_options.n_jobs) as workers:
        analysis = sample.analyse(model, workers)
        uncertainty = analysis.uncertainty()
        of_risks = for_risk(analysis, uncertainty)
        limits, about_limits = analysis.profile_limits(uncertainty)
    estimate = analysis.estimate
    selection = sample.selection
    notes = [*selection.notes, *sample.plan.notes(), *estimate.notes, *about_limits]
    notes += analysis.doubts(uncertainty)
    curves, about, warnings = (
        replicates(model, analysis, run_options) if run_options.bootstrap else ((), {}, [])
    )
    aic, bic = analysis.criteria(uncertainty)
    return result(
        log_likelihood=estimate.log_likelihood * analysis.unit,
        aic=aic,
        bic=bic,
        converged=estimate.converged,
        _curve=estimate.curve,
        _uncertainty=uncertainty,
        _formulas=selection.formulas,
        _counts=selection.counts,
        _diagnostics=estimate.diagnostics | about,
        _notes=(*notes, *warnings),
        _replicates=curves,
        _profile_limits=limits,
        **of_risks,
    )


def refuse_onsets_at_zero(recipe: Recipe, sample: Sample) -> None:
    """Name the rows that a parametric model refuses, while they still have their labels."""
    onsets = sample.selection.cohort.onsets
    if (
        isinstance(innermost(recipe.model), Parametric)
        and (exact := onsets.kind == Kind.EXACT.value).any()
    ):
        at_zero = exact & (onsets.right == 0)
        refuse(sample.used(sample.frame) if at_zero.any() else sample.frame, at_zero, *AT_ZERO)


def announced(fit: Result) -> Result:
    """Issue a fit's warnings."""
    for note in fit._notes:
        note.issue()
    return fit


def average(selection: Selection) -> Covariates:
    """Return the mean of every term, once for each baseline."""
    people = selection.cohort.covariates
    weight = selection.cohort.weight
    size = max(1, len(selection.formulas.stratum_labels))
    means = people.mean(weight).take(np.zeros(size, dtype=np.intp))
    return means if people.stratum is None else replace(means, stratum=np.arange(size))
