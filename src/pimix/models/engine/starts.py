"""Where the search of a general likelihood starts: each hazard's fit to rows that resemble it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Floats
from pimix.data.cohort import Cohort
from pimix.data.competing import CompetingOutcomes, of_hazard
from pimix.data.episodes import as_rows
from pimix.data.outcomes import Kind, Onsets
from pimix.data.thinning import FEW_ROWS
from pimix.data.varying import STEP
from pimix.models.curve import Curve
from pimix.models.engine.plain import Order
from pimix.models.engine.process import process_of
from pimix.models.predictors import Predictors

_SENSITIVITIES = (0.5, 0.9)  # from which an estimated one is climbed


def alone(cohort: Cohort, index: int) -> Cohort:
    """Return ordinary rows for one hazard. They are its own likelihood if all times are exact.

    Otherwise an onset that ends or begins the time at risk is put midway in its window.
    """
    onsets = cohort.onsets
    if not isinstance(onsets, CompetingOutcomes):
        return cohort
    is_ill = onsets.cause >= 0
    midway = np.where(is_ill, (onsets.left + onsets.right) / 2, onsets.left)
    is_idle = onsets.kind == Kind.SILENT.value
    if index:
        is_idle |= onsets.kind == Kind.PREVALENT.value
    entry = onsets.entry
    kind = np.full(len(onsets), Kind.EXACT)
    if onsets.end is None or onsets.died is None or index == 0:
        is_event = onsets.cause == index
        kind = onsets.kind
        right = onsets.right
        left = np.where(is_event, onsets.left, midway)
    elif index == 1:  # death while well
        is_event = onsets.died & ~is_ill
        is_idle &= is_ill
        right = onsets.end
        left = np.where(is_ill, midway, right)
    else:  # death after onset
        is_event = onsets.died & is_ill
        is_idle = ~is_ill
        entry = np.maximum(midway, onsets.origins())
        left = right = onsets.end
    kind = np.where(is_event, kind, np.where(left > 0, Kind.CENSORED, Kind.FREE))
    kind[is_idle] = Kind.SILENT
    people = of_hazard(cohort.covariates, index)
    right = np.where(is_event, right, np.inf)
    rows = Onsets(kind, left, right, entry, people.prevalence is not None)
    return replace(cohort, onsets=rows, covariates=people)


def lifted(curve: Curve, theta: Floats, share: float = 0.01) -> Floats:
    """Raise the weights of each baseline by a share of their mean, since 0 can rule a row out."""
    process = process_of(curve)
    theta = theta.copy()
    for hazard, place in zip(process.hazards, process.places(), strict=True):
        is_free = hazard.baseline_weights() & (hazard.bounds()[1] > 0)
        if is_free.any():
            theta[place][is_free] += share * theta[place][is_free].mean()
    return theta


def _with_accuracies(curve: Curve, cohort: Cohort, starts: list[Floats]) -> list[Floats]:
    test = curve.test()
    if test is None:
        return starts
    guesses = _SENSITIVITIES if test.free[0] else _SENSITIVITIES[:1]
    tests = [np.array([guess, test.values[1]])[test.free] for guess in guesses]
    return [np.append(start, accuracy) for start in starts for accuracy in tests]


def rough_starts(curve: Curve, cohort: Cohort) -> list[Floats]:
    """Return the hazards' own starts together, with a low and a high sensitivity."""
    hazards = process_of(curve).hazards
    each = [x.starts(as_rows(alone(cohort, index))[0]) for index, x in enumerate(hazards)]
    starts = [np.concatenate(parts) for parts in zip(*each, strict=True)]
    return [lifted(curve, start) for start in _with_accuracies(curve, cohort, starts)]


def mild_starts(curve: Curve, cohort: Cohort) -> list[Floats]:
    """Return the starts of last resort, where a rough fit has run off to a boundary.

    A baseline's shape and its steps can trade places, so steps are also tried up and down.
    """
    hazards = process_of(curve).hazards
    mild = np.concatenate([x.mild(alone(cohort, index)) for index, x in enumerate(hazards)])
    start = _with_accuracies(curve, cohort, [mild])[0]
    is_step = np.array([label.term.startswith(STEP) for label in curve.labels()])
    return [
        start + step * is_step
        for step in ((0.0, -0.5, 0.5, -2.0, 2.0) if is_step.any() else (0.0,))
    ]


def term_correlations(predictors: Predictors, cohort: Cohort, workers: Workers) -> Floats:
    """Return the correlations of a hazard's terms, and refuse collinear ones.

    A thinned copy of a large cohort is enough, unless it shows some as collinear.
    """

    def of(some: Cohort) -> Floats:
        rows = as_rows(some)[0]
        order = Order.by_kind(rows)
        design = predictors.pack(rows.covariates, order.position, order.rows, 0, workers)
        return predictors.correlations(design, workers)

    if len(cohort) > FEW_ROWS:
        with suppress(DataError):
            return of(cohort.take(np.arange(0, len(cohort), len(cohort) // 2_000)))
    return of(cohort)
