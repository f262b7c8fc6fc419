"""The Kaplan-Meier estimate, with delayed entry: the nonparametric maximum in closed form."""

import numpy as np

from pimix._errors import Note
from pimix._types import Floats
from pimix.data.cohort import Cohort
from pimix.data.outcomes import Kind
from pimix.models.estimate import Estimate
from pimix.models.step.distribution import StepCurve
from pimix.models.step.errors import BaselineErrors, Response, quiet_stretch, summed_variances
from pimix.models.step.risk_sets import event_times
from pimix.models.uncertainty import Uncertainty
from pimix_core.steps.passes import count_at_most


def product_limit(cohort: Cohort) -> Estimate:
    """Estimate the distribution from exact and right-censored times."""
    onsets = cohort.onsets
    weight = cohort.weights()
    happened = onsets.kind == Kind.EXACT.value
    times = event_times(onsets.left[happened])
    size = len(times) + 1
    passed = count_at_most(times, onsets.left)
    events = np.bincount(passed, weight * happened, size)[1:]
    # A row outlives the event times from its entry up to, but not including, its own.
    last = passed - happened
    first = np.zeros_like(last) if onsets.entry is None else count_at_most(times, onsets.entry)
    survivors, heads = (
        np.cumsum((np.bincount(last, w, size) - np.bincount(first, w, size))[:0:-1])[::-1]
        for w in (weight, None)
    )
    survivors = np.where(heads > 0, survivors, 0.0)
    hazard = events / (events + survivors)
    spared = survivors / (events + survivors)
    value = (events * np.log(hazard) + survivors * np.log(np.where(heads > 0, spared, 1.0))).sum()
    survival = np.append(1.0, np.cumprod(spared))
    horizon = onsets.last_time()
    mass = np.append(survival[:-1] * hazard, survival[-1])
    left = np.append(times, horizon)
    right = np.append(times, np.inf)
    notes = []
    if onsets.entry is not None and (heads == 0).any() and times[heads == 0][0] < horizon:
        notes.append(
            Note(
                f"Everyone at risk at time {times[heads == 0][0]:g} had the event, so the risk "
                "is 1 from then on, whatever befell later entrants. Use risk(start=) from then on."
            )
        )
    kept = mass > 0
    finite = np.flatnonzero(heads > 0)
    with np.errstate(divide="ignore"):
        jumps = np.where(hazard < 0.5, -np.log1p(-np.minimum(hazard, 0.5)), -np.log(spared))

    def influence(factors: Floats) -> tuple[Floats, float]:
        per_event = np.zeros(size)
        per_event[finite + 1] = factors / survivors[finite]
        expected = np.cumsum(per_event * np.append(0.0, hazard))
        rows = happened * per_event[passed] - (expected[passed] - expected[first])
        return rows, float(factors @ (per_event[1:] * hazard)[finite])

    def errors() -> dict[int, BaselineErrors]:
        greenwood = summed_variances(hazard[finite] / survivors[finite])
        quiet = quiet_stretch(onsets, weight, times[0] if len(times) else horizon)
        nothing = np.zeros((0, len(finite)))
        return {0: BaselineErrors.of(jumps[finite], *greenwood, nothing, 1.0, quiet)}

    every = np.array([times, jumps]) if notes else None
    return Estimate(
        StepCurve(np.zeros(0), horizon, left[kept], right[kept], mass[kept], jumps=every),
        float(value),
        Uncertainty(np.zeros((0, 0)), np.zeros((0, 0))),
        lambda: np.zeros((0, len(cohort))),
        True,
        {"gap": 0.0, "iterations": 0, "candidates": size},
        notes,
        response=Response({0: times[finite]}, influence, errors),
    )
