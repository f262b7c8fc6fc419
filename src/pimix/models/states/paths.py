"""People's rows as the kernel reads them: what each says of the state, and of the gap before it."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pimix._types import Flags, Floats, Indices
from pimix.data.subjects import starts_of, take_runs
from pimix.models.states.scheme import Scheme

# The bits of a row's mark, as in pimix_core/states/layout.pxi.
ANY_STATE = 4095
ENTERS = 16384
GIVEN = 32768


def bits(states: Any) -> int:
    """Return a set of states as a bit for each."""
    return sum(1 << int(state) for state in set(states))


@dataclass(frozen=True)
class Paths:
    """Person i has the rows from starts[i] on, in order of time.

    Attributes
    ----------
    mark
        The states that the person may be in; whether that state is entered at this very time; and
        whether the likelihood is conditional on the row.
    barred
        The states that were not entered since the row before.
    result
        For each of `Scheme.assays`, the result's place from 1, or 0 if there is none.
    source
        The row of the user's table that holds the covariates.
    is_added
        Whether the row is none of the user's, but marks an origin, a break or a question.
    """

    starts: Indices
    time: Floats
    mark: NDArray[np.uint16]
    barred: NDArray[np.uint16]
    result: NDArray[np.uint8]
    source: Indices
    is_added: Flags

    @classmethod
    def of(
        cls,
        scheme: Scheme,
        starts: Indices,
        time: Floats,
        state: NDArray[np.uint8],
        results: list[NDArray[np.uint8]],
        source: Indices,
    ) -> Self:
        """Lay out rows whose `state` is its place from 1, or 0 where it is not known."""
        first = starts[:-1]
        mark = np.array([ANY_STATE, *(1 << np.arange(len(scheme.states)))], np.uint16)[state]
        mark[_entries(scheme, starts, state)] |= ENTERS
        result = np.array([np.zeros(len(time), np.uint8), *results])
        barred = np.full(len(time), bits(scheme.exact), np.uint16)
        paths = cls(starts, time, mark, barred, result, source, np.zeros(len(time), dtype=bool))
        if scheme.opening:
            result[0, first] = 1
        elif scheme.origin is None:
            mark[first] = np.where(state[first] > 0, mark[first], 1)
        else:  # one row at the origin, and one that says that no exact state came before entry
            times = np.column_stack([np.full(len(first), scheme.origin), time[first]]).ravel()
            marks = np.tile([1 | GIVEN, ANY_STATE | GIVEN], len(first))
            before = np.repeat(first, 2)
            owner = np.repeat(np.arange(len(first)), 2)
            paths = paths.inserted(owner, before, times, marks, barred[before], source[before])
        return paths

    def __len__(self) -> int:
        return len(self.starts) - 1

    def owner(self) -> Indices:
        """Return the person of each row."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    def gaps(self) -> Floats:
        """Return the time since the row before, which is 0 in a first row."""
        gap = np.diff(self.time, prepend=0.0)
        gap[self.starts[:-1]] = 0.0
        return gap

    def take(self, people: Indices) -> tuple[Self, Indices]:
        """Return some people, who may repeat, and their rows."""
        starts, rows = take_runs(self.starts, people)
        columns = (getattr(self, x.name).take(rows, axis=-1) for x in fields(self)[1:])
        return type(self)(starts, *columns), rows

    def inserted(
        self, owner: Indices, before: Indices, time: Any, mark: Any, barred: Any, source: Indices
    ) -> Self:
        """Return the paths with more rows, which have no results."""
        return type(self)(
            self.starts + starts_of(np.bincount(owner, minlength=len(self))),
            np.insert(self.time, before, time),
            np.insert(self.mark, before, mark),
            np.insert(self.barred, before, barred),
            np.insert(self.result, before, 0, axis=1),
            np.insert(self.source, before, source),
            np.insert(self.is_added, before, True),
        )

    def extended(self, time: Floats, mark: Any, barred: Any) -> Self:
        """Return the paths with one more row each, at the end."""
        ends = self.starts[1:]
        return self.inserted(np.arange(len(self)), ends, time, mark, barred, self.source[ends - 1])

    def last_times(self) -> Floats:
        """Return the time of each person's last row."""
        return self.time[self.starts[1:] - 1]

    def as_given(self) -> Self:
        """Return the paths as a condition, for the likelihood of what is added to them."""
        return replace(self, mark=self.mark | np.uint16(GIVEN))

    def cut_at(self, breaks: list[float]) -> Self:
        """Return the paths with a row at each break that falls inside a gap."""
        paths = self
        for time in breaks:
            is_inside = np.append(False, (paths.time[:-1] < time) & (time < paths.time[1:]))
            is_inside[paths.starts[:-1]] = False
            rows = np.flatnonzero(is_inside)
            owner = np.searchsorted(paths.starts, rows, "right") - 1
            mark = paths.mark[rows] & GIVEN | ANY_STATE
            source = paths.source[rows - 1]
            paths = paths.inserted(owner, rows, time, mark, paths.barred[rows], source)
        return paths


def _entries(scheme: Scheme, starts: Indices, state: NDArray[np.uint8]) -> Indices:
    """Return the rows at which an exact state is entered.

    A row that names the same state as the last one that named any is a stay, unless the state can
    be left and entered again with no other exact state between.
    """
    named = np.flatnonzero(state)
    places = np.flatnonzero(np.isin(state[named] - 1, scheme.exact))
    rows = named[places]
    first = starts[np.searchsorted(starts, rows, "right") - 1]
    before = named[np.maximum(places - 1, 0)]
    repeats = (before < rows) & (before >= first) & (state[before] == state[rows])
    steps = scheme.distances(scheme.exact)
    recurs = np.zeros(len(scheme.states) + 1, dtype=bool)
    for source, target in scheme.moves:
        recurs[target + 1] |= steps[target, source] < np.inf
    is_first = (rows == first) & (scheme.origin is None)
    return np.asarray(rows[~is_first & (~repeats | recurs[state[rows]])])
