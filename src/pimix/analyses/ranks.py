"""Each group's score for a shift of its curve, at the pooled nonparametric estimate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pimix._threads import Workers
from pimix._types import Codes, Floats, Indices
from pimix.data.outcomes import Kind
from pimix.data.screens import Histories
from pimix.models.curve import Model
from pimix.models.step.risk_sets import event_times
from pimix.models.windows import Windows
from pimix.sampling.analysis import Analysis, Sample
from pimix_core.steps.passes import count_at_most


@dataclass(frozen=True)
class Scores:
    """The groups' totals, their information, and each row's residuals."""

    total: Floats
    information: Floats
    residuals: Callable[[], Floats]


def rank_scores(model: Model, sample: Sample, group: Indices, size: int, weight: str) -> Scores:
    """Return the scores of one stratum's rows, which lie in `size` groups."""
    onsets = sample.selection.cohort.onsets
    totals = onsets.totals(None)
    if (
        isinstance(onsets, Histories)
        or onsets.has_prevalence
        or totals[Kind.FIRST : Kind.EXACT].any()
    ):
        return _of_intervals(sample.analyse(model, Workers()), group, size, weight)
    return _of_exact_times(sample, group, size, weight)


def _of_exact_times(sample: Sample, group: Indices, size: int, weight: str) -> Scores:
    """Mantel's observed less expected events, or Peto and Peto's."""
    onsets, weights = sample.selection.cohort.onsets, sample.selection.cohort.weights()
    case = onsets.kind == Kind.EXACT.value
    times = event_times(onsets.left[case])
    end, places = count_at_most(times, np.ascontiguousarray(onsets.left)), len(times) + 1
    entry = 0 * end if onsets.entry is None else count_at_most(times, np.array(onsets.entry))

    def by_group(place: Codes, values: Floats) -> Floats:
        sums = np.bincount(group * places + place, values, size * places)
        return np.asarray(sums, dtype=float).reshape(size, -1)[:, 1:]

    leaving = by_group(end, weights) - by_group(entry, weights)
    at_risk = np.maximum(np.cumsum(leaving[:, ::-1], axis=1)[:, ::-1], 0.0)
    seen, everyone = by_group(end, weights * case), at_risk.sum(axis=0)
    shares, hazard = at_risk / everyone, np.minimum(seen.sum(axis=0) / everyone, 1.0)
    factor = np.append(1.0, np.cumprod(1 - hazard)[:-1]) ** (weight == "wilcoxon")
    spread = factor**2 * hazard * (1 - hazard) * everyone
    if not sample.is_weighted:
        spread *= everyone / np.maximum(everyone - 1, 1e-9) * (everyone > 1 + 1e-9)

    def residuals() -> Floats:
        def endured(steps: Floats) -> Floats:
            levels = np.append(0.0, np.cumsum(steps * hazard))
            return np.asarray(case * steps[end - 1] - (levels[end] - levels[entry]))

        own = endured(factor)
        return np.array([(group == j) * own - endured(factor * x) for j, x in enumerate(shares)])

    variance = np.diag(shares @ spread) - (shares * spread) @ shares.T
    return Scores((seen - at_risk * hazard) @ factor, variance, residuals)


def _shift(survival: Floats, weight: str) -> tuple[Floats, Floats, Callable[[Floats], Floats]]:
    """Return two derivatives of survival in the groups' difference, before each mass and after all.

    The function gives the slopes of a combination of the first derivatives, in the inner survivals.
    """
    if weight == "sun":  # each step's hazard is logistic in the difference
        hazard = np.append(0.0, 1 - survival[1:] / survival[:-1])
        total, inner = np.cumsum(hazard), survival[1:-1]

        def slopes(amounts: Floats) -> Floats:
            later = np.cumsum((amounts * survival)[::-1])[::-1]
            through = later[1:-1] / survival[:-2] - later[2:] * survival[2:] / inner**2
            return np.asarray(through - (total * amounts)[1:-1])

        return -survival * total, survival * (total**2 - np.cumsum(hazard * (1 - hazard))), slopes
    if weight == "wilcoxon":  # proportional odds
        first, slope = -survival * (1 - survival), 2 * survival - 1
    else:  # proportional hazards
        logs = np.log(np.maximum(survival, 1e-300))
        first, slope = survival * logs, logs + 1
    return first, first * slope, lambda amounts: (amounts * slope)[1:-1]


def _of_intervals(analysis: Analysis, group: Indices, size: int, weight: str) -> Scores:
    """Score the shift, less what the masses, and any test's accuracy, can absorb."""
    cohort, estimate = analysis.sample.selection.cohort, analysis.estimate
    weights, masses, response = cohort.weights(), estimate.curve.masses(), estimate.response
    assert masses is not None
    assert response is not None
    spans = Windows.of(cohort.onsets, getattr(estimate.curve, "accuracy", None))
    left = np.where(spans.exact, np.nextafter(spans.left, -1.0), spans.left)
    low, high = (np.searchsorted(masses["right"], x, "right") for x in (left, spans.right))
    survival = np.append(np.cumsum(masses["mass"][::-1])[::-1], 0.0)
    survival /= survival[0]

    def across(levels: Floats) -> Floats:
        amounts = spans.chance * (levels[low] - levels[high])
        return np.asarray(np.bincount(spans.owner, amounts, len(cohort)), dtype=float)

    def at_ends(own: Indices, amounts: Floats) -> Floats:
        return np.subtract(*(np.bincount(x[own], amounts, len(survival)) for x in (low, high)))

    likelihood, (first, second, slopes) = across(survival), _shift(survival, weight)
    score, absorbed = across(first) / likelihood, np.zeros((size, len(cohort)))
    for j in np.unique(group) if len(survival) > 2 else ():
        own = np.flatnonzero(group[spans.owner] == j)
        rows = spans.owner[own]
        amounts = spans.chance[own] * (weights / likelihood)[rows] / analysis.unit
        mixed = at_ends(own, amounts * score[rows])[1:-1] - slopes(at_ends(own, amounts))
        cross = np.cumsum(np.append(0.0, mixed))
        pulls = response.influence(cross[:-1] - cross[-1])[0]
        absorbed[j] = pulls if analysis.group is None else pulls[analysis.group]
    residuals = (group == np.arange(size)[:, None]) * score - absorbed
    bent = np.bincount(group, weights * (score**2 - across(second) / likelihood), size)
    information = np.diag(bent) - absorbed * weights @ absorbed.T
    if isinstance(cohort.onsets, Histories) and estimate.precision.covariance.any():
        free = np.array([x.part == "test" for x in estimate.curve.labels()], dtype=bool)
        others = analysis.scores()(np.arange(len(cohort)))[free]
        fitted = np.linalg.lstsq(others * weights @ others.T, others * weights @ residuals.T)[0]
        explained = fitted.T @ others
        residuals -= explained
        information -= explained * weights @ explained.T
    total = np.asarray(np.bincount(group, weights * score, size), dtype=float)
    return Scores(total, information, lambda: residuals)
