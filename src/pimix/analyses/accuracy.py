"""How well predicted risks agree with a cohort in which disease status is only partly seen.

With M a person's risk curve, refitted in the new cohort, and onset known to lie in (L, R], the
chance of having been a case by t is ``q = (M(t) - M(L)) / (M(R) - M(L))``, clipped to 0 and 1. Each
group, or band of prediction, has a curve of its own shape, with the predictions as terms within it.
Each measure is a smooth function of the chances, and its variance allows for those curves by the
delta method.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Flags, Floats, Indices
from pimix.analyses.causes import CauseFitter
from pimix.analyses.figures import AMPLE
from pimix.analyses.groups import GroupFitter
from pimix.analyses.sparse import SparseEstimate
from pimix.data.cohort import Cohort, Covariates
from pimix.formulas.matrix import INTERCEPT, Matrix
from pimix.models.causes.cases import case_chances
from pimix.models.causes.smooth import Hazards
from pimix.models.causes.smooth_curve import HazardsCurve
from pimix.models.curve import Model
from pimix.models.windows import Windows
from pimix.sampling.analysis import Analysis, Sample

MEASURES = ("observed", "expected", "observed_over_expected", "auc", "brier")
_CASES_EACH, _MOST_BENDS, _MOST_CURVES = 40, 4, 40


def _scaled(risk: Floats) -> Floats:
    """Return the complementary log-log, with 0 and 1 brought just beyond the other risks."""
    inner = risk[(risk > 0) & (risk < 1)]
    low, high = inner.min(initial=0.5) / 2, (1 + inner.max(initial=0.5)) / 2
    return np.asarray(np.log(-np.log1p(-np.clip(risk, low, high))))


def _terms(predicted: Floats, case: Flags, most_bends: int) -> Matrix:
    """Return a broken line in the predicted risk, and a line in any predicted prevalence."""
    x, bends = _scaled(predicted[0]), min(most_bends, int(case.sum()) // _CASES_EACH)
    knots = (
        np.quantile(x[case], np.arange(1, bends + 1) / (bends + 1), method="lower") if bends else ()
    )
    columns = [x, *(np.maximum(x - knot, 0.0) for knot in np.unique(knots))]
    if case.sum() >= _CASES_EACH and np.isfinite(predicted[1]).all():
        columns.append(_scaled(predicted[1]))
    kept, basis = [], [np.full(len(x), len(x) ** -0.5)]
    for column in columns:  # only those that add something
        rest = column - sum(unit * (unit @ column) for unit in basis)
        if rest.std() > 1e-3 * column.std() and np.ptp(column) > 1e-9:
            kept.append(column)
            basis.append(rest / np.linalg.norm(rest))
    return Matrix((INTERCEPT, *(f"x{j}" for j in range(len(kept)))), (None, *kept))


def _pooled(sample: Sample, risk: Floats, groups: Sequence[Indices]) -> list[Indices]:
    """Join groups that are neighbours in predicted risk, until each has the cases for a curve."""
    cohort = sample.selection.cohort
    heads = np.ones(len(cohort)) if sample.is_weighted else cohort.weights()
    cases = heads * ((cohort.onsets.right > 0) & (cohort.onsets.right < np.inf))
    needed = max(AMPLE, cases.sum() / _MOST_CURVES)
    pools: list[list[Indices]] = [[]]
    found = 0.0
    for rows in sorted(groups, key=lambda rows: risk[rows].min()):
        pools[-1].append(rows)
        found += cases[rows].sum()
        if found >= needed:
            pools.append([])
            found = 0.0
    if len(pools) > 1:
        pools[-2].extend(pools.pop())
    return [np.sort(np.concatenate(pool)) for pool in pools]


def _refitted(sample: Sample, rows: Cohort, model: Model) -> Analysis:
    """Fit the sample's people with other terms."""
    own = replace(sample, selection=replace(sample.selection, cohort=rows))
    with Workers(None) as workers:
        return own.analyse(model, workers)


@dataclass(frozen=True)
class Cases:
    """Each row's chance of having been a case, and how the model's error carries into a mean."""

    chance: Floats
    carried: Callable[[Floats], Floats]  # from a mean's slopes in the chances to each row's pull
    has_terms: bool = True  # or else the model could not take the predictions

    @classmethod
    def of(
        cls, fitter: GroupFitter, groups: Sequence[Indices], predicted: Floats, time: float
    ) -> Self:
        """Give each group its own curve, as far as its cases allow."""
        pools = _pooled(fitter.sample, predicted[0], groups)
        bends = _MOST_BENDS // len(pools)
        parts = []
        with suppress(DataError):  # one may have no competing event
            parts = [cls._of_one(fitter.among(x), predicted[:, x], time, bends) for x in pools]
        if len(parts) == 1:
            return parts[0]
        if not parts or not all(part.has_terms for part in parts):
            return cls._of_one(fitter, predicted, time, _MOST_BENDS)
        chance = np.empty(predicted.shape[1])
        for rows, part in zip(pools, parts, strict=True):
            chance[rows] = part.chance

        def carried(slopes: Floats) -> Floats:
            influence = np.empty_like(slopes)
            for rows, part in zip(pools, parts, strict=True):
                influence[:, rows] = part.carried(slopes[:, rows])
            return influence

        return cls(chance, carried)

    @classmethod
    def _of_one(cls, fitter: GroupFitter, predicted: Floats, time: float, bends: int) -> Self:
        """Refit some people: by the fitter's model if they have ample cases, or its fallback."""
        assert fitter.fallback is not None
        simple = fitter.fallback.model
        sample, cohort = fitter.sample, fitter.sample.selection.cohort
        right = cohort.onsets.right

        def people_with(case: Flags) -> Covariates:
            matrix = _terms(predicted, case, bends)
            return Covariates(len(cohort), matrix, matrix if cohort.onsets.has_prevalence else None)

        people = people_with(right < np.inf)
        heads = np.ones(len(cohort)) if sample.is_weighted else cohort.weights()
        is_ample = heads @ ((right > 0) & (right < np.inf)) >= AMPLE
        model = fitter.model if is_ample and fitter.can_take(np.arange(len(cohort))) else simple
        if isinstance(fitter, CauseFitter):
            straight = people_with(np.zeros(len(cohort), dtype=bool))
            return cls._of_causes(fitter.ended, [model, simple], [people, straight], time)
        rows = replace(cohort, covariates=people, prior=cohort.case_weight or 1.0)
        try:
            analysis = _refitted(sample, rows, model)
        except DataError:
            return cls._without_terms(fitter, time)
        curve = analysis.estimate.curve
        spans = Windows.of(cohort.onsets, getattr(curve, "accuracy", None))
        found = spans.case_chances(lambda own, at: curve.hazard(people.take(own), at), time)
        return cls._under(analysis, *found)

    @classmethod
    def _under(
        cls, analysis: Analysis, chance: Floats, doubtful: Indices, gradient: Floats
    ) -> Self:
        """Take a model's chances, with the gradients of those that are in doubt."""
        scores = analysis.scores()(np.arange(len(chance)))
        return cls(
            chance, lambda slopes: slopes[:, doubtful] @ gradient.T @ analysis.model_based @ scores
        )

    @classmethod
    def _of_causes(
        cls, sample: Sample, bases: list[Any], choices: list[Covariates], time: float
    ) -> Self:
        """Refit every hazard, by the first model that converges: with bends, or else without.

        A fit at the boundary still tells people apart, so it comes before one with no terms.
        """
        cohort, fits = sample.selection.cohort, []
        for terms, base in product(choices, dict.fromkeys(bases)):
            with suppress(DataError):
                rows = replace(cohort, covariates=terms)
                fits.append((rows, _refitted(sample, rows, Hazards(base))))
                if fits[-1][1].estimate.converged:
                    break
        rows, analysis = (
            fits[-1] if fits else (cohort, _refitted(sample, cohort, Hazards(bases[-1])))
        )
        assert isinstance(analysis.estimate.curve, HazardsCurve)
        found = cls._under(analysis, *case_chances(rows, analysis.estimate.curve, time))
        return replace(found, has_terms=bool(fits))

    @classmethod
    def _without_terms(cls, fitter: GroupFitter, time: float) -> Self:
        curve = SparseEstimate.of(fitter.sample, fitter.pooled).curve

        def hazard(rows: Indices, at: Floats) -> tuple[Floats, Floats]:
            return curve.at_baseline + curve.incidence(at), np.zeros((0, len(at)))

        spans = Windows.of(fitter.sample.selection.cohort.onsets, fitter.pooled.accuracy[0])
        return cls(spans.case_chances(hazard, time)[0], np.zeros_like, has_terms=False)


def _concordance(risk: Floats, q: Floats, share: Floats) -> tuple[float, Floats, Floats]:
    """Return the AUC, and what each row adds to it as a case and as a control."""
    rank = np.unique(risk, return_inverse=True)[1]
    cases, controls = (np.bincount(rank, share * x) for x in (q, 1 - q))
    below = ((np.cumsum(controls) - controls / 2) / controls.sum())[rank]
    above = (1 - (np.cumsum(cases) - cases / 2) / cases.sum())[rank]
    auc = float(share * q @ below / cases.sum())
    return auc, (below - auc) / cases.sum(), (above - auc) / controls.sum()


def measures(sample: Sample, risk: Floats, cases: Cases, level: float) -> Floats:
    """Return a row for each of `MEASURES`: its estimate, error, and two limits."""
    weight, q = sample.selection.cohort.weights(), cases.chance
    share, loss = weight / weight.sum(), q * (1 - risk) ** 2 + (1 - q) * risk**2
    observed, expected, brier = share @ q, share @ risk, share @ loss
    with np.errstate(all="ignore"):
        ratio, (auc, as_case, as_control) = observed / expected, _concordance(risk, q, share)
        direct = [q - observed, risk - expected, (q - ratio * risk) / expected]
        direct += [q * as_case + (1 - q) * as_control, loss - brier]
        slopes = [1 + 0 * q, 0 * q, (1 + 0 * q) / expected, as_case - as_control, 1 - 2 * risk]
        pulls = np.array(direct) / weight.sum() + cases.carried(np.array(slopes) * share)
        known = np.isfinite(pulls).all(axis=1)
        pulls[~known] = 0.0
        variance = sample.variance(pulls).diagonal()
        error = np.where(known, np.sqrt(np.maximum(variance, 0.0)), np.nan)
        estimate = np.array([observed, expected, ratio, auc, brier])
        arms = sample.reference(lambda rows: pulls[:, rows]).radius(level) * np.array([[-1], [1]])
        # The ratio's limits are on the log scale, and those of the shares on the logit.
        rest = np.where(np.array(MEASURES) == MEASURES[2], 1.0, 1 - estimate)
        odds = estimate / rest * np.exp(arms * error / (estimate * rest))
        limits = np.where(np.array(MEASURES) == MEASURES[2], odds, 1 / (1 + 1 / odds))
    return np.vstack([estimate, error, np.where(error == 0, estimate, limits)]).T
