"""Fitting onset where something else can happen first."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pimix._errors import DataError
from pimix._types import Data, Progress
from pimix.data.endings import MOST_CAUSES, label_of
from pimix.data.outcomes import Intervals, Kind, RightCensored
from pimix.data.screens import Screens
from pimix.data.selection import Outcome
from pimix.fitting.pipeline import announced, average, fitted, refuse_onsets_at_zero
from pimix.fitting.specification import REGRESSIONS, SMOOTH, Specification, require_model
from pimix.models.causes.npmle import CauseNpmle
from pimix.models.causes.smooth import Hazards, endings_of
from pimix.models.causes.steps import StepHazards
from pimix.models.curve import Model, Precision
from pimix.models.mixture.spline import Knots
from pimix.models.thin import early_time
from pimix.results.causes import CausesFit
from pimix.sampling.analysis import Analysis
from pimix.sampling.bootstrap import Seed
from pimix.sampling.causes import CauseRecipe
from pimix.sampling.limits import thin_of
from pimix.sampling.recipe import Design

Ending = str | RightCensored
_NO_DEATH = "death must be a declaration such as pimix.RightCensored('end', 'died')."


def fit_competing(
    data: Data,
    outcome: Intervals | RightCensored,
    cause: str,
    formula: str | Mapping[Any, str] = "1",
    *,
    disease: object = None,
    prevalence: str | None = None,
    model: str = "weibull",
    design: Design | None = None,
    knots: Knots = "auto",
    breaks: Sequence[float] | None = None,
    domain: str | None = None,
    bootstrap: int = 0,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> CausesFit:
    """Fit the hazards of several causes, of which each person has at most the first.

    ``risk(..., event=label)`` of the result is a cause's cumulative incidence. If the other cause
    is death and onset is seen only at visits, use `fit_illness_death`.

    Parameters
    ----------
    data
        As in `fit`.
    outcome
        The time of the first event of any cause: `Intervals` or `RightCensored`.
    cause
        The column of labels. It is read where a row has an event.
    formula
        The terms of every hazard, or a mapping with those of each label.
    disease
        The label of the one cause that may be prevalent. It is the default `event`.
    prevalence
        The terms for prevalence. By default, those of the disease.
    model
        A parametric family, ``"spline"`` or ``"piecewise"``; ``"semiparametric"`` for exact times;
        or ``"npmle"`` with no terms.
    design, knots, breaks, domain, bootstrap, seed, n_jobs, progress
        As in `fit`.

    Examples
    --------
    >>> rows = {"time": [1, 2, 3, 4], "ended": [1, 1, 0, 1], "why": ["ill", "died", None, "ill"]}
    >>> fit = pimix.fit_competing(rows, pimix.RightCensored("time", "ended"), "why", model="npmle")
    >>> fit.risk([1, 4], event="ill")["risk"].round(2).tolist()
    [0.25, 0.75]
    """
    require_model(model, (*REGRESSIONS, "npmle"))
    if not isinstance(cause, str):
        raise TypeError(f"cause is the name of a column, not {type(cause).__name__}.")
    return _fit(locals(), *ending_of(outcome, cause, disease))


def fit_illness_death(
    data: Data,
    outcome: Intervals | RightCensored,
    death: RightCensored,
    formula: str | Mapping[str, str] = "1",
    *,
    prevalence: str | None = None,
    model: str = "weibull",
    design: Design | None = None,
    knots: Knots = "auto",
    breaks: Sequence[float] | None = None,
    domain: str | None = None,
    bootstrap: int = 0,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> CausesFit:
    """Fit onset that is seen only at visits, with death at its exact time.

    Someone last seen well may have fallen ill before dying. The hazards are ``incidence``,
    ``death`` while disease-free, and ``death_after``, all on the outcome's scale of time.
    ``risk(..., event="disease")`` is the chance of onset before death, and ``event="death"`` that
    of death, with or without the disease.

    Parameters
    ----------
    data
        As in `fit`.
    outcome
        What was seen of the disease.
    death
        The end of follow-up for death, and whether the person died then. It runs on after a
        diagnosis.
    formula
        The terms of every hazard, or a mapping with those of each of the three.
    prevalence
        The terms for prevalence. By default, those of incidence.
    model
        A parametric family, ``"spline"`` or ``"piecewise"``.
    design, knots, breaks, domain, bootstrap, seed, n_jobs, progress
        As in `fit`.

    Examples
    --------
    >>> rows = {"L": [1, 2, 0, 3, 1], "R": [2, None, 1, None, None], "end": [4, 3, 5, 6, 2]}
    >>> rows["died"] = [1, 1, 0, 0, 1]
    >>> outcomes = pimix.Intervals("L", "R"), pimix.RightCensored("end", "died")
    >>> fit = pimix.fit_illness_death(rows, *outcomes, model="exponential")
    >>> list(fit.coefficients.index.get_level_values("part"))
    ['incidence', 'death', 'death_after']
    """
    require_model(model, SMOOTH)
    if isinstance(death, str):
        raise TypeError(_NO_DEATH)
    return _fit(locals(), *ending_of(outcome, death, None))


def ending_of(outcome: Outcome, ending: object, disease: object) -> tuple[Ending, str | None]:
    """Check a column of causes, or an outcome of death, and return it with the disease's name."""
    if isinstance(outcome, Screens):
        raise ValueError(
            "Screens does not go with several hazards, whose likelihood takes each result as true. "
            "Use Intervals."
        )
    if isinstance(ending, str):
        if disease is None and getattr(outcome, "prevalent", None) is not None:
            raise ValueError("With a prevalent column, say which cause it is of: disease=.")
        return ending, None if disease is None else label_of(disease)
    if not isinstance(ending, RightCensored):
        raise TypeError(_NO_DEATH)
    if ending.entry not in (None, getattr(outcome, "entry", None)):
        raise ValueError(f"A person enters once: give the outcome entry={ending.entry!r} too.")
    return ending, "disease"


def recipe_of(
    asked: Specification,
    ending: Ending,
    disease: str | None,
    formulas: dict[str, str] | None = None,
) -> CauseRecipe:
    """Return the recipe in which every hazard has the model that was asked for."""
    plain: Any = asked.recipe
    steps: dict[str, Any] = {"npmle": CauseNpmle(), "semiparametric": StepHazards(False)}
    model = steps.get(asked.model) or Hazards(plain.model)
    return CauseRecipe(model, plain.variables, plain.design, None, ending, disease, formulas)


def precision_for_risk(base: Model, analysis: Analysis, precision: Precision) -> Precision:
    """Return the precision behind Wald limits, in which weights on their bound can rise."""
    curve, loose = analysis.estimate.curve, analysis.for_risk()
    weights = np.array([label.link == "weight" for label in curve.labels()], dtype=bool)
    return replace(
        precision if loose is analysis else loose.precision(),
        room=np.where(weights, curve.theta, np.inf) if weights.any() else None,
        thin=thin_of(base, analysis.sample.selection.cohort),
    )


def _fit(arguments: dict[str, Any], ending: Ending, disease: str | None) -> CausesFit:
    """Fit several hazards, given the arguments of a public function."""
    formula, formulas = arguments["formula"], None
    if not isinstance(formula, str):
        formulas = {label_of(name): terms for name, terms in formula.items()}
        formula = " + ".join(f"({terms})" for terms in dict.fromkeys(formulas.values())) or "1"
    asked = Specification.of(arguments, formula=formula, is_regression=True)
    plain, recipe = asked.recipe, recipe_of(asked, ending, disease, formulas)
    if asked.model == "npmle" and plain.variables.covariates():
        raise ValueError("The nonparametric estimate takes no terms. For a group, use domain=.")
    sample = recipe.prepare(recipe.table(arguments["data"]))
    cohort = sample.selection.cohort
    if (count := len(endings_of(cohort).names)) > MOST_CAUSES:
        raise DataError(
            f"Column {ending!r} has {count:,} causes, and the limit is {MOST_CAUSES}. Give the "
            "rare ones one label, such as 'other'."
        )
    refuse_onsets_at_zero(plain, sample)
    if asked.model == "semiparametric" and (
        cohort.onsets.has_prevalence
        or cohort.onsets.totals(None)[[Kind.FIRST, Kind.INTERVAL]].any()
    ):
        raise DataError(
            "Cox's model of competing causes needs exact times and no prevalence. For intervals, "
            "model='spline' has the same hazard ratios over a smooth baseline."
        )

    def for_risk(analysis: Analysis, precision: Precision) -> dict[str, Any]:
        precision = precision_for_risk(plain.model, analysis, precision)
        precision = replace(precision, early=early_time(cohort))
        return {"_risk_precision": precision, "_average": average(sample.selection)}

    result = partial(CausesFit, model=asked.model, _recipe=recipe)
    return announced(fitted(result, recipe.model, sample, asked.effort, for_risk))
