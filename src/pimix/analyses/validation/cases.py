"""Each person's chance of having been a case, in a cohort where status is only partly seen.

With M a person's risk curve, refitted in the new cohort, and onset known to lie in (L, R], the
chance of having been a case by t is ``q = (M(t) - M(L)) / (M(R) - M(L))``, clipped to 0 and 1. Each
group, or band of prediction, has a curve of its own shape, with the predictions as terms within it.

From a start s, a person counts by the chance f of being disease-free then. Someone who entered
later, at e, stands for a person like them at s, whose risk G and chance T of no event in (s, e] are
the curve's. So the chance of being a case is ``f G + T q``, where q is that of onset after s and e.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Flags, Floats, Indices
from pimix.analyses.groups.causes import CauseFitter
from pimix.analyses.groups.figures import AMPLE
from pimix.analyses.groups.fitter import GroupFitter
from pimix.analyses.groups.sparse import SparseEstimate
from pimix.data.cohort import Cohort, Covariates
from pimix.data.outcomes import Onsets
from pimix.data.screens import Histories
from pimix.fitting.causes import for_every_hazard
from pimix.formulas.matrix import INTERCEPT, Matrix
from pimix.inference.analysis import Analysis, Sample
from pimix.models.causes.cases import free_chances, onset_chances
from pimix.models.causes.curve import ANY_EVENT
from pimix.models.chances import Chances
from pimix.models.curve import Asked, Curve, Linearised
from pimix.models.estimate import Model
from pimix.models.windows import Windows

_CASES_EACH = 40
_MOST_BENDS = 4
_MOST_CURVES = 40


def _scaled(risk: Floats) -> Floats:
    """Return the complementary log-log, with 0 and 1 brought just beyond the other risks."""
    inner = risk[(risk > 0) & (risk < 1)]
    low = inner.min(initial=0.5) / 2
    high = (1 + inner.max(initial=0.5)) / 2
    return np.asarray(np.log(-np.log1p(-np.clip(risk, low, high))))


def _terms(predicted: Floats, case: Flags, most_bends: int) -> Matrix:
    """Return a broken line in the predicted risk, and a line in any predicted prevalence."""
    x = _scaled(predicted[0])
    bends = min(most_bends, int(case.sum()) // _CASES_EACH)
    knots = (
        np.quantile(x[case], np.arange(1, bends + 1) / (bends + 1), method="lower") if bends else ()
    )
    columns = [x, *(np.maximum(x - knot, 0.0) for knot in np.unique(knots))]
    if case.sum() >= _CASES_EACH and np.isfinite(predicted[1]).all():
        columns.append(_scaled(predicted[1]))
    kept = []
    basis = [np.full(len(x), len(x) ** -0.5)]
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
    gathered = 0.0
    for rows in sorted(groups, key=lambda rows: risk[rows].min()):
        pools[-1].append(rows)
        gathered += cases[rows].sum()
        if gathered >= needed:
            pools.append([])
            gathered = 0.0
    if len(pools) > 1:
        pools[-2].extend(pools.pop())
    return [np.sort(np.concatenate(pool)) for pool in pools]


def _refitted(sample: Sample, rows: Cohort, model: Model) -> Analysis:
    """Fit the sample's people with other terms."""
    with Workers(None) as workers:
        return sample.with_cohort(rows).analyse(model, workers)


class Status(NamedTuple):
    """Each person's chances of having been at risk at the start, and of then becoming a case."""

    at_risk: Chances
    case: Chances


Unobserved = Callable[[Indices, Floats, Floats], tuple[Linearised, Linearised]]
"""From some rows, their starts and their times, to the hazards of the disease and of any event."""


def _status(
    onsets: Onsets,
    by: Callable[[float | None, float], Chances],
    free_at: Callable[[float], Chances],
    unobserved: Unobserved,
    start: float | None,
    time: float,
) -> Status:
    """Put it together, given the chances of onset between two times, and of no event by one."""
    everyone = Chances(np.ones(len(onsets)))
    first = start or 0.0
    late = np.flatnonzero(onsets.origins() > first)
    if start is None and not len(late):
        return Status(everyone, by(None, time))
    free = free_at(first)
    case = by(first, time)
    if len(late):
        entry = np.minimum(onsets.origins()[late], time)
        risks = []
        for hazard, gradient in unobserved(late, np.full(len(late), first), entry):
            risk = np.bincount(late, -np.expm1(-hazard), len(onsets)).astype(float)
            risks.append(Chances(risk, ((late, gradient * np.exp(-hazard)),)))
        case = free * risks[0] + risks[1].complement() * case
    return Status(everyone, free.complement() + case) if start is None else Status(free, case)


def _of_one_event(
    onsets: Onsets,
    accuracy: Floats | None,
    hazard: Callable[[Indices, Floats], Linearised],
    start: float | None,
    time: float,
) -> Status:
    """Return the status under a cumulative hazard that includes the prevalence."""
    windows = Windows.of(onsets, accuracy)

    def between(rows: Indices, first: Floats, last: Floats) -> Linearised:
        before = hazard(rows, first)
        after = hazard(rows, last)
        return after[0] - before[0], after[1] - before[1]

    def from_entry(rows: Indices, times: Floats) -> Linearised:
        if onsets.entry is None:
            return hazard(rows, times)
        prevalent = hazard(rows, np.zeros(len(rows)))
        incident = between(rows, onsets.entry[rows], np.maximum(times, onsets.entry[rows]))
        return prevalent[0] + incident[0], prevalent[1] + incident[1]

    by = cache(partial(windows.case_chances, from_entry))
    return _status(
        onsets,
        lambda first, last: by(last) if first is None else by(last) - by(first),
        lambda first: by(first).complement(),
        lambda *stretches: (between(*stretches),) * 2,
        start,
        time,
    )


def _of_several(cohort: Cohort, curve: Curve, start: float | None, time: float) -> Status:
    def unobserved(rows: Indices, first: Floats, last: Floats) -> tuple[Linearised, Linearised]:
        asked = Asked(cohort.covariates.take(rows), last, first)
        return asked.hazard(curve), asked.hazard(curve.changed(partial(replace, event=ANY_EVENT)))

    by = partial(onset_chances, cohort, curve)
    return _status(cohort.onsets, by, partial(free_chances, cohort, curve), unobserved, start, time)


@dataclass(frozen=True)
class Cases:
    """Each row's chances of being `at_risk` and a `case`, and how the model's error carries on.

    `carried` takes some means' slopes in those two to each row's influence on the means.
    """

    at_risk: Floats
    case: Floats
    carried: Callable[[Floats, Floats], Floats]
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
        at_risk, case = np.empty((2, predicted.shape[1]))
        for rows, part in zip(pools, parts, strict=True):
            at_risk[rows] = part.at_risk
            case[rows] = part.case

        def carried(by_at_risk: Floats, by_case: Floats) -> Floats:
            influence = np.empty_like(by_case)
            for rows, part in zip(pools, parts, strict=True):
                influence[:, rows] = part.carried(by_at_risk[:, rows], by_case[:, rows])
            return influence

        return cls(at_risk, case, carried)

    @classmethod
    def _of_one(cls, fitter: GroupFitter, predicted: Floats, time: float, bends: int) -> Self:
        """Refit some people: by the fitter's model if they have ample cases, or its fallback."""
        assert fitter.fallback is not None
        simple = fitter.fallback.model
        sample = fitter.sample
        cohort = sample.selection.cohort
        right = cohort.onsets.right
        start = fitter.pooled.start

        def people_with(case: Flags) -> Covariates:
            matrix = _terms(predicted, case, bends)
            return Covariates(len(cohort), matrix, matrix if cohort.onsets.has_prevalence else None)

        people = people_with(right < np.inf)
        heads = np.ones(len(cohort)) if sample.is_weighted else cohort.weights()
        model = fitter.model if heads @ ((right > 0) & (right < np.inf)) >= AMPLE else simple
        if isinstance(fitter, CauseFitter):
            is_screened = isinstance(cohort.onsets, Histories)  # as in a table, with death
            if is_screened and fitter(np.arange(len(cohort))).is_fallback:
                model = simple
            straight = people_with(np.zeros(len(cohort), dtype=bool))
            return cls._of_causes(fitter.ended, [model, simple], [people, straight], start, time)
        rows = replace(cohort, covariates=people, prior=cohort.case_weight or 1.0)
        try:
            analysis = _refitted(sample, rows, model)
        except DataError:
            return cls._without_terms(fitter, time)
        curve = analysis.estimate.curve

        def hazard(rows: Indices, times: Floats) -> Linearised:
            return curve.hazard(people.take(rows), times)

        status = _of_one_event(cohort.onsets, curve.test_accuracy(), hazard, start, time)
        return cls._under(analysis, status)

    @classmethod
    def _under(cls, analysis: Analysis, status: Status) -> Self:
        """Take a model's chances."""
        scores = analysis.scores()(np.arange(len(status.case.value)))

        def carried(by_at_risk: Floats, by_case: Floats) -> Floats:
            gradient = np.zeros((len(by_case), len(scores)))
            gradient += status.at_risk.carried(by_at_risk) + status.case.carried(by_case)
            return gradient @ analysis.model_based @ scores

        return cls(status.at_risk.value, status.case.value, carried)

    @classmethod
    def _of_causes(
        cls,
        sample: Sample,
        bases: list[Model],
        choices: list[Covariates],
        start: float | None,
        time: float,
    ) -> Self:
        """Refit every hazard, by the first model that converges: with bends, or else without.

        A fit at the boundary still tells people apart, so it comes before one with no terms.
        """
        cohort = sample.selection.cohort
        fits = []
        for terms, base in product(choices, dict.fromkeys(bases)):
            with suppress(DataError):
                rows = replace(cohort, covariates=terms, prior=cohort.case_weight or 1.0)
                fits.append((rows, _refitted(sample, rows, for_every_hazard(base))))
                if fits[-1][1].estimate.converged:
                    break
        has_terms = bool(fits)
        if not has_terms:
            fits.append((cohort, _refitted(sample, cohort, for_every_hazard(bases[-1]))))
        rows, analysis = fits[-1]
        status = _of_several(rows, analysis.estimate.curve, start, time)
        return replace(cls._under(analysis, status), has_terms=has_terms)

    @classmethod
    def _without_terms(cls, fitter: GroupFitter, time: float) -> Self:
        curve = SparseEstimate.of(fitter.sample, fitter.pooled).curve

        def hazard(rows: Indices, times: Floats) -> Linearised:
            return curve.at_baseline + curve.incidence(times), np.zeros((0, len(times)))

        onsets = fitter.sample.selection.cohort.onsets
        status = _of_one_event(onsets, fitter.pooled.accuracy[0], hazard, fitter.pooled.start, time)
        return cls(status.at_risk.value, status.case.value, lambda _, x: 0 * x, has_terms=False)
