"""The values that were known at a baseline."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataWarning, listing, warn
from pimix._threads import streamed
from pimix._types import Flags, Indices
from pimix.data.subjects import starts_of
from pimix.frames.columns import find, subset
from pimix.records.tables import end_to_end, pooled
from pimix.records.timeline import Baselines, Spans, Timeline, taken


def any_column(frame: pd.DataFrame, name: str) -> "pd.Series[Any]":
    """Return a column, even one of lists: it is only carried along."""
    label = find(frame, name)
    if label is not None and isinstance(series := frame[label], pd.Series):
        return series
    return subset(frame, [name])[name]  # which says what is wrong


def describes_people(visits: Timeline, name: str) -> bool:
    """Say whether a column is filled and constant in all of everyone's rows."""
    if (series := any_column(visits.frame, name)).hasnans:
        return False
    later = np.flatnonzero(~visits.subjects.is_first)
    return not any(visits.differ(series, x, x - 1).any() for x in (later[:1000], later))


def at_baseline(
    table: Timeline,
    names: Sequence[str],
    baselines: Baselines,
    window: float,
    is_constant: Callable[[str], bool] | None,
    looking_back: bool = False,
) -> dict[str, Any]:
    """Return each baseline's first value from then to `window` after it.

    If `looking_back`, the latest value up to the baseline comes before that. Given `is_constant`,
    every baseline should have a row, and a column that describes people may come from any.
    """
    own = table.of(baselines.person)
    early = table.between(own, baselines.time, baselines.time + window)
    before = Spans(own.low, table.past(own, baselines.time)) if looking_back else None
    del own
    unseen = 0 if is_constant is None else int((early.low == early.high).sum())
    repeats = table.subjects.is_repeat()
    chosen, doubtful, lacking = [], [], []

    def found(name: str) -> tuple[str, "pd.Series[Any]", Flags]:
        return name, (series := any_column(table.frame, name)), table.filled(series)

    for name, series, filled in streamed(found, names):
        rows = early.first(filled)
        if is_constant is not None and _is_undated(table, filled):  # as REDCap has a person's own
            rows = table.of(baselines.person).first(filled)
        elif before is not None:
            latest = before.last(filled)
            day = Spans(table.reaching(before, table.times(latest, np.inf)), before.high)
            rows = np.where(latest < 0, rows, day.first(filled))
        elif unseen and is_constant is not None and is_constant(name):
            whole = table.of(baselines.person)
            rows = np.where(whole.low < whole.high, whole.low, -1)
        elif unseen:
            lacking.append(repr(name))
        if len(torn := baselines.person[_torn(table, series, filled, repeats, rows)]):
            doubtful.append(f"{name!r} ({listing(table.subjects.labels[np.unique(torn)], 3)})")
        chosen.append((name, series, rows))
    values = dict(streamed(lambda x: (x[0], table.values(x[1], x[2])), chosen))
    if doubtful:
        warn(
            f"Some people have two values on the day of baseline, in {listing(doubtful)}. The "
            "first in the table is taken.",
            DataWarning,
        )
    if lacking:
        warn(
            f"{unseen:,} people have no visit from baseline to the end of the window, so "
            f"they have no value of {listing(lacking)}.",
            DataWarning,
        )
    return values


def _is_undated(table: Timeline, filled: Flags) -> bool:
    """Say whether a column is filled, but only in rows that have no date."""
    time = table.subjects.time
    return bool(filled.any() and time[filled.argmax()] == np.inf and (time[filled] == np.inf).all())


def of_each(table: Timeline, names: Sequence[str], person: Indices) -> dict[str, Any]:
    """Return columns of a table of people, which must have one value for each, at some persons."""
    has_rows = np.diff(table.subjects.starts) > 0
    if has_rows.sum() == len(table.frame):
        rows = np.where(has_rows, table.subjects.starts[:-1], -1)[person]
        return {name: table.values(any_column(table.frame, name), rows) for name in names}
    each = table.subjects.with_rows().table(table.frame, list(names))
    rows = np.where(has_rows, np.cumsum(has_rows) - 1, -1)[person]
    return {name: taken(each[name], rows) for name in names}


def filled_in(first: Any, second: Any) -> Any:
    """Return values, with their gaps filled from others."""
    gaps = np.asarray(pd.isna(first))
    if not gaps.any() or gaps.all():
        return second if gaps.any() else first
    both = end_to_end([pd.Series(first), pd.Series(second)])
    return both.array.take(np.arange(len(gaps)) + gaps * len(gaps))


def sources(
    visits: Timeline, seen: Sequence[str], tests: Timeline | None, tested: Sequence[str]
) -> list[tuple[Timeline, list[str]]]:
    """Return each table with the columns to take from it. Those that both have are pooled."""
    shared = [name for name in seen if name in tested]
    found = [(visits, [name for name in seen if name not in shared])]
    if tests is not None:
        found.append((tests, [name for name in tested if name not in shared]))
        found += [(pooled(visits, tests, shared), shared)] if shared else []
    return found


def with_people(dated: dict[str, Any], fixed: dict[str, Any]) -> dict[str, Any]:
    """Return both sets of columns. Of one that they share, the dated value comes first."""
    columns = fixed | dated
    for name in (x for x in fixed if x in dated):
        columns[name], other = (
            filled_in(dated[name], fixed[name]),
            filled_in(fixed[name], dated[name]),
        )
        codes = pd.factorize(end_to_end([pd.Series(columns[name]), pd.Series(other)]))[0]
        if count := np.count_nonzero(codes[: len(other)] != codes[len(other) :]):
            warn(
                f"Several tables have a column {name!r}, and they disagree at {count:,} baselines. "
                "The dated value is taken. Rename it in one, or leave it out of covariates.",
                DataWarning,
            )
    return columns


def _torn(
    table: Timeline, series: "pd.Series[Any]", filled: Flags, repeats: Flags, rows: Indices
) -> Indices:
    """Return which of the sorted rows have another value later on their own day."""
    if not repeats.any():
        return rows[:0]
    repeats = np.append(repeats, False)
    shared = np.flatnonzero(repeats[rows + 1] & (rows >= 0))
    first = rows[shared] + 1
    lengths = Spans(first, np.full(len(first), len(repeats))).first(~repeats) - first
    owner = np.repeat(np.arange(len(first)), lengths)
    others = np.arange(len(owner)) + (first - starts_of(lengths)[:-1])[owner]
    owner, others = owner[filled[others]], others[filled[others]]
    return shared[owner[table.differ(series, others, rows[shared][owner])]]
