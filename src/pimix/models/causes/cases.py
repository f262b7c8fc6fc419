"""Each person's chance of having had the disease first, or no event, given all that was observed.

A chance is the likelihood of rows that say so too, over the person's own.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pimix._threads import Workers
from pimix._types import Flags, Floats, Indices
from pimix.data.cohort import Cohort
from pimix.data.competing import CompetingOutcomes, competing_outcomes
from pimix.data.outcomes import ROUNDING, Kind
from pimix.data.subjects import by_owner
from pimix.models.chances import Chances
from pimix.models.curve import Curve
from pimix.models.engine.general import General
from pimix.models.engine.process import process_of
from pimix.models.windows import Windows


def _share(
    cohort: Cohort, curve: Curve, owner: Indices, rows: CompetingOutcomes, factor: Floats
) -> Chances:
    """Return the total likelihood of each person's rows, times their factors, over the person's."""
    if not len(owner):
        return Chances(np.zeros(len(cohort)))
    process = process_of(curve)
    people, place = np.unique(owner, return_inverse=True)
    whole, of_whole = General(process, cohort.take(people)).rows(curve.theta, Workers())
    hazards = process.hazards[: len(rows.names)]
    process = replace(process, hazards=hazards, test=None)
    size = process.places()[-1].stop
    narrowed = Cohort(rows, cohort.covariates.take(owner), None)
    value, score = General(process, narrowed).rows(curve.theta[:size], Workers())
    shares = factor * np.exp(value - whole[place])
    chances = np.bincount(owner, shares, len(cohort)).astype(float)
    gradient = -chances[people] * of_whole
    gradient[:size] += by_owner(np.where(shares > 0, shares * score, 0.0), place, len(people))
    return Chances(np.minimum(chances, 1.0), ((people, gradient),))


def _rows(
    outcomes: CompetingOutcomes, owner: Indices, kind: NDArray[Any], left: Floats, right: Floats
) -> CompetingOutcomes:
    """Return rows with some people's entries and deaths, and other windows of the disease."""
    return CompetingOutcomes(
        kind,
        left,
        right,
        None if outcomes.entry is None else outcomes.entry[owner],
        outcomes.has_prevalence,
        names=outcomes.names,
        cause=np.where(right < np.inf, np.maximum(outcomes.cause[owner], 0), -1).astype(np.int32),
        end=None if outcomes.end is None else outcomes.end[owner],
        died=None if outcomes.died is None else outcomes.died[owner],
    )


def _in_all(windows: Windows, flags: Flags) -> Flags:
    """Say of whom something holds in every window."""
    return np.asarray(np.bincount(windows.owner, ~flags) == 0)


def _are_after(windows: Windows, time: float) -> Flags:
    """Say which windows lie wholly after a time."""
    is_later = windows.left > time * (1 + ROUNDING)
    return np.where(windows.exact, is_later, windows.left >= time * (1 - ROUNDING))


def onset_chances(cohort: Cohort, curve: Curve, start: float | None, time: float) -> Chances:
    """Return the chances of onset in (start, time]. With no start, prevalent disease counts."""
    outcomes = competing_outcomes(cohort)
    windows = Windows.of(outcomes, curve.test_accuracy())
    owner = windows.owner
    entry = outcomes.origins()[owner]
    is_inside = windows.right <= time * (1 + ROUNDING)
    if start is not None:
        is_inside &= _are_after(windows, start)
    is_certain = _in_all(windows, is_inside) & (outcomes.cause < 1)
    may_be_prevalent = (windows.left < 0) & outcomes.has_prevalence & (start is None)
    left = np.maximum(np.maximum(windows.left, entry), start or 0.0)
    right = np.minimum(windows.right, time)
    if outcomes.end is not None:
        right = np.minimum(right, outcomes.end[owner])
    is_open = ~is_certain[owner] & (outcomes.cause[owner] < 1)
    some = np.flatnonzero(is_open & (may_be_prevalent | (right > left * (1 + ROUNDING))))
    kind = np.where(may_be_prevalent[some], Kind.UNKNOWN, Kind.INTERVAL)
    rows = _rows(outcomes, owner[some], kind, left[some], np.maximum(right, entry)[some])
    chances = Chances(is_certain.astype(float))
    chances += _share(cohort, curve, owner[some], rows, windows.chance[some])
    if outcomes.end is None or outcomes.died is None:
        return chances
    left = np.maximum(outcomes.end[owner], left)  # the living may fall ill after their end
    some = np.flatnonzero((windows.right == np.inf) & ~outcomes.died[owner] & (left < time))
    kind = np.full(len(some), Kind.INTERVAL)
    rows = _rows(outcomes, owner[some], kind, left[some], np.full(len(some), time))
    rows = replace(rows, names=rows.names[:2], end=None, died=None)
    return chances + _share(cohort, curve, owner[some], rows, windows.chance[some])


def free_chances(cohort: Cohort, curve: Curve, time: float) -> Chances:
    """Return the chances of having had no event by a time, or by any later entry."""
    outcomes = competing_outcomes(cohort)
    windows = Windows.of(outcomes, curve.test_accuracy())
    owner = windows.owner
    is_certain = _in_all(windows, _are_after(windows, time))
    left = np.maximum(np.maximum(windows.left, outcomes.origins()[owner]), time)
    is_possible = ~is_certain[owner] & (windows.right > left * (1 + ROUNDING))
    if outcomes.end is not None and outcomes.died is not None:
        is_possible &= ~outcomes.died[owner] | (outcomes.end[owner] > left)
    some = np.flatnonzero(is_possible)
    kind = np.where(windows.right[some] < np.inf, Kind.INTERVAL, Kind.CENSORED)
    rows = _rows(outcomes, owner[some], kind, left[some], windows.right[some])
    if rows.end is not None:
        rows = replace(rows, end=np.maximum(rows.end, rows.left))
    doubtful = _share(cohort, curve, owner[some], rows, windows.chance[some])
    return Chances(is_certain.astype(float)) + doubtful
