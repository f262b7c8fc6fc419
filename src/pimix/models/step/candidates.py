"""The intervals on which a step estimate can put mass, and which of them each row covers."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pimix._threads import Workers
from pimix._types import Codes, Floats, Indices
from pimix.data.outcomes import BEFORE_BASELINE, Kind, Onsets
from pimix_core.rows.packing import sort_by_key
from pimix_core.steps.passes import count_at_most, covering_support, innermost_intervals

_BUCKETS = 2_048


def open_left_ends(onsets: Onsets, with_atom: bool) -> Floats:
    """Return left ends such that every row is the half-open interval (left, right].

    An exact time starts at the previous float, so it holds one float and nothing is nudged.
    With an atom at zero, rows that may be prevalent start before it.
    """
    left = onsets.left.copy()
    exact = np.flatnonzero(onsets.kind == Kind.EXACT.value)
    left[exact] = np.nextafter(left[exact], -np.inf)
    if with_atom:
        kind = onsets.kind
        left[(kind == Kind.PREVALENT.value) | (kind >= Kind.UNKNOWN.value)] = BEFORE_BASELINE
    return left


@dataclass(frozen=True)
class Candidates:
    """Turnbull's innermost intervals (left, right], in order."""

    left: Floats
    right: Floats

    @classmethod
    def between(cls, lefts: Floats, rights: Floats, workers: Workers) -> Self:
        """Find each left end that is directly followed by a right end."""
        return cls(*innermost_intervals(*workers.map(np.sort, [lefts, rights], len(lefts))))

    def __len__(self) -> int:
        return len(self.right)

    def before(self, times: list[Floats], workers: Workers) -> list[Codes]:
        """Return the number of candidates that end by each time."""
        return workers.map(lambda x: count_at_most(self.right, x), times, len(times[0]))

    def nearest(self, times: Floats, masses: Floats) -> tuple[Indices, Floats]:
        """Return a support and its masses, with each mass at the first candidate from its time."""
        places = np.minimum(np.searchsorted(self.right, times), len(self) - 1)
        support, index = np.unique(places, return_inverse=True)
        return support, np.bincount(index, masses).astype(float)

    def reported(self, support: Indices) -> tuple[Floats, Floats]:
        """Return the ends of some candidates as users write them: left = right for a point."""
        left = self.left[support]
        right = self.right[support]
        return np.where(np.nextafter(left, np.inf) == right, right, np.maximum(left, 0.0)), right


def first_support(low: Codes, high: Codes, candidates: int) -> Indices:
    """Return a small support that gives each of the rows a positive likelihood."""
    chosen = np.zeros(candidates, dtype=bool)
    chosen[covering_support(low, high, candidates)] = True
    chosen[:: max(1, round(candidates ** (2 / 3)))] = True
    return np.flatnonzero(chosen)


def locality_order(
    group: NDArray[np.int8], groups: int, index: Codes, candidates: int
) -> tuple[Indices, Indices]:
    """Sort rows by group and roughly by index, which keeps passes over them in cache.

    Returns each row's position, and where each group starts.
    """
    shift = max(0, (candidates // _BUCKETS).bit_length())
    buckets = (candidates >> shift) + 1
    key = group.astype(np.int32)
    key *= buckets
    key += index >> shift
    position, starts = sort_by_key(key, groups * buckets)
    return position, starts[::buckets].copy()


def moved(values: NDArray[Any], position: Indices) -> NDArray[Any]:
    """Return values with element i at position[i]."""
    out = np.empty_like(values)
    out[position] = values
    return out
