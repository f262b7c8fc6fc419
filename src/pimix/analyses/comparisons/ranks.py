"""Each group's score for a shift of its curve, at the pooled nonparametric estimate."""

from collections.abc import Callable

import numpy as np

from pimix._threads import Workers
from pimix._types import Codes, Floats, Indices
from pimix.analyses.comparisons.shifts import Scores, smooth_scores
from pimix.data.outcomes import Kind
from pimix.data.screens import Histories
from pimix.inference.analysis import Analysis, Sample
from pimix.inference.recipe import screening_test
from pimix.models.estimate import Model
from pimix.models.hazards.spline import Spline
from pimix.models.screens.regression import ScreenedRegression
from pimix.models.step.risk_sets import event_times
from pimix.models.step.semiparametric import Semiparametric
from pimix.models.windows import Windows
from pimix_core.steps.passes import count_at_most


def rank_scores(
    model: Model, sample: Sample, group: Indices, size: int, weight: str, start: float | None
) -> Scores:
    """Return the scores of one stratum's rows, in `size` groups. `model` is their NPMLE."""
    onsets = sample.selection.cohort.onsets
    if onsets.are_exact() and not isinstance(onsets, Histories):
        return _of_exact_times(sample, group, size, weight, start)
    if start is None and not isinstance(model, Semiparametric):
        return _of_intervals(sample.analyse(model, Workers()), group, size, weight)
    spline = Spline("auto", by_events=True, link="odds" if weight == "wilcoxon" else "hazards")
    test = screening_test(model)
    smooth = spline if test is None else ScreenedRegression(spline, test)
    return smooth_scores(smooth, sample, group, size, start)


def _of_exact_times(
    sample: Sample, group: Indices, size: int, weight: str, start: float | None
) -> Scores:
    """Mantel's observed less expected events, or Peto and Peto's."""
    onsets = sample.selection.cohort.onsets
    weights = sample.selection.cohort.weights()
    case = (onsets.kind == Kind.EXACT.value) & (start is None or onsets.left > start)
    times = event_times(onsets.left[case])
    end = count_at_most(times, np.ascontiguousarray(onsets.left))
    places = len(times) + 1
    entry = 0 * end if onsets.entry is None else count_at_most(times, np.array(onsets.entry))

    def by_group(place: Codes, values: Floats) -> Floats:
        sums = np.bincount(group * places + place, values, size * places)
        return np.asarray(sums, dtype=float).reshape(size, -1)[:, 1:]

    leaving = by_group(end, weights) - by_group(entry, weights)
    at_risk = np.maximum(np.cumsum(leaving[:, ::-1], axis=1)[:, ::-1], 0.0)
    seen = by_group(end, weights * case)
    everyone = at_risk.sum(axis=0)
    shares = at_risk / everyone
    hazard = np.minimum(seen.sum(axis=0) / everyone, 1.0)
    factor = np.append(1.0, np.cumprod(1 - hazard)[:-1]) ** (weight == "wilcoxon")
    spread = factor**2 * hazard * (1 - hazard) * everyone
    if not sample.is_weighted:
        spread *= everyone / np.maximum(everyone - 1, 1e-9) * (everyone > 1 + 1e-9)

    def residuals() -> Floats:
        def endured(steps: Floats) -> Floats:
            levels = np.append(0.0, np.cumsum(steps * hazard))
            return np.asarray(case * steps[end - 1] - (levels[end] - levels[entry]))

        residual = endured(factor)
        return np.array(
            [(group == j) * residual - endured(factor * x) for j, x in enumerate(shares)]
        )

    variance = np.diag(shares @ spread) - (shares * spread) @ shares.T
    return Scores((seen - at_risk * hazard) @ factor, variance, residuals)


def _shift(survival: Floats, weight: str) -> tuple[Floats, Floats, Callable[[Floats], Floats]]:
    """Return two derivatives of survival in the groups' difference, before each mass and after all.

    The function gives the slopes of a combination of the first derivatives, in the inner survivals.
    """
    if weight == "sun":  # each step's hazard is logistic in the difference
        hazard = np.append(0.0, 1 - survival[1:] / survival[:-1])
        total = np.cumsum(hazard)
        inner = survival[1:-1]

        def slopes(amounts: Floats) -> Floats:
            later = np.cumsum((amounts * survival)[::-1])[::-1]
            through = later[1:-1] / survival[:-2] - later[2:] * survival[2:] / inner**2
            return np.asarray(through - (total * amounts)[1:-1])

        return -survival * total, survival * (total**2 - np.cumsum(hazard * (1 - hazard))), slopes
    if weight == "wilcoxon":  # proportional odds
        first = -survival * (1 - survival)
        slope = 2 * survival - 1
    else:  # proportional hazards
        logs = np.log(np.maximum(survival, 1e-300))
        first = survival * logs
        slope = logs + 1
    return first, first * slope, lambda amounts: (amounts * slope)[1:-1]


def _of_intervals(analysis: Analysis, group: Indices, size: int, weight: str) -> Scores:
    """Score the shift, less what the masses, and any test's accuracy, can absorb."""
    cohort = analysis.sample.selection.cohort
    estimate = analysis.estimate
    weights = cohort.weights()
    masses = estimate.curve.masses()
    response = estimate.response
    assert masses is not None
    assert response is not None
    windows = Windows.of(cohort.onsets, estimate.curve.test_accuracy())
    left = np.where(windows.exact, np.nextafter(windows.left, -1.0), windows.left)
    low, high = (np.searchsorted(masses["right"], x, "right") for x in (left, windows.right))
    survival = np.append(np.cumsum(masses["mass"][::-1])[::-1], 0.0)
    survival /= survival[0]

    def across(levels: Floats) -> Floats:
        amounts = windows.chance * (levels[low] - levels[high])
        return np.asarray(np.bincount(windows.owner, amounts, len(cohort)), dtype=float)

    def at_ends(chosen: Indices, amounts: Floats) -> Floats:
        return np.subtract(*(np.bincount(x[chosen], amounts, len(survival)) for x in (low, high)))

    likelihood = across(survival)
    (first, second, slopes) = _shift(survival, weight)
    score = across(first) / likelihood
    absorbed = np.zeros((size, len(cohort)))
    for j in np.unique(group) if len(survival) > 2 else ():
        chosen = np.flatnonzero(group[windows.owner] == j)
        rows = windows.owner[chosen]
        amounts = windows.chance[chosen] * (weights / likelihood)[rows] / analysis.unit
        mixed = at_ends(chosen, amounts * score[rows])[1:-1] - slopes(at_ends(chosen, amounts))
        cross = np.cumsum(np.append(0.0, mixed))
        influence = response.influence(cross[:-1] - cross[-1])[0]
        absorbed[j] = influence if analysis.group is None else influence[analysis.group]
    residuals = (group == np.arange(size)[:, None]) * score - absorbed
    curvature = np.bincount(group, weights * (score**2 - across(second) / likelihood), size)
    information = np.diag(curvature) - absorbed * weights @ absorbed.T
    if isinstance(cohort.onsets, Histories) and estimate.uncertainty.covariance.any():
        free = np.array([x.part == "test" for x in estimate.curve.labels()], dtype=bool)
        others = analysis.scores()(np.arange(len(cohort)))[free]
        fitted = np.linalg.lstsq(others * weights @ others.T, others * weights @ residuals.T)[0]
        explained = fitted.T @ others
        residuals -= explained
        information -= explained * weights @ explained.T
    total = np.asarray(np.bincount(group, weights * score, size), dtype=float)
    return Scores(total, information, lambda: residuals)
