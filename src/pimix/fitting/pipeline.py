"""The path that every fit takes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pimix._errors import collected
from pimix._threads import Workers
from pimix._types import Data
from pimix.data.cohort import Covariates
from pimix.data.outcomes import Kind
from pimix.data.selection import Selection
from pimix.fitting.specification import Specification
from pimix.frames.columns import refuse
from pimix.models.curve import Model, Precision
from pimix.models.mixture.parametric import AT_ZERO, Parametric
from pimix.models.thin import early_time
from pimix.results.fit import Fit
from pimix.sampling.analysis import Analysis, Sample
from pimix.sampling.bootstrap import Effort, replicates
from pimix.sampling.limits import risk_precision
from pimix.sampling.recipe import Recipe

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
    """Fit one event's model, or a variant `recipe` of it. Its warnings are not yet issued."""
    recipe = recipe or asked.recipe
    table, spans = recipe.table(data), recipe.spans(covariates)
    sample, unsettled = recipe.prepare(table, spans=spans), recipe.variables
    recipe = asked.settled(recipe, sample.selection.cohort.onsets)
    if recipe.variables != unsettled:
        with collected():
            sample = recipe.prepare(table, spans=spans)
    refuse_onsets_at_zero(recipe, sample)

    def for_risk(analysis: Analysis, precision: Precision) -> dict[str, Any]:
        risks = risk_precision(recipe.model, analysis, precision)
        risks = replace(risks, early=early_time(sample.selection.cohort))
        return {"_risk_precision": risks, "_average": average(sample.selection)}

    return fitted(
        partial(kind, model=asked.model, _recipe=recipe),
        recipe.model,
        sample,
        asked.effort,
        for_risk,
    )


def fitted(
    result: Callable[..., Result],
    model: Model,
    sample: Sample,
    effort: Effort,
    for_risk: Callable[[Analysis, Precision], dict[str, Any]],
) -> Result:
    """Estimate any model under its design, and give `result` what was found."""
    with Workers(effort.n_jobs) as workers:
        analysis = sample.analyse(model, workers)
        precision = analysis.precision()
        own = for_risk(analysis, precision)
        limits, about_limits = analysis.profile_limits(precision)
    estimate, selection = analysis.estimate, sample.selection
    notes = [*selection.notes, *sample.plan.notes(), *estimate.notes, *about_limits]
    notes += analysis.doubts(precision)
    curves, about, warnings = (
        replicates(model, analysis, effort) if effort.bootstrap else ((), {}, [])
    )
    aic, bic = analysis.criteria(precision)
    return result(
        log_likelihood=estimate.log_likelihood * analysis.unit,
        aic=aic,
        bic=bic,
        converged=estimate.converged,
        _curve=estimate.curve,
        _precision=precision,
        _formulas=selection.formulas,
        _counts=selection.counts,
        _diagnostics=estimate.diagnostics | about,
        _notes=(*notes, *warnings),
        _replicates=curves,
        _profile_limits=limits,
        **own,
    )


def refuse_onsets_at_zero(recipe: Recipe, sample: Sample) -> None:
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


def average(selection: Selection) -> Covariates:
    """Return the mean of every term, once for each baseline."""
    people, weight = selection.cohort.covariates, selection.cohort.weight
    size = max(1, len(selection.formulas.stratum_labels))
    means = people.mean(weight).take(np.zeros(size, dtype=np.intp))
    return means if people.stratum is None else replace(means, stratum=np.arange(size))
