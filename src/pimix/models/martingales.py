"""Martingale residuals: events less those expected, given the data, for each hazard.

Up to a time c, the residual is the score for a factor on the hazard in (0, c].
"""

import numpy as np

from pimix._types import Floats
from pimix.data.cohort import Cohort
from pimix.data.competing import competing_outcomes
from pimix.data.episodes import at_start
from pimix.data.outcomes import ROUNDING
from pimix.models.causes.curve import events_of
from pimix.models.causes.npmle import MassesCurve
from pimix.models.causes.smooth_curve import HazardsCurve
from pimix.models.causes.steps_curve import JumpsCurve
from pimix.models.curve import Curve
from pimix.models.engine.general import General
from pimix.models.engine.process import process_of
from pimix.models.engine.starts import alone
from pimix.models.windows import Windows


def hazard_names(curve: Curve) -> tuple[str, ...]:
    """Return the names of a curve's hazards, of which a curve of one has none."""
    base = curve.untested()
    return base.names if isinstance(base, HazardsCurve) else events_of(curve)


def hazard_scores(
    cohort: Cohort, curve: Curve, cuts: Floats, grouped: bool = False, halves: bool = True
) -> Floats:
    """Return the residuals by hazard, by cut and by person. The options are `period_scores`'s."""
    match base := curve.untested():
        case HazardsCurve():
            return _of_smooth_hazards(cohort, curve, cuts, halves)
        case JumpsCurve():
            return np.array(
                [
                    period_scores(alone(cohort, k), base.of_cause(k), cuts, halves=halves)
                    for k in range(len(base.events))
                ]
            )
        case MassesCurve():
            return np.stack([_of_masses(cohort, base, cut) for cut in cuts], axis=1)
    return period_scores(cohort, curve, cuts, grouped, halves)[None]


def _of_smooth_hazards(cohort: Cohort, curve: Curve, cuts: Floats, halves: bool) -> Floats:
    sides = np.outer([1 - ROUNDING if halves else 1 + ROUNDING, 1 + ROUNDING], cuts)
    inner = np.unique(sides[sides < np.inf])
    residuals = General(process_of(curve), cohort, inner).residuals(curve.theta)
    return np.asarray(residuals[:, np.searchsorted(inner, sides)].mean(axis=1))


def _of_masses(cohort: Cohort, curve: MassesCurve, cut: float) -> Floats:
    """Average over the masses that each row may have had, each at its interval's right end."""
    outcomes = competing_outcomes(cohort)
    order = np.argsort(curve.right, kind="stable")
    time = curve.right[order]
    mass = curve.mass[order]
    is_cause = curve.cause[order] == np.arange(len(curve.events))[:, None]
    at_risk = 1 - np.append(0.0, np.cumsum(mass))[np.searchsorted(time, time)]
    is_counted = is_cause & (time > 0) & (time <= cut)
    hazards = np.pad(np.cumsum(is_counted * mass / at_risk, axis=1), [(0, 0), (1, 0)])
    of_masses = is_counted - hazards[:, np.searchsorted(time, time, "right")]
    windows = Windows.of(outcomes, None)
    slack = np.where(windows.exact, -ROUNDING, ROUNDING)
    low = np.searchsorted(time, windows.left * (1 + slack), "right")
    high = np.searchsorted(time, windows.right * (1 + ROUNDING), "right")
    residuals = -hazards[:, low]
    for cause, chances in enumerate(is_cause * mass):
        rows = np.flatnonzero(outcomes.cause == cause)
        sums = np.pad(
            np.cumsum(np.vstack([chances, chances * of_masses]), axis=1), [(0, 0), (1, 0)]
        )
        within = sums[:, high[rows]] - sums[:, low[rows]]
        residuals[:, rows] = within[1:] / within[0]
    return np.asarray(residuals)


def period_scores(
    cohort: Cohort, curve: Curve, cuts: Floats, grouped: bool = False, halves: bool = True
) -> Floats:
    """Return each row's score for a factor on the incident hazard up to each cut.

    An exact time that is `grouped` is a window. With `halves`, one at a cut counts half, as it does
    for a smooth hazard.
    """
    owner, left, right, chance, exact = Windows.of(cohort.onsets, curve.test_accuracy())
    people = cohort.covariates.take(owner)
    ended = right < np.inf
    entry = cohort.onsets.origins()[owner]
    if grouped:
        left = np.where(exact, left * (1 - 3 * ROUNDING), left)
        exact = exact & False
    start = np.maximum(left, entry)
    stop = np.where(ended, np.maximum(right, entry), entry)

    def hazard(time: Floats) -> Floats:
        return np.minimum(curve.hazard(people, time)[0], 1e6)

    prevalent = curve.hazard(at_start(people, entry), 0 * entry)[0] * cohort.onsets.has_prevalence
    entered = hazard(entry) * (cohort.onsets.has_prevalence | (entry > 0))
    low = hazard(start)
    high = hazard(stop)
    before = np.where(left < 0, 0.0, prevalent + low - entered)
    inside = np.where(ended & ~exact, high - low + prevalent * (left < 0), np.inf)
    weight = chance * (1.0 if len(owner) == len(cohort) else np.exp(-before))
    total = np.bincount(owner, weight * -np.expm1(-inside))
    scores = []
    for cut in cuts:
        top = hazard(np.full(len(owner), cut)) if cut < np.inf else np.inf
        survived = np.minimum(low, top) - np.minimum(entered, top)
        window = np.where(ended, np.minimum(high, top) - np.minimum(low, top), 0.0)
        counted = np.where(np.isclose(right, cut, ROUNDING, 0), 1 - halves / 2, right < cut)
        score = survived * np.expm1(-inside) + window * np.exp(-inside) + exact * counted
        scores.append(np.bincount(owner, weight * score) / np.maximum(total, 1e-300))
    return np.array(scores)
