"""Exact and right-censored times as places among the event times, in order of falling time."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from operator import neg
from typing import Self

import numpy as np

from pimix._types import Codes, Flags, Floats, Indices
from pimix.data.outcomes import Kind, Onsets
from pimix.data.subjects import take_runs
from pimix.models.step.candidates import moved
from pimix_core.rows.packing import sort_by_key
from pimix_core.steps.passes import count_at_most


def event_times(times: Floats) -> Floats:
    """Return the distinct times in order."""
    ordered = np.sort(times)
    return np.asarray(ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]])


def _places(
    left: Floats, entry: Floats | None, case: Flags, first: int
) -> tuple[Floats, Codes, Codes | None]:
    times = event_times(left.take(np.flatnonzero(case)))
    offset = np.int32(first)
    entered = None if entry is None else count_at_most(times, entry) + offset
    return np.append(-np.inf, times), count_at_most(times, left) + offset, entered


@dataclass(frozen=True)
class Places:
    """Each stratum's event times after one empty place, end to end from `starts`.

    Row i lies at `position[i]`. It is at risk at the places after its `entry` up to its `end`. The
    cases of a time come after the others who leave there.
    """

    times: Floats
    starts: Indices
    strata: list[int]
    horizons: list[float]
    position: Indices
    end: Codes
    entry: Codes | None
    case: Flags
    bounds: Indices  # where the others, and then the cases, of each falling place start

    @classmethod
    def of(cls, onsets: Onsets, stratum: Indices | None) -> Self:
        """Index and sort the rows."""
        left = np.ascontiguousarray(onsets.left)
        entry = onsets.entry
        case = onsets.kind == Kind.EXACT.value
        grouped = None
        bounds = np.array([0, len(onsets)])
        if stratum is not None:
            grouped, bounds = sort_by_key(stratum.astype(np.int32), int(stratum.max()) + 1)
            left = moved(left, grouped)
            case = moved(case, grouped)
            entry = None if entry is None else moved(entry, grouped)
        parts = []
        starts = [0]
        strata = []
        horizons = []
        for code, (a, b) in enumerate(pairwise(bounds.tolist())):
            if a < b:
                of_stratum = None if entry is None else np.ascontiguousarray(entry[a:b])
                parts.append(_places(left[a:b], of_stratum, case[a:b], starts[-1]))
                starts.append(starts[-1] + len(parts[-1][0]))
                strata.append(code)
                horizons.append(float(left[a:b].max()))
        times, end, entered = (
            x[0] if len(x) == 1 or x[0] is None else np.concatenate(x)
            for x in zip(*parts, strict=True)
        )
        position, runs = sort_by_key(keys := falling(end, case, len(times)), 2 * len(times))
        keys = moved(keys, position)
        return cls(
            times,
            np.array(starts, dtype=np.intp),
            strata,
            horizons,
            position if grouped is None else position[grouped],
            np.int32(len(times) - 1) - (keys >> 1),
            None if entered is None else moved(entered, position),
            (keys & 1).astype(bool),
            runs,
        )

    @cached_property
    def heads(self) -> Indices:
        """The number of rows that are cases, at each place."""
        return (self.bounds[2::2] - self.bounds[1::2])[::-1]

    def cases_at(self, places: Indices) -> Indices:
        """Return the sorted rows of the cases at some rising places."""
        return take_runs(self.bounds, 2 * (len(self.times) - places[::-1]) - 1)[1]

    def runs(self, places: Codes) -> Indices:
        """Return where each stratum starts among falling places, from the last stratum on."""
        return np.array([bisect_right(places, -x, key=neg) for x in self.starts[::-1].tolist()])


def falling(place: Codes, case: Flags, places: int) -> Codes:
    """Return keys that sort by falling place, with the cases last in each."""
    return np.asarray(np.int32(2 * places - 2) - 2 * place + case, dtype=np.int32)
