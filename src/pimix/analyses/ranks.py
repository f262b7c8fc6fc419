"""Each group's score for a shift of its curve, at the pooled nonparametric estimate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pimix._threads import Workers
from pimix._types import Floats, Indices
from pimix.analyses.spans import Spans
from pimix.data.outcomes import Kind
from pimix.data.screens import Histories
from pimix.models.curve import Model
from pimix.models.step.risk_sets import event_times
from pimix.sampling.analysis import Analysis, Sample
from pimix_core.steps.passes import count_at_most


@dataclass(frozen=True)
class Scores:
    """The groups' totals, their covariance for independent people, and each row's residuals."""

    total: Floats
    variance: Floats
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

    def by_group(place: Indices, values: Floats) -> Floats:
        return np.bincount(group * places + place, values, size * places).reshape(size, -1)[:, 1:]

    leaving = by_group(end, weights) - by_group(entry, weights)
    at_risk = np.maximum(np.cumsum(leaving[:, ::-1], axis=1)[:, ::-1], 0.0)
    seen, everyone = by_group(end, weights * case), at_risk.sum(axis=0)
    shares, hazard = at_risk / everyone, np.minimum(seen.sum(axis=0) / everyone, 1.0)
    factor = np.append(1.0, np.cumprod(1 - hazard)[:-1]) ** (weight == "wilcoxon")
    spread = factor**2 * hazard * (1 - hazard) * everyone**2 / np.maximum(everyone - 1, 1e-9)
    spread[everyone <= 1 + 1e-9] = 0.0

    def residuals() -> Floats:
        def endured(steps: Floats) -> Floats:
            levels = np.append(0.0, np.cumsum(steps * hazard))
            return np.asarray(case * steps[end - 1] - (levels[end] - levels[entry]))

        own = endured(factor)
        return np.array([(group == j) * own - endured(factor * x) for j, x in enumerate(shares)])

    variance = np.diag(shares @ spread) - (shares * spread) @ shares.T
    return Scores((seen - at_risk * hazard) @ factor, variance, residuals)


def _shift(survival: Floats, weight: str) -> Floats:
    """Return how survival moves with the groups' difference, before each mass and after all."""
    if weight == "wilcoxon":
        return -survival * (1 - survival)
    if weight == "sun":
        return -survival * np.append(0.0, np.cumsum(1 - survival[1:] / survival[:-1]))
    return np.asarray(survival * np.log(np.maximum(survival, 1e-300)))


def _of_intervals(analysis: Analysis, group: Indices, size: int, weight: str) -> Scores:
    """The score for the shift, less what the masses, and any test's accuracy, can absorb."""
    cohort, estimate = analysis.sample.selection.cohort, analysis.estimate
    weights, masses, response = cohort.weights(), estimate.curve.masses(), estimate.response
    assert masses is not None
    assert response is not None
    spans = Spans.of(cohort.onsets, getattr(estimate.curve, "accuracy", None))
    left = np.where(spans.exact, np.nextafter(spans.left, -1.0), spans.left)
    low, high = (np.searchsorted(masses["right"], x, "right") for x in (left, spans.right))
    survival = np.append(np.cumsum(masses["mass"][::-1])[::-1], 0.0)
    survival /= survival[0]

    def across(levels: Floats) -> Floats:
        return np.bincount(spans.owner, spans.chance * (levels[low] - levels[high]), len(cohort))

    likelihood, shift = across(survival), _shift(survival, weight)
    score = across(shift) / likelihood
    is_observed = weight == "logrank" and not analysis.sample.is_weighted
    # Finkelstein takes the observed information. Otherwise it is the products of the scores.
    slope = (np.log(np.maximum(survival, 1e-300)) + 1) * is_observed
    absorbed = np.zeros((size, len(cohort)))
    for j in np.unique(group) if len(survival) > 2 else ():
        own = np.flatnonzero(group[spans.owner] == j)
        rows = spans.owner[own]
        amount = spans.chance[own] * (weights / likelihood)[rows] / analysis.unit
        ends = (
            np.bincount(x[own], amount * (score[rows] - slope[x[own]]), len(slope))
            for x in (low, high)
        )
        cross = np.cumsum(np.append(0.0, np.subtract(*ends)[1:-1]))
        pulls = response.influence(cross[:-1] - cross[-1])[0]
        absorbed[j] = pulls if analysis.group is None else pulls[analysis.group]
    residuals = (group == np.arange(size)[:, None]) * score - absorbed
    if isinstance(cohort.onsets, Histories) and estimate.precision.covariance.any():
        free = np.array([x.part == "test" for x in estimate.curve.labels()], dtype=bool)
        others = analysis.scores()(np.arange(len(cohort)))[free]
        fitted = np.linalg.lstsq(others * weights @ others.T, others * weights @ residuals.T)[0]
        residuals -= fitted.T @ others
    total, variance = np.bincount(group, weights * score, size), residuals * weights @ residuals.T
    if is_observed and not isinstance(cohort.onsets, Histories):
        bent = np.bincount(group, weights * (score**2 - across(shift * slope) / likelihood), size)
        variance = np.diag(bent) - absorbed * weights @ absorbed.T
    elif not is_observed and not analysis.sample.is_weighted:
        variance = _by_permutation(score, weights, group, variance)
    return Scores(total, variance, lambda: residuals)


def _by_permutation(score: Floats, weights: Floats, group: Indices, robust: Floats) -> Floats:
    """Return the variance over shuffled groups, unless their visits are too unlike for that."""
    sizes, people = np.bincount(group, weights, len(robust)), weights.sum()
    second, fourth = (np.average(score**k, weights=weights) for k in (2, 4))
    shuffled = (
        (np.diag(sizes) - np.outer(sizes, sizes) / people) * second * people / max(people - 1, 1)
    )
    with np.errstate(all="ignore"):
        apart = np.log(robust.diagonal() / shuffled.diagonal()) ** 2 * sizes * second**2 / fourth
    return robust if (apart > 4).any() else np.asarray(shuffled)
