"""Tables with several rows per subject."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pimix._errors import DataError, listing
from pimix._types import Flags, Floats, Indices
from pimix.files.meanings import with_labels_of
from pimix.frames.columns import SUBJECT, column, labelled_groups
from pimix_core.rows.ragged import group_rows


def starts_of(lengths: Indices | Flags) -> Indices:
    """Return where runs of these lengths start when laid end to end, and where the last ends."""
    starts = np.zeros(len(lengths) + 1, dtype=np.intp)
    np.cumsum(lengths, out=starts[1:])
    return starts


def take_runs(starts: Indices, chosen: Indices) -> tuple[Indices, Indices]:
    """Return the starts of the chosen runs when laid end to end, and their elements' old places."""
    lengths = starts[chosen + 1] - starts[chosen]
    new = starts_of(lengths)
    return new, np.arange(new[-1]) + np.repeat(starts[chosen] - new[:-1], lengths)


def ranks_in_runs(lengths: Indices) -> tuple[Indices, Indices]:
    """Return the run of each element, and its rank there, for runs of these lengths."""
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return owner, np.arange(len(owner)) - starts_of(lengths)[owner]


def by_owner(terms: Floats, owner: Indices, size: int) -> Floats:
    """Add up each row of terms over the columns of each owner."""
    return np.array([np.bincount(owner, row, size) for row in terms], float).reshape(-1, size)


@dataclass(frozen=True)
class Subjects:
    """A table's rows in order of subject and time. Subject i has places starts[i] onwards."""

    labels: pd.Index
    starts: Indices
    order: Indices
    time: Floats

    @classmethod
    def of(cls, frame: pd.DataFrame, id: str, time: Floats | None = None) -> Self:
        """Sort rows by the labels in column `id`, and then by `time`, with missing ones last."""
        codes, labels = labelled_groups(frame, id)
        return cls(labels.rename(SUBJECT), *group_rows(codes, len(labels), time))

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def owner(self) -> Indices:
        """The subject of each sorted row."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @cached_property
    def is_first(self) -> Flags:
        """Whether each sorted row is its subject's first."""
        first = np.zeros(len(self.order) + 1, dtype=bool)
        first[self.starts] = True
        return first[:-1]

    def with_rows(self) -> Self:
        """Return the subjects who have a row."""
        if (has_rows := np.diff(self.starts) > 0).all():
            return self
        starts = self.starts[np.append(has_rows, True)]
        return type(self)(self.labels[has_rows], starts, self.order, self.time)

    def among(self, labels: pd.Index, places: Indices) -> Self:
        """Return the same rows as those of some of `labels`, each subject at its place there."""
        starts, rows, time = group_rows(places[self.owner].astype(np.int32), len(labels), self.time)
        return type(self)(labels, starts, self.order[rows], time)

    def is_repeat(self) -> Flags:
        """Return whether each sorted row has the subject and the time of the row before it."""
        same = np.append(False, (self.time[1:] == self.time[:-1]) & (self.time[1:] < np.inf))
        return np.asarray(same[: len(self.time)] & ~self.is_first)

    def undated(self) -> Indices:
        """Return each subject's number of rows with no time."""
        rows = np.flatnonzero(self.time == np.inf)
        return np.bincount(np.searchsorted(self.starts, rows, "right") - 1, minlength=len(self))

    def count(self, flags: Flags) -> Indices:
        """Return each subject's number of flagged rows."""
        return np.bincount(self.owner[flags], minlength=len(self))

    def latest(self, flags: Flags, otherwise: float) -> Floats:
        """Return the time of each subject's last flagged row."""
        times = np.full(len(self), otherwise)
        np.maximum.at(times, self.owner[flags], self.time[flags])
        return times

    def earliest(self, flags: Flags) -> Floats:
        """Return the time of each subject's first flagged row, or infinity."""
        times = np.full(len(self), np.inf)
        np.minimum.at(times, self.owner[flags], self.time[flags])
        return times

    def refuse(self, offending: Flags, fault: str, remedy: str, timed: bool = True) -> None:
        """Raise a DataError that names the subjects of offending sorted rows, if there are any."""
        if offending.any():
            names = self.labels[np.unique(self.owner[offending])].tolist()
            when = f" (first at time {self.time[offending][0]:g})" if timed else ""
            who = "subject" if len(names) == 1 else "subjects"
            raise DataError(f"{fault} for {who} {listing(map(repr, names))}{when}. {remedy}")

    def table(self, frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        """Return a row per subject of columns that have one value for each, where not missing."""
        columns = {name: self._constant(frame, name) for name in names}
        return with_labels_of(pd.DataFrame(columns, self.labels), frame)

    def _constant(self, frame: pd.DataFrame, name: str) -> Any:
        series = column(frame, name)
        codes = series.to_numpy() if series.dtype == np.float64 else pd.factorize(series)[0]
        codes, known = codes[self.order], series.notna().to_numpy()[self.order]
        source = self.starts[:-1].copy()
        if not known.all():
            source[self.owner[known]] = np.flatnonzero(known)
        self.refuse(
            known & (codes != codes[source][self.owner]),
            f"Column {name!r} has more than one value",
            "It must describe the subject, not the visit: use its value at baseline.",
            timed=False,
        )
        return series.array.take(self.order[source])
