"""The guard against follow-up that is conditional on a screen's result.

A programme examines people because of a screen. If unexamined negative screens count for nothing,
people are seen to be disease-free only after turning positive, and risk comes out far too high. The
sign is that some results of a column seldom lead to a conclusive visit, while others do, and that
those results make up most of the visits after baseline.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pimix._errors import listing
from pimix._threads import streamed
from pimix._types import Flags, Floats
from pimix.files.text import folded
from pimix.frames.columns import distinct
from pimix.records.timeline import Spans, Timeline

_RARELY = 0.2  # results that lead to a conclusive visit less often are rarely examined
_LEAST_INCONCLUSIVE = 0.25  # of all later visits, where each biopsy may be a row of its own
_LEAST_VISITS = 20  # of one result, for its share to mean something
_MOST_LABELS = 200
_MOST_CODES = 20  # a column with more distinct numbers is a measurement, and is cut in two
_CONSEQUENCE = (
    "If examination followed a screen's result, people are known to be disease-free only after "
    "screening positive, and risks come out many times too high."
)


class FollowUp(NamedTuple):
    """All contacts, which are conclusive, and the times after baseline that count for each person.

    Those run from just after `start` to `stop`.
    """

    contacts: Timeline
    is_conclusive: Flags
    start: Floats
    stop: Floats

    def covers(self, table: Timeline) -> Flags:
        """Say which of a table's sorted rows are later visits."""
        time, sizes = table.subjects.time, np.diff(table.subjects.starts)
        is_within = (time > np.repeat(self.start, sizes)) & (time <= np.repeat(self.stop, sizes))
        return np.asarray(is_within & (time < np.inf))

    def next_conclusive(self, table: Timeline, slack: float) -> Floats:
        """Return the time of the first conclusive contact from `slack` before each sorted row."""
        own = self.contacts.of(table.subjects.owner)
        rest = Spans(self.contacts.reaching(own, table.subjects.time - slack), own.high)
        return self.contacts.times(rest.first(self.is_conclusive), np.inf) + slack


def _rounded(labels: pd.Index) -> pd.Index:
    """Return numbers cut down to three digits, with <10 just under 10. Words stay as they are."""
    if labels.dtype.kind in "biuf":
        values = labels.to_numpy(float)
    else:
        text = labels.astype(str).str.strip()
        bare = text.str.lstrip("<>=≤≥ ").to_numpy(object)
        values = np.array(pd.to_numeric(bare, errors="coerce"), dtype=float)
        values -= 1e-6 * np.abs(values) * np.asarray(text.str.match("<[^=]"))
    if not np.isfinite(values).all():
        return labels.astype(str)
    digits = 2 - np.floor(np.log10(np.abs(np.where(values == 0, 1.0, values))))
    scale = 10.0 ** np.clip(digits, -100, 100)
    rounded: pd.Index = pd.Index(np.floor(values * scale + 1e-9) / scale)
    return rounded


def _by_result(
    table: Timeline, is_later: Flags, conclusive_at: Floats, slack: float, name: str
) -> pd.DataFrame | None:
    """Count each result's later visits, those that led to a conclusive one, and its changes.

    A result leads to whatever comes before the column is next filled.
    """
    series = table.frame[name]
    if not isinstance(series, pd.Series) or series.dtype.kind in "mMc":
        return None
    try:
        codes, labels = distinct(series)
    except (TypeError, NotImplementedError):  # lists
        return None
    labels = _rounded(labels)
    if labels.dtype.kind == "O" and len(labels) > _MOST_LABELS:
        return None
    codes = codes[table.subjects.order]
    rows = np.flatnonzero(codes >= 0)
    codes, time = codes[rows], table.subjects.time[rows]
    goes_on = np.diff(table.subjects.owner[rows], append=-1) == 0
    until = np.where(goes_on, np.roll(time, -1), np.inf)
    flags = {
        "visits": is_later[rows],
        "examined": is_later[rows]
        & ((conclusive_at[rows] < until) | (conclusive_at[rows] <= time + slack)),
        "changes": goes_on & (np.roll(codes, -1) != codes),
    }
    counts = {key: np.bincount(codes[x], minlength=len(labels)) for key, x in flags.items()}
    return pd.DataFrame(counts, labels).groupby(level=0).sum()


class _Finding(NamedTuple):
    """A column's rarely examined results: in words, as a condition, and with their shares."""

    results: str
    condition: str
    of_visits: float
    examined: float
    others_examined: float


def _finding(name: str, counts: pd.DataFrame) -> _Finding | None:
    visits, examined = (counts[key].to_numpy(float) for key in ("visits", "examined"))
    if len(counts) < 2 or not counts["changes"].any():  # it describes people, and not screens
        return None
    spelt = name if name.isidentifier() else f"`{name}`"
    is_numeric = counts.index.dtype.kind == "f"
    if is_numeric and len(counts) > _MOST_CODES:
        # The cut with the largest chi-squared between the values below it and the rest.
        below, total = np.cumsum(visits)[:-1], max(visits.sum(), 1.0)
        excess = np.cumsum(examined)[:-1] - below * examined.sum() / total
        cut = int(np.argmax(excess**2 / np.maximum(below * (total - below), 1.0)))
        is_rare = (np.arange(len(counts)) <= cut) == (excess[cut] < 0)
        results = condition = (
            f"{spelt} {'<' if excess[cut] < 0 else '>='} {counts.index[cut + 1]:g}"
        )
    else:
        is_rare = (visits >= _LEAST_VISITS) & (examined < _RARELY * visits)
        order = np.argsort(-visits, kind="stable")
        shown = [f"{x:g}" if is_numeric else repr(x) for x in counts.index[order[is_rare[order]]]]
        results = f"{name} {listing(shown, 3)}"
        condition = f"{spelt} == {shown[0]}" if shown else ""
    rare, others = visits[is_rare].sum(), visits[~is_rare].sum()
    if rare <= others or others < _LEAST_VISITS:
        return None
    seldom, often = examined[is_rare].sum() / rare, examined[~is_rare].sum() / others
    if seldom >= _RARELY or often < max(3 * seldom, _RARELY) or examined[~is_rare].sum() < 10:
        return None
    return _Finding(results, condition, rare / (rare + others), seldom, often)


@dataclass(frozen=True)
class Examinations:
    """Counts of later visits, in all and by each column's results. Those of partitions add up."""

    later: int = 0
    inconclusive: int = 0
    by_column: dict[str, pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        follow_up: FollowUp,
        tables: Sequence[tuple[Timeline, Sequence[str], float | None]],
        is_whole: bool,
    ) -> Self:
        """Count them, given each table, the columns to pass over, and the slack in its dates.

        Tests that are not visits have a slack: they may be dated so long after their own visit.
        For a whole export that is mostly conclusive, the totals settle the matter.
        """
        is_later = follow_up.covers(follow_up.contacts)
        later = int(is_later.sum())
        inconclusive = int(np.count_nonzero(is_later & ~follow_up.is_conclusive))
        for table, _, slack in tables:
            if slack is not None:  # its rows are no contacts, and say nothing
                apart = int(follow_up.covers(table).sum())
                later, inconclusive = later + apart, inconclusive + apart
        by_column: dict[str, pd.DataFrame] = {}
        if is_whole and inconclusive <= _LEAST_INCONCLUSIVE * later:
            return cls(later, inconclusive)
        for table, passed_over, slack in tables:
            conclusive_at = follow_up.next_conclusive(table, slack or 0.0)
            count = partial(_by_result, table, follow_up.covers(table), conclusive_at, slack or 0.0)
            skipped = set(map(folded, passed_over))
            names = [x for x in table.frame.columns if folded(x) not in skipped]
            pairs = zip(names, streamed(count, names), strict=True)
            by_column |= {str(name): counts for name, counts in pairs if counts is not None}
        return cls(later, inconclusive, by_column)

    @classmethod
    def total(cls, parts: Iterable[Self]) -> Self:
        """Add up those of some partitions."""
        parts, by_column = list(parts), {}
        for name in dict.fromkeys(name for part in parts for name in part.by_column):
            tables = [x.by_column[name] for x in parts if len(x.by_column.get(name, ()))]
            if len({x.index.dtype.kind for x in tables}) > 1:
                tables = [x.rename(index=str) for x in tables]  # some saw no word among the numbers
            if tables:
                by_column[name] = pd.concat(tables).groupby(level=0).sum()
        return cls(sum(x.later for x in parts), sum(x.inconclusive for x in parts), by_column)

    def doubts(self, has_every_column: bool) -> list[str]:
        """Return the warning, if one is due. Without every column, the screen's may be unseen."""
        if self.inconclusive <= _LEAST_INCONCLUSIVE * self.later:
            return []
        found = [x for name, counts in self.by_column.items() if (x := _finding(name, counts))][:3]
        if found:
            shares = " ".join(
                f"Of the later visits, {x.of_visits:.0%} had {x.results}, and {x.examined:.0%} of "
                f"those led to a conclusive result, against {x.others_examined:.0%} of the rest."
                for x in found
            )
            condition = " & ".join(x.condition for x in found)
            return [
                f"Most visits after baseline count for nothing. {shares} {_CONSEQUENCE} Say which "
                f'screens rule disease out, as in --disease-free-when "{condition}" '
                "(disease_free_when= in Python)."
            ]
        can_tell = any(x["changes"].any() and x["visits"].any() for x in self.by_column.values())
        if (can_tell and has_every_column) or self.inconclusive < max(
            self.later / 2, 5 * _LEAST_VISITS
        ):
            return []
        return [
            f"Of the visits after baseline, {self.inconclusive / self.later:.0%} are inconclusive "
            f"and count for nothing, and no column that was read says why. {_CONSEQUENCE} Say "
            "which screens rule disease out with --disease-free-when (disease_free_when= in "
            "Python)."
        ]
