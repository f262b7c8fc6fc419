"""Groups of a cohort in which another cause, or death, can come before the disease.

A group with ample cases has the model of several hazards. Any other has the few-events estimate
that takes the rest as censoring, times the factor by which allowing for them changes a curve.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pimix._errors import DataError, listing
from pimix._threads import Workers
from pimix._types import Floats, Indices
from pimix.analyses.figures import GroupFit
from pimix.analyses.groups import GroupFitter
from pimix.analyses.shape import has_fixed_shape
from pimix.analyses.sparse import Pooled, SparseEstimate
from pimix.data.cohort import Cohort, Covariates
from pimix.data.outcomes import Kind, RightCensored
from pimix.fitting.causes import ending_of, precision_for_risk, recipe_of
from pimix.fitting.specification import REGRESSIONS, SMOOTH, Specification, require_model
from pimix.models.causes.smooth import Hazards, alone, endings_of, require_each
from pimix.models.curve import Curve, Model, Precision
from pimix.models.mixture.parametric import Parametric
from pimix.models.reference import normal_quantile
from pimix.models.screens.regression import ScreenedRegression
from pimix.sampling.analysis import Analysis, Sample
from pimix.sampling.bootstrap import Effort
from pimix.sampling.causes import CauseRecipe
from pimix.sampling.dispersion import case_weight
from pimix.sampling.recipe import Recipe

AUTO = "auto"
_MOST_PATHS = 25_000  # people in an illness-death spline, which takes 40 KB for each
_LENT = 40  # rows of each ending
_WEIBULL = Parametric("weibull")


def recipe_with(
    asked: Specification, cause: str | None, disease: object, death: RightCensored | None
) -> Recipe:
    """Return the recipe of an analysis by group, with any competing cause or death."""
    if cause is None and disease is not None:
        raise ValueError("disease is a label in the column that cause= names.")
    if cause is None and death is None:
        return asked.recipe
    if cause is not None and (death is not None or disease is None):
        raise ValueError(
            "cause goes with disease=, the label whose risk is wanted, not with death."
        )
    if asked.model not in SMOOTH:
        raise ValueError(
            f"With cause or death, the model is one of {listing(SMOOTH, 9)}. For a step estimate, "
            "use fit_competing with domain=."
        )
    if getattr(asked.outcome, "entry", None) is not None:
        raise ValueError("With cause or death, groups take no delayed entry. Use a fit with terms.")
    ending = ending_of(asked.outcome, death if cause is None else cause, disease)
    return recipe_of(replace(asked, is_regression=True), *ending)


def specified(arguments: Mapping[str, Any]) -> Specification:
    """Return what an analysis by group was asked for. The automatic model starts as a spline."""
    model = arguments["model"]
    require_model(model, (AUTO, *REGRESSIONS, "npmle"))
    return Specification.of(arguments, model="spline" if model == AUTO else model)


def fitter_of(
    recipe: Recipe, sample: Sample, effort: Effort, latest: float, is_auto: bool = False
) -> GroupFitter:
    """Return what fits the groups. Its sample holds the disease alone."""
    fitter = _fitter_of(recipe, sample, effort, latest)
    if not is_auto:
        return fitter
    model: Any = fitter.model
    is_screened = isinstance(model, ScreenedRegression)
    fallback = replace(fitter, model=replace(model, base=_WEIBULL) if is_screened else _WEIBULL)
    if isinstance(fallback, CauseFitter):
        fallback = replace(fallback, hazards=Hazards(_WEIBULL))
    return replace(fitter, fallback=fallback)


def _fitter_of(recipe: Recipe, sample: Sample, effort: Effort, latest: float) -> GroupFitter:
    if not isinstance(recipe, CauseRecipe):
        return GroupFitter.of(recipe.model, sample, effort, latest)
    assert isinstance(recipe.model, Hazards)
    cohort, own = sample.selection.cohort, endings_of(sample.selection.cohort)
    heads = None if sample.is_weighted else cohort.weight
    gone = own.counts(heads)
    if own.end is None:  # all other causes are one
        own = replace(own, names=(own.names[0], "others"), cause=np.minimum(own.cause, 1))
    require_each(cohort := replace(cohort, onsets=own))
    rows = alone(cohort, 0)
    if sample.is_weighted:
        rows = replace(rows, case_weight=case_weight(rows.weights(), own.cause == 0))
    counts = {k: n for k, n in sample.selection.counts.items() if k not in gone}
    selection = replace(sample.selection, cohort=rows, counts=counts | rows.onsets.counts(heads))
    plain, base = replace(sample, selection=selection), recipe.model.base
    quiet = replace(effort, seed=effort.entropy(), progress=False, n_jobs=1)
    whole = replace(sample, selection=replace(sample.selection, cohort=cohort))
    return CauseFitter(base, plain, quiet, None, Pooled(base, plain), latest, whole, recipe.model)


@dataclass(frozen=True)
class Discounted(SparseEstimate):
    """A few-events estimate, times the ratio of two `curves`, which rests on so many `events`."""

    curves: tuple[Curve, Curve]
    person: Covariates
    events: float

    def _ratio(self, time: Floats) -> Floats:
        """Return the factor. It may not leap where both curves are near 0, nor make risk fall."""
        grid, place = np.unique(
            np.append(time, np.linspace(0, self.curve.reference, 9)), return_inverse=True
        )
        people = self.person.take(np.zeros(len(grid), np.intp))
        allowed, censored = (-np.expm1(-x.hazard(people, grid)[0]) for x in self.curves)
        ratio = np.divide(allowed, censored, out=np.ones(len(grid)), where=allowed * censored > 0)
        ratio = np.minimum(ratio, 1.1 * max(ratio[place[-1]], 1.0))
        own = -np.expm1(-self.curve.at_baseline - self.curve.incidence(grid))
        np.divide(np.maximum.accumulate(own * ratio), own, out=ratio, where=own * ratio > 0)
        return np.asarray(ratio[place[: len(time)]])

    def hazards(self, time: Floats, level: float) -> Floats:
        """Return -log(1 - risk) and its two limits, which allow for the ratio's own error."""
        risks, ratio = -np.expm1(-super().hazards(time, level)), self._ratio(time)
        doubt = np.abs(np.log(ratio)) * min(normal_quantile(level) / np.sqrt(self.events), 1.0)
        arms = np.hypot(risks[1:] - risks[0], risks[1:] * np.expm1(doubt))
        risks[1:] = risks[0] + np.array([[-1], [1]]) * arms
        return np.asarray(-np.log1p(-np.clip(risks * ratio, 0.0, 1 - 1e-12)))


@dataclass(frozen=True)
class CauseFitter(GroupFitter):
    """`ended` has the rows of `sample` with every ending, and `hazards` is their model."""

    ended: Sample
    hazards: Hazards

    @property
    def has_step_estimate(self) -> bool:
        """Whether the NPMLE of one event estimates the same risk."""
        return False

    @property
    def _is_like_sparse(self) -> bool:
        return True

    @property
    def _own_model(self) -> Model:
        return self.hazards

    def among(self, rows: Indices) -> Self:
        """Return the fitter of some of the rows."""
        return replace(super().among(rows), ended=self.ended.part(rows))

    def can_take(self, rows: Indices) -> bool:
        """Say whether the model of so many rows fits in memory, or was asked for by name."""
        has_deaths = endings_of(self.ended.selection.cohort).end is not None
        return self.fallback is None or not has_deaths or len(rows) <= _MOST_PATHS

    def _with_any_model(self, group: GroupFit, rows: Indices) -> GroupFit:
        """With death, keep the fallback unless the data reject it.

        If all three hazards are flexible, a death between visits can hardly be told from an onset
        and then death, and the risk wanders.
        """
        if self.fallback is not None and endings_of(self.ended.selection.cohort).end is not None:
            weibull = self.fallback._with_any_model(group, rows)
            if not weibull.is_rejected:
                return replace(weibull, is_fallback=True)
        return super()._with_any_model(group, rows)

    def _rejects_shape(self, analysis: Analysis, rows: Indices) -> bool:
        """Test the disease's own hazard, with the other endings as censoring.

        As in an actuarial table, those that came between two visits are censored half at each.
        """
        if not has_fixed_shape(self.model):
            return False
        sample, endings = self.subset(rows), endings_of(analysis.sample.selection.cohort)
        cohort = sample.selection.cohort
        others = np.flatnonzero(endings.cause > 0)
        others = others[np.lexsort([x[others] for x in (endings.right, endings.left)])]
        left, kind = cohort.onsets.left.copy(), cohort.onsets.kind.copy()
        left[others[::2]] = endings.left[others[::2]]
        left[others[1::2]] = endings.right[others[1::2]]
        kind[others[left[others] == 0]] = Kind.FREE
        cohort = replace(cohort, onsets=replace(cohort.onsets, left=left, kind=kind))
        sample = replace(sample, selection=replace(sample.selection, cohort=cohort))
        return super()._rejects_shape(sample.analyse(self.model, Workers()), rows)

    def _analysis(self, rows: Indices) -> Analysis:
        return self.ended.part(rows).analyse(self.hazards, Workers())

    def _precision(self, analysis: Analysis) -> Precision:
        return precision_for_risk(self.model, analysis, analysis.precision())

    @cached_property
    def _lent(self) -> Cohort:
        """Half a case of each kind, and a person with each other ending, from all groups."""
        cohort = self.ended.selection.cohort
        onsets, rows, weights = endings_of(cohort), [], []
        kind = 2 * onsets.cause + (onsets.right == 0 if onsets.died is None else onsets.died)
        kind = np.where((onsets.cause == 0) & (onsets.right == 0), 4, kind)
        for code in np.unique(kind):
            members = np.flatnonzero(kind == code)
            members = members[np.lexsort([x[members] for x in onsets.keys()])]  # noqa: SIM118
            running = np.cumsum(cohort.weights()[members])
            shares = (np.arange(_LENT) + 0.5) / _LENT * running[-1]
            rows.append(members[np.searchsorted(running, shares)])
            weights.append(np.full(_LENT, (0.5 if code in (0, 1, 4) else 1.0) / _LENT))
        return replace(cohort.take(np.concatenate(rows)), weight=np.concatenate(weights))

    def _sparse(self, rows: Indices) -> SparseEstimate:
        """Work out the factor in the group, with a few people lent so that it always exists."""
        group, lent = self.ended.selection.cohort.take(rows), self._lent
        weight, own = group.weights(), endings_of(group)
        if self.ended.is_weighted:
            weight = weight * weight.sum() / (weight @ weight)
        both = replace(group, weight=weight).joined(lent)
        # A Weibull has no density at time 0, where such an event moves both curves alike.
        at_zero = (both.onsets.kind == Kind.EXACT.value) & (both.onsets.right == 0)
        both = replace(both.take(np.flatnonzero(~at_zero)), case_weight=0.0)
        try:
            fits = (
                Hazards(_WEIBULL).estimate(both, Workers()),
                _WEIBULL.estimate(alone(both, 0), Workers()),
            )
        except DataError as error:
            raise DataError(f"A group with few events cannot be estimated. {error}") from None
        events = 1 + float(weight @ (own.cause > 0 if own.died is None else own.died))
        plain: dict[str, Any] = vars(super()._sparse(rows))
        person = lent.covariates.take(np.arange(1))
        return Discounted(
            **plain, curves=(fits[0].curve, fits[1].curve), person=person, events=events
        )
