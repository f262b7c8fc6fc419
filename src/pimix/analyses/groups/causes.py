"""Groups of a cohort in which another cause, or death, can come before the disease.

A group with ample cases has the model of several hazards. Any other has the few-events estimate
that takes the rest as censoring, times the factor by which allowing for them changes a curve.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Floats, Indices
from pimix.analyses.groups.figures import GroupFit
from pimix.analyses.groups.fitter import GroupFitter
from pimix.analyses.groups.sparse import Pooled, SparseEstimate
from pimix.data.cohort import Cohort, Covariates
from pimix.data.competing import ScreensAndDeaths, competing_outcomes
from pimix.data.outcomes import Kind, RightCensored
from pimix.fitting.causes import ending_of, for_every_hazard, recipe_of
from pimix.fitting.specification import MODELS, SMOOTH, Specification, require_model
from pimix.inference.analysis import Analysis, Sample
from pimix.inference.causes import CauseRecipe
from pimix.inference.recipe import Recipe, screening_test
from pimix.models.causes.npmle import CauseNpmle
from pimix.models.causes.smooth import Hazards, require_each
from pimix.models.curve import Asked, Curve
from pimix.models.engine.starts import alone
from pimix.models.estimate import Model
from pimix.models.hazards.parametric import Parametric
from pimix.models.reference import normal_quantile
from pimix.models.screens.regression import ScreenedRegression
from pimix.sampling.dispersion import case_weight

AUTO = "auto"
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
    ending = ending_of(asked.outcome, death if cause is None else cause, disease)
    return replace(recipe_of(replace(asked, is_regression=True), *ending), pools_others=True)


def specified(arguments: Mapping[str, Any]) -> Specification:
    """Return what an analysis by group was asked for. The automatic model starts as a spline."""
    model = arguments["model"]
    require_model(model, (AUTO, *MODELS, "npmle"))
    return Specification.of(arguments, model="spline" if model == AUTO else model)


def checked_start(start: float | None, times: Floats) -> float | None:
    """Validate the time from which every group's risk runs."""
    if start is not None and not (isinstance(start, Real) and 0 <= start <= times.min()):
        raise DataError(f"start must be one number between 0 and every time, not {start!r}.")
    return None if start is None else float(start)


def fitter_of(
    asked: Specification,
    recipe: Recipe,
    sample: Sample,
    latest: float,
    start: float | None,
    is_auto: bool,
) -> GroupFitter:
    """Return what fits the groups. Its sample holds the disease alone."""
    if isinstance(recipe, CauseRecipe):
        fitter: GroupFitter = _of_several(asked, recipe, sample, latest, start)
    else:
        model = asked.settled(recipe, sample.selection.cohort.onsets).model
        fitter = GroupFitter.of(model, sample, asked.run_options, latest, start)
    if not is_auto:
        return fitter
    test = screening_test(fitter.model)
    weibull = _WEIBULL if test is None else ScreenedRegression(_WEIBULL, test)
    fallback = replace(fitter, model=weibull)
    if isinstance(fallback, CauseFitter):
        fallback = replace(fallback, hazards=for_every_hazard(weibull))
    return replace(fitter, fallback=fallback)


def _of_several(
    asked: Specification, recipe: CauseRecipe, sample: Sample, latest: float, start: float | None
) -> "CauseFitter":
    cohort = sample.selection.cohort
    outcomes = competing_outcomes(cohort)
    require_each(cohort)
    model = recipe.model
    if asked.model not in SMOOTH:
        model = CauseNpmle()
        if not outcomes.are_exact():
            raise DataError(
                "Between visits, the step estimate of competing causes converges too slowly to "
                "have confidence limits, which a table needs. Use the spline."
            )
    heads = None if sample.is_weighted else cohort.weight
    rows = alone(cohort, 0)
    if isinstance(outcomes, ScreensAndDeaths):
        rows = replace(rows, onsets=outcomes.without_deaths())
    if sample.is_weighted:
        rows = replace(rows, case_weight=case_weight(rows.weights(), outcomes.cause == 0))
    counts = sample.selection.counts
    counts = {k: n for k, n in counts.items() if not k.startswith(("events_", "died_"))}
    selection = replace(sample.selection, cohort=rows, counts=counts | rows.onsets.counts(heads))
    plain = replace(sample, selection=selection)
    base = replace(asked, is_regression=True).recipe.model
    options = asked.run_options
    quiet = replace(options, seed=options.entropy(), progress=False, n_jobs=1)
    return CauseFitter(base, plain, quiet, None, Pooled(base, plain, start), latest, sample, model)


@dataclass(frozen=True)
class Discounted(SparseEstimate):
    """A few-events estimate, times the ratio of two `curves`, which rests on so many `events`."""

    curves: tuple[Curve, Curve]
    person: Covariates
    events: float

    def _ratio(self, time: Floats) -> Floats:
        """Return the factor. It may not leap where both curves are near 0, nor make risk fall."""
        origin = self.curve.background.origin
        start = self.curve.background.start
        first = origin if start is None else start
        spanned = np.linspace(first, max(origin + self.curve.reference, first), 9)
        grid, place = np.unique(np.append(np.maximum(time, first), spanned), return_inverse=True)
        people = self.person.take(np.zeros(len(grid), np.intp))
        asked = Asked(people, grid, np.full(len(grid), first), "total" if start is None else "free")
        allowed, censored = (-np.expm1(-asked.hazard(curve)[0]) for curve in self.curves)
        ratio = np.divide(allowed, censored, out=np.ones(len(grid)), where=allowed * censored > 0)
        ratio = np.minimum(ratio, 1.1 * max(ratio[place[-1]], 1.0))
        risk = -np.expm1(-self.curve.parts(grid).sum(axis=0))
        np.divide(np.maximum.accumulate(risk * ratio), risk, out=ratio, where=risk * ratio > 0)
        return np.asarray(ratio[place[: len(time)]])

    def hazards(self, time: Floats, level: float) -> Floats:
        """Return -log(1 - risk) and its two limits, which allow for the ratio's own error."""
        risks = -np.expm1(-super().hazards(time, level))
        ratio = self._ratio(time)
        doubt = np.abs(np.log(ratio)) * min(normal_quantile(level) / np.sqrt(self.events), 1.0)
        half_widths = np.hypot(risks[1:] - risks[0], risks[1:] * np.expm1(doubt))
        risks[1:] = risks[0] + np.array([[-1], [1]]) * half_widths
        return np.asarray(-np.log1p(-np.clip(risks * ratio, 0.0, 1 - 1e-12)))


@dataclass(frozen=True)
class CauseFitter(GroupFitter):
    """`ended` has the rows of `sample` with every ending, and `hazards` is their model."""

    ended: Sample
    hazards: Model

    @property
    def has_step_estimate(self) -> bool:
        """Whether the NPMLE of one event estimates the same risk."""
        return False

    @property
    def _is_like_sparse(self) -> bool:
        return True

    @property
    def _whole_model(self) -> Model:
        return self.hazards

    def among(self, rows: Indices) -> Self:
        """Return the fitter of some of the rows."""
        return replace(super().among(rows), ended=self.ended.part(rows))

    def _with_any_model(self, group: GroupFit, rows: Indices) -> GroupFit:
        """With death, keep the fallback unless the data reject it.

        If all three hazards are flexible, a death between visits can hardly be told from an onset
        and then death, and the risk wanders.
        """
        if (
            self.fallback is not None
            and competing_outcomes(self.ended.selection.cohort).end is not None
        ):
            weibull = self.fallback._with_any_model(group, rows)
            if not weibull.is_rejected:
                return replace(weibull, is_fallback=True)
        return super()._with_any_model(group, rows)

    def _as_modelled(self, rows: Indices) -> Sample:
        return self.ended.part(rows)

    def _analysis(self, rows: Indices) -> Analysis:
        return self._as_modelled(rows).analyse(self.hazards, Workers())

    @cached_property
    def _as_true(self) -> Cohort:
        """The cohort, with any screens taken as true."""
        cohort = self.ended.selection.cohort
        if isinstance(cohort.onsets, ScreensAndDeaths):
            return replace(cohort, onsets=cohort.onsets.without_screens())
        return cohort

    @cached_property
    def _lent(self) -> Cohort:
        """Half a case of each kind, and a person with each other ending, from all groups."""
        cohort = self._as_true
        onsets = competing_outcomes(cohort)
        rows = []
        weights = []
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
        group = self._as_true.take(rows)
        lent = self._lent
        weight = group.weights()
        outcomes = competing_outcomes(group)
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
        events = 1 + float(
            weight @ (outcomes.cause > 0 if outcomes.died is None else outcomes.died)
        )
        plain: dict[str, Any] = vars(super()._sparse(rows))
        person = lent.covariates.take(np.arange(1))
        return Discounted(
            **plain, curves=(fits[0].curve, fits[1].curve), person=person, events=events
        )
