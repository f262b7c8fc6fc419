"""The values that were known at a person's baseline."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataWarning, listing, warn
from pimix._types import Flags, Floats, Indices
from pimix.data.subjects import Subjects
from pimix.frames.columns import find, subset


def at_baseline(
    frame: pd.DataFrame,
    names: Sequence[str],
    subjects: Subjects,
    since: Floats,
    window: float,
    kept: Flags,
) -> dict[str, Any]:
    """Return each subject's first value from baseline to `window` after it.

    `since` is the time of each sorted row. A column that describes people, being filled and
    constant in all of everyone's rows, may come from any row.
    """
    early, values = np.flatnonzero((since >= 0) & (since <= window)), {}
    unseen = kept & (np.bincount(subjects.owner[early], minlength=len(subjects)) == 0)
    doubtful, lacking = [], []
    for name in names:
        series = _any_column(frame, name)
        rows = early[series.notna().to_numpy()[subjects.order[early]]]
        owner = subjects.owner[rows]
        is_first = np.diff(owner, prepend=-1) > 0
        source = np.full(len(subjects), -1)
        source[owner[is_first]] = rows[is_first]
        again = rows[~is_first & (since[rows] == since[source[owner]]) & kept[owner]]
        differs = _differ(series, subjects, again, source[subjects.owner[again]])
        if len(torn := np.unique(subjects.owner[again[differs]])):
            doubtful.append(f"{name!r} ({listing(subjects.labels[torn], 3)})")
        if unseen.any() and _describes_people(series, subjects):
            source = subjects.starts[:-1]
        elif unseen.any():
            lacking.append(repr(name))
        places = np.where(source < 0, -1, subjects.order[source])
        values[name] = _taken(series, places, kept)
    if doubtful:
        warn(
            f"Some people have two values on the day of baseline, in {listing(doubtful)}. The "
            "first in the table is taken.",
            DataWarning,
        )
    if lacking:
        warn(
            f"{unseen.sum():,} people have no visit from baseline to the end of the window, so "
            f"they have no value of {listing(lacking)}.",
            DataWarning,
        )
    return values


def _any_column(frame: pd.DataFrame, name: str) -> "pd.Series[Any]":
    """Return a column, even one of lists: it is only carried along."""
    label = find(frame, name)
    if label is not None and isinstance(series := frame[label], pd.Series):
        return series
    return subset(frame, [name])[name]  # which says what is wrong


def _differ(series: "pd.Series[Any]", subjects: Subjects, a: Indices, b: Indices) -> Flags:
    first, second = (pd.Series(series.array.take(subjects.order[rows])) for rows in (a, b))
    if series.dtype == object:
        first, second = first.astype(str), second.astype(str)
    return np.asarray(first != second, dtype=bool)


def _describes_people(series: "pd.Series[Any]", subjects: Subjects) -> bool:
    later = np.flatnonzero(~subjects.is_first)
    return not series.hasnans and not _differ(series, subjects, later, later - 1).any()


def _taken(series: "pd.Series[Any]", places: Indices, kept: Flags) -> Any:
    """Return the values at some places, missing at -1, in a type that loses nothing."""
    places = np.where(kept, places, 0)
    if (places < 0).any() and isinstance(series.dtype, np.dtype) and series.dtype.kind in "biu":
        return pd.array(series.to_numpy()).take(places, allow_fill=True)
    return series.array.take(places, allow_fill=True)
