"""Times at which, with delayed entry, too few were at risk for the data to speak."""

from dataclasses import dataclass

import numpy as np

from pimix._types import Flags, Floats
from pimix.data.cohort import Cohort
from pimix.data.outcomes import Kind

_FEW, _MANY_MORE = 10, 5  # at risk at an event, and the factor by which that number later grows
_NOTICEABLE = 0.02  # the share of all follow-up that a stretch must take
_STRETCHES = 20  # of equal length, in which visits are counted


@dataclass(frozen=True)
class Thin:
    """Nobody at risk in (start, stop] of a baseline, or an event at `stop` among `people`."""

    stratum: int
    start: float
    stop: float
    people: int

    def touches(self, start: Floats | float, time: Floats | float) -> Flags:
        """Say which risks, over (start, time], rest on it."""
        begun = time >= self.stop if self.people else time > self.start
        return np.asarray(begun & (start < self.stop) & (time > start))

    def fault(self) -> str:
        """Say what is wrong."""
        if self.people:
            return f"The event at {self.stop:.4g} came among only {self.people} at risk."
        return f"Nobody was at risk from {self.start:.4g} to {self.stop:.4g}."


def thin_times(cohort: Cohort, origin: float | None, events: bool) -> tuple[Thin, ...]:
    """Find them, from `origin` or else the first entry. Look at single events only if asked."""
    if cohort.onsets.entry is None:
        return ()
    thin = []
    for code, rows in cohort.covariates.by_stratum().items():
        stratum = cohort if cohort.covariates.stratum is None else cohort.take(rows)
        entries = stratum.onsets.origins()
        exits = np.maximum(stratum.onsets.left, entries)
        first = float(entries.min()) if origin is None else origin
        shortest = _NOTICEABLE * (exits.max() - first)
        some = np.append(np.arange(0, len(rows), 1 + len(rows) // 2_000), entries.argmax())
        if _gaps(entries[some], exits[some], first, shortest):  # more people can only fill them
            thin += [Thin(code, *gap, 0) for gap in _gaps(entries, exits, first, shortest)]
        times = np.unique(stratum.onsets.left[(stratum.onsets.kind == Kind.EXACT.value) & events])
        if not len(times):
            continue
        weight = None if cohort.case_weight else stratum.weight
        at_risk = _before(times, entries, weight) - _before(times, exits, weight)
        later = np.maximum.accumulate(at_risk[::-1])[::-1]
        is_few = (at_risk <= _FEW) & (later >= np.maximum(_MANY_MORE * at_risk, 20))
        for j in np.flatnonzero(is_few)[-1:]:
            thin.append(Thin(code, float(times[j]), float(times[j]), round(at_risk[j])))
    return tuple(thin)


def _gaps(
    entries: Floats, exits: Floats, first: float, shortest: float
) -> list[tuple[float, float]]:
    """Return the stretches with nobody at risk: from the k-th exit to the entry after the k-th."""
    stops = np.sort(entries)
    starts = np.append(first, np.sort(exits)[:-1])
    is_long = stops - starts > shortest
    return list(zip(starts[is_long].tolist(), stops[is_long].tolist(), strict=True))


def _before(times: Floats, values: Floats, weight: Floats | None) -> Floats:
    """Return the number of people whose value is before each time."""
    if weight is None:
        return np.searchsorted(np.sort(values), times).astype(float)
    order = np.argsort(values)
    running = np.append(0.0, np.cumsum(weight[order]))
    return np.asarray(running[np.searchsorted(values[order], times)])


def early_time(cohort: Cohort) -> float:
    """Return a time so far before nearly all visits that to stop there suggests another unit."""
    right = cohort.onsets.right[:: 1 + len(cohort) // 20_000]
    ends = cohort.onsets.left[:: 1 + len(cohort) // 2_000]
    ends = ends[ends > 0]
    events = right[(right > 0) & (right < np.inf)]
    firsts = [
        np.sort(x)[int(len(x) * share)] for x, share in [(ends, 0.02), (events, 0.1)] if len(x)
    ]
    return float(min([cohort.onsets.last_time() / 20, *(x / 3 for x in firsts)]))


def unit_doubt(early: float, latest: float) -> list[str]:
    """Warn if the last time that was asked for comes before `early`, and could be years."""
    message = (
        f"Every time asked for, up to {latest:g}, lies before nearly all visits. Are the times in "
        "the data's own unit, such as days?"
    )
    return [message] if 1 <= latest < early else []


def unvisited(cohort: Cohort) -> Floats | None:
    """Return the starts and the stops of stretches with under a fifth of their share of visits.

    Exact times need no visits, and between regular ones a step's limits span the gap.
    """
    if cohort.onsets.are_exact():
        return None
    onsets = cohort.onsets.take(np.arange(0, len(cohort), 1 + len(cohort) // 50_000))
    is_window = (onsets.left < onsets.right) & (onsets.kind != Kind.SILENT.value)
    ends = np.append(onsets.left[is_window], onsets.right[is_window])
    ends = ends[(ends > np.tile(onsets.origins()[is_window], 2)) & (ends < np.inf)]
    cases = np.count_nonzero(is_window & (onsets.right < np.inf))
    if cases <= np.count_nonzero(onsets.kind == Kind.EXACT.value):
        return None
    if not len(ends) or np.median(np.unique(ends, return_counts=True)[1]) >= _FEW:
        return None
    counts, edges = np.histogram(ends, _STRETCHES, (onsets.origins().min(), ends.max()))
    sparse = np.flatnonzero(counts < len(ends) / _STRETCHES / 5)
    return np.array([edges[sparse], edges[sparse + 1]]) if len(sparse) else None
