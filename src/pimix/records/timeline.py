"""Dated rows in order of person and time, and searches within each person's."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pimix._threads import streamed
from pimix._types import Flags, Floats, Indices
from pimix.data.subjects import Subjects
from pimix_core.rows.ragged import find_flags, search_spans


def taken(series: "pd.Series[Any]", places: Indices) -> Any:
    """Return a column at some places, missing at -1, in a type that loses nothing."""
    if places.min(initial=0) >= 0:
        return series.array.take(places)
    is_whole = isinstance(series.dtype, np.dtype) and series.dtype.kind in "biu"
    array = pd.array(series.to_numpy()) if is_whole else series.array
    return array.take(places, allow_fill=True)


class Spans(NamedTuple):
    """For each of some people or baselines, the sorted rows from `low` up to `high`."""

    low: Indices
    high: Indices

    def first(self, flags: Flags) -> Indices:
        """Return the first flagged row of each, or -1."""
        return find_flags(flags.view(np.uint8), self.low, self.high, False)

    def last(self, flags: Flags) -> Indices:
        """Return the last flagged row of each, or -1."""
        return find_flags(flags.view(np.uint8), self.low, self.high, True)

    def count(self, chosen: Flags, before: Indices | None = None) -> int:
        """Return the number of rows in some of them, given how many count `before` each row."""
        sizes = self.high - self.low if before is None else before[self.high] - before[self.low]
        return int(np.sum(sizes, where=chosen & (sizes > 0)))


@dataclass(frozen=True)
class Timeline:
    """A table of visits or tests. Rows with no date come last in each person's.

    For a partition, `elsewhere` has values that some columns take in the whole.
    """

    frame: pd.DataFrame
    subjects: Subjects
    elsewhere: Mapping[str, Any] = field(default_factory=dict)

    def of(self, people: Indices | None = None) -> Spans:
        """Return all the rows of some people, or of each."""
        starts = self.subjects.starts
        whole = Spans(starts[:-1], starts[1:])
        return whole if people is None else Spans(whole.low[people], whole.high[people])

    def reaching(self, spans: Spans, time: Floats) -> Indices:
        """Return the first row of each span that is at a time or after it."""
        return search_spans(self.subjects.time, *spans, np.ascontiguousarray(time), False)

    def past(self, spans: Spans, time: Floats) -> Indices:
        """Return the first row of each span that is after a time."""
        return search_spans(self.subjects.time, *spans, np.ascontiguousarray(time), True)

    def between(self, spans: Spans, start: Floats, stop: Floats) -> Spans:
        """Return the rows from one time to another, both included."""
        searches = [(self.reaching, start), (self.past, stop)]
        return Spans(*streamed(lambda x: x[0](spans, x[1]), searches))

    def times(self, rows: Indices, otherwise: float) -> Floats:
        """Return the times of sorted rows, with a value for -1."""
        times = self.subjects.time[rows] if len(self.subjects.time) else np.empty(len(rows))
        times[rows < 0] = otherwise
        return times

    def filled(self, series: "pd.Series[Any]") -> Flags:
        """Say which sorted rows have a value in a column."""
        return np.asarray(series.notna().to_numpy()[self.subjects.order])

    def values(self, series: "pd.Series[Any]", rows: Indices) -> Any:
        """Return a column at sorted rows, missing at -1, in a type that loses nothing."""
        places = self.subjects.order[rows] if len(self.subjects.order) else rows
        places[rows < 0] = -1
        return taken(series, places)

    def differ(self, series: "pd.Series[Any]", a: Indices, b: Indices) -> Flags:
        """Say which pairs of sorted rows have different values."""
        first, second = (pd.Series(self.values(series, rows)) for rows in (a, b))
        if series.dtype == object:
            first, second = first.astype(str), second.astype(str)
        return np.asarray(first != second, dtype=bool)


@dataclass(frozen=True)
class Baselines:
    """The rows to be made, in order of person and time: whose each is, and its time."""

    person: Indices
    time: Floats

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Indices | Flags) -> Self:
        """Return some of them."""
        return type(self)(self.person[rows], self.time[rows])
