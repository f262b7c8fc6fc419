"""Fitting onset where something else can happen first."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pimix._types import Data, Progress
from pimix.data.competing import label_of
from pimix.data.outcomes import Intervals, RightCensored
from pimix.data.screens import Screens
from pimix.data.selection import Outcome
from pimix.fitting.pipeline import announced, run_as
from pimix.fitting.specification import (
    MECHANISMS,
    REGRESSIONS,
    SMOOTH,
    Specification,
    require_model,
)
from pimix.inference.bootstrap import Seed
from pimix.inference.causes import CauseRecipe
from pimix.models.causes.npmle import CauseNpmle
from pimix.models.causes.smooth import Hazards
from pimix.models.causes.steps import StepHazards
from pimix.models.estimate import Model
from pimix.models.hazards.spline import Knots
from pimix.models.screens.regression import ScreenedRegression
from pimix.results.causes import CausesFit
from pimix.sampling.designs import Design
from pimix.sampling.partition import Columns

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
    baseline_strata: Columns | None = None,
    link: str = "hazards",
    scale: str | None = None,
    varying: str | None = None,
    id: str | None = None,
    covariates: Data | None = None,
    prior: str | None = None,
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
    baseline_strata, link, scale, varying, id, covariates, prior
        As in `fit`, for every hazard.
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
    outcome: Outcome,
    death: RightCensored,
    formula: str | Mapping[str, str] = "1",
    *,
    prevalence: str | None = None,
    model: str = "weibull",
    design: Design | None = None,
    knots: Knots = "auto",
    breaks: Sequence[float] | None = None,
    sensitivity: float | None = None,
    specificity: float | None = None,
    baseline_strata: Columns | None = None,
    link: str = "hazards",
    scale: str | None = None,
    varying: str | None = None,
    id: str | None = None,
    covariates: Data | None = None,
    prior: str | None = None,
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
        What was seen of the disease: `Intervals`, `RightCensored` or `Screens`.
    death
        The end of follow-up for death, and whether the person died then. It runs on after a
        diagnosis.
    formula
        The terms of every hazard, or a mapping with those of each of the three.
    prevalence
        The terms for prevalence. By default, those of incidence.
    model
        A parametric family, ``"spline"`` or ``"piecewise"``.
    sensitivity, specificity
        As in `fit`, for `Screens`.
    baseline_strata, link, scale, varying, id, covariates, prior
        As in `fit`, for every hazard. The `covariates` must reach the end of follow-up for death.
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
    if isinstance(ending, str):
        if isinstance(outcome, Screens):
            raise ValueError(
                "Screens does not go with a cause: a disease that the screens missed may have come "
                "first, so which cause did is not known. Give the other event as death, to "
                "fit_illness_death or to the table."
            )
        if disease is None and isinstance(outcome, Intervals) and outcome.prevalent is not None:
            raise ValueError("With a prevalent column, say which cause it is of: disease=.")
        return ending, None if disease is None else label_of(disease)
    if not isinstance(ending, RightCensored):
        raise TypeError(_NO_DEATH)
    if ending.entry not in (None, outcome.entry):
        raise ValueError(f"A person enters once: give the outcome entry={ending.entry!r} too.")
    return ending, "disease"


def for_every_hazard(model: Any) -> Model:
    """Return the model in which each of several hazards is like one's, behind the same test."""
    if isinstance(model, ScreenedRegression):
        return replace(model, base=Hazards(model.base))
    return Hazards(model)


def recipe_of(
    asked: Specification,
    ending: Ending,
    disease: str | None,
    formulas: dict[str, str] | None = None,
) -> CauseRecipe:
    """Return the recipe in which every hazard has the model that was asked for."""
    plain = asked.recipe
    is_step = asked.model in ("npmle", "semiparametric")
    if asked.model in MECHANISMS:
        raise ValueError(
            f"The {asked.model} model is of one disease, and not of other causes or of death. "
            "Use the spline."
        )
    if isinstance(ending, RightCensored) and is_step:
        raise ValueError(
            "With death, the model must be smooth: an unseen onset cannot be told from a death "
            "while well if both hazards may jump anywhere."
        )
    if isinstance(ending, RightCensored) and plain.variables.id is not None:
        raise ValueError("With death, a person has one row. Give what changes as covariates=.")
    if is_step and asked.link == "odds":
        raise ValueError(
            "Causes have separate partial likelihoods under proportional hazards only. For "
            "link='odds', use the spline."
        )
    model = CauseNpmle() if asked.model == "npmle" else StepHazards(is_product=False)
    chosen = model if is_step else for_every_hazard(plain.model)
    return CauseRecipe(
        chosen, plain.variables, plain.design, plain.prior, ending, disease, formulas
    )


def _fit(arguments: dict[str, Any], ending: Ending, disease: str | None) -> CausesFit:
    """Fit several hazards, given the arguments of a public function."""
    formula = arguments["formula"]
    covariates = arguments["covariates"]
    formulas = None
    if not isinstance(formula, str):
        formulas = {label_of(name): terms for name, terms in formula.items()}
        formula = " + ".join(f"({terms})" for terms in dict.fromkeys(formulas.values())) or "1"
    asked = Specification.of(
        arguments, formula=formula, has_spells=covariates is not None, is_regression=True
    )
    recipe = recipe_of(asked, ending, disease, formulas)
    if asked.model == "npmle" and recipe.variables.covariates():
        raise ValueError("The nonparametric estimate takes no terms. For a group, use domain=.")
    return announced(run_as(CausesFit, asked, arguments["data"], recipe, covariates))
