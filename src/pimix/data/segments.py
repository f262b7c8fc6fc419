"""Covariates that are step functions of time."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pimix._errors import DataError
from pimix._types import Data, Floats, Indices
from pimix.data.subjects import Subjects, starts_of, take_runs
from pimix.frames.columns import column, numbers, positions, refuse, subset
from pimix.frames.sources import as_frame


def _keys(subject: Indices, time: Floats) -> NDArray[np.complex128]:
    keys = subject.astype(complex)  # complex numbers sort by real and then imaginary part
    keys.imag = time
    return keys


@dataclass(frozen=True)
class Segments:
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

    def pieces(
        self, subject: Indices, left: Floats, right: Floats
    ) -> tuple[Indices, Indices, Floats, Floats]:
        """Cut intervals (left, right] at the spans: return each piece's interval, row and ends."""
        if not self.vary:
            return np.arange(len(subject)), subject, left, right
        ends = _keys(self.owner(), self.stop)
        first = np.searchsorted(ends, _keys(subject, left), "right")
        lengths = np.maximum(np.searchsorted(ends, _keys(subject, right), "left") - first + 1, 1)
        source = np.repeat(np.arange(len(subject)), lengths)
        rank = np.arange(len(source)) - starts_of(lengths)[source]
        row = first[source] + rank
        begins = np.where(rank > 0, self.stop[row - 1], left[source])
        return source, row, begins, np.minimum(self.stop[row], right[source])


def segments_of(
    people: pd.DataFrame, covariates: Data | None, id: str | None, needed: list[str], until: Floats
) -> tuple[Segments, pd.DataFrame]:
    """Return the spans of people who are followed `until`, and a table of their `needed` columns.

    The people's index holds their ids if `covariates` is given.
    """
    if covariates is None:
        return Segments(np.arange(len(people) + 1), np.full(len(people), np.inf)), subset(
            people, needed
        )
    if id is None:
        raise ValueError("Time-varying covariates need id=, the column that names the subject.")
    table = as_frame(covariates)
    if both := [name for name in needed if name in table.columns and name in people.columns]:
        raise DataError(f"{both[0]!r} is in both the data and the covariates. Keep it in one.")
    start, stop = numbers(table, "start"), numbers(table, "stop")
    spans = Subjects.of(table, id, start)
    place = positions(spans.labels, people.index)
    refuse(people, place < 0, "There are no covariate rows", "Add rows that cover the follow-up.")
    start, stop = spans.time, stop[spans.order]
    reached, last = np.where(spans.is_first, 0.0, np.roll(stop, 1)), np.roll(spans.is_first, -1)
    needs, slack = np.full(len(spans), -np.inf), 1e-10 * np.abs(reached)
    needs[place] = until
    remedy = "Each row's start must be the stop before it, from time 0 to the end of follow-up."
    for fault, offending in [
        ("are missing an end, or stop before they start", ~(start < stop)),
        ("overlap", (start < reached - slack) & ~spans.is_first),
        ("leave a gap", start > reached + slack),
        ("end before the follow-up does", last & (stop < needs[spans.owner] * (1 - 1e-10))),
    ]:
        spans.refuse(offending & (needs > -np.inf)[spans.owner], f"Covariate rows {fault}", remedy)
    segments, rows = Segments(spans.starts, np.where(last, np.inf, stop)).take(place)
    owner = segments.owner()
    columns = {
        name: column(table, name).array.take(spans.order[rows])
        if name in table.columns
        else column(people, name).array.take(owner)
        for name in needed
    }
    return segments, pd.DataFrame(columns, people.index[owner])
