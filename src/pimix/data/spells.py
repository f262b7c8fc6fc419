"""Covariates that are step functions of time."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._types import Data, Flags, Floats, Indices
from pimix.data.subjects import Subjects, starts_of, take_runs
from pimix.frames.columns import column, numbers, positions, refuse, subset
from pimix.frames.sources import as_frame
from pimix_core.rows.ragged import search_spans


@dataclass(frozen=True)
class Spells:
    """Spans of constant covariates. Subject i has rows starts[i] onwards, each ending at `stop`.

    A subject's first span reaches back, and the last forward, without end.
    """

    starts: Indices
    stop: Floats

    @property
    def vary(self) -> bool:
        """Whether anyone has more than one span."""
        return len(self.stop) >= len(self.starts)

    def owner(self) -> Indices:
        """Return each row's subject."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def take(self, subjects: Indices) -> tuple[Self, Indices]:
        """Return some subjects' spans, and the rows they came from."""
        starts, rows = take_runs(self.starts, subjects)
        return type(self)(starts, self.stop[rows]), rows

    def _keeping(self, rows: Flags, table: pd.DataFrame) -> tuple[Self, pd.DataFrame]:
        """Return some of the spans, at least one of each subject's, and their rows of a table."""
        if rows.all():
            return self, table
        starts = starts_of(np.add.reduceat(rows.astype(np.intp), self.starts[:-1]))
        stop = self.stop[rows]
        stop[starts[1:] - 1] = np.inf
        return type(self)(starts, stop), table[rows]

    def within(
        self, since: Floats | float, until: Floats, table: pd.DataFrame
    ) -> tuple[Self, pd.DataFrame]:
        """Leave out the spans that lie wholly outside follow-up. That at entry always stays."""
        owner, begins = self.owner(), np.roll(self.stop, 1)
        begins[self.starts[:-1]] = -np.inf
        entry = np.broadcast_to(since, len(until))[owner]
        is_begun = (begins < until[owner]) | (begins <= entry)
        return self._keeping(is_begun & (self.stop > entry), table)

    def merged(self, table: pd.DataFrame) -> tuple[Self, pd.DataFrame]:
        """Join neighbouring spans with equal values, so that how they were cut changes nothing."""
        changes = self.stop == np.inf
        for _, values in table.items():
            is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
            codes = values.to_numpy() if is_plain else pd.factorize(values)[0]
            changes[:-1] |= codes[:-1] != codes[1:]
        return self._keeping(changes, table)

    def episodes(
        self, subject: Indices, left: Floats, right: Floats
    ) -> tuple[Indices, Indices, Floats, Floats]:
        """Cut intervals (left, right] at the spans: return each piece's interval, row and ends."""
        if not self.vary:
            return np.arange(len(subject)), subject, left, right
        high = self.starts[subject + 1] - 1
        first = search_spans(self.stop, self.starts[subject], high, np.array(left), True)
        lengths = search_spans(self.stop, first, high, np.array(right), False) - first + 1
        source, starts = np.repeat(np.arange(len(subject)), lengths), starts_of(lengths)
        row = np.arange(len(source)) + (first - starts[:-1])[source]
        ends = self.stop[row]
        begins = np.roll(ends, 1)
        begins[starts[:-1]], ends[starts[1:] - 1] = left, right
        return source, row, begins, ends


def spells_of(
    people: pd.DataFrame,
    covariates: Data | None,
    id: str | None,
    needed: list[str],
    until: Floats,
    since: Floats | float = 0.0,
) -> tuple[Spells, pd.DataFrame]:
    """Return the spans of people followed from `since` `until`, and their `needed` columns.

    The people's index holds their ids if `covariates` is given.
    """
    if covariates is None:
        return Spells(np.arange(len(people) + 1), np.full(len(people), np.inf)), subset(
            people, needed
        )
    if id is None:
        raise ValueError("Time-varying covariates need id=, the column that names the subject.")
    table = as_frame(covariates)
    if both := [name for name in needed if name in table.columns and name in people.columns]:
        raise DataError(f"{both[0]!r} is in both the data and the covariates. Keep it in one.")
    start, stop = numbers(table, "start"), numbers(table, "stop")
    if (is_empty := start == stop).any():  # no time at risk, unless it is a subject's only row
        is_empty &= column(table, id).isin(column(table, id)[~is_empty]).to_numpy()
        table, start, stop = table[~is_empty], start[~is_empty], stop[~is_empty]
    spans = Subjects.of(table, id, start)
    place = positions(spans.labels, people.index)
    refuse(people, place < 0, "There are no covariate rows", "Add rows that cover the follow-up.")
    start, stop = spans.time, stop[spans.order]
    first, last = spans.starts[place], spans.starts[place + 1] - 1
    reached = np.roll(stop, 1)
    reached[spans.starts[:-1]] = start[spans.starts[:-1]]
    reached[first] = np.minimum(since, start[first])
    remedy = "Each row's start must be the stop before it, from baseline to the end of follow-up."
    odd = np.flatnonzero((start != reached) | ~(start <= stop))
    odd = odd[np.isin(spans.owner[odd], place)] if len(odd) else odd
    slack = 1e-10 * np.abs(start[odd])
    for fault, offending in [
        ("are missing an end, or stop before they start", odd[~(start[odd] <= stop[odd])]),
        ("overlap", odd[start[odd] < reached[odd] - slack]),
        ("leave a gap", odd[start[odd] > reached[odd] + slack]),
        ("end before the follow-up does", last[stop[last] < until * (1 - 1e-10)]),
    ]:
        if len(offending):
            flags = np.isin(np.arange(len(start)), offending)
            spans.refuse(flags, f"Covariate rows {fault}", remedy)
    stop[last] = np.inf
    spells, rows = Spells(spans.starts, stop), spans.order
    if not np.array_equal(place, np.arange(len(spans))):
        spells, places = spells.take(place)
        rows = rows[places]
    lengths = np.diff(spells.starts)
    columns = {
        name: column(table, name).array.take(rows)
        if name in table.columns
        else column(people, name).array.repeat(lengths)
        for name in needed
    }
    return spells, pd.DataFrame(columns, people.index.repeat(lengths), copy=False)
