"""Several kinds of event on the same subjects, each as exposure and windows that hold events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note
from pimix._types import Floats, Indices
from pimix.data.outcomes import BEFORE_BASELINE, ColumnNames, Intervals, Kind, RightCensored
from pimix.data.rounding import tied, tying
from pimix.data.subjects import Subjects, starts_of, take_runs
from pimix.frames.columns import SUBJECT, coded, column, groups, numbers, refuse, rows_at


@dataclass(frozen=True)
class EventProcess:
    """One kind of event. Subject i is exposed up to followed[i], which is negative for never.

    Window (left, right] of a subject holds `count` events inside the exposure or, where the count
    is 0, a first event after it. An exact time's window starts at the previous float.

    Exposure begins at `entry`, which is NaN where missing, and negative for the earliest there is.
    `status` is 1 for a prevalent case, 0 for someone free at entry, and NaN where it is unknown.
    """

    followed: Floats
    subject: Indices
    left: Floats
    right: Floats
    count: Floats
    entry: Floats | None = None
    status: Floats | None = None

    def take(self, subjects: Indices) -> Self:
        """Return the given subjects, who may repeat."""
        lengths = np.bincount(self.subject, minlength=len(self.followed))
        rows = take_runs(starts_of(lengths), subjects)[1]
        owner = np.repeat(np.arange(len(subjects)), lengths[subjects])
        entry, status = (None if x is None else x[subjects] for x in (self.entry, self.status))
        return replace(
            self.windows(rows),
            followed=self.followed[subjects],
            subject=owner,
            entry=entry,
            status=status,
        )

    def windows(self, rows: Indices) -> Self:
        """Return the process with only some of its windows."""
        return replace(
            self,
            subject=self.subject[rows],
            left=self.left[rows],
            right=self.right[rows],
            count=self.count[rows],
        )

    def origins(self) -> Floats:
        """Return each subject's time of entry, or 0."""
        return np.zeros(len(self.followed)) if self.entry is None else np.fmax(self.entry, 0.0)

    def begins(self) -> Floats:
        """Return the open left end of each exposure. From time 0, it holds that time itself."""
        origins = self.origins()
        return np.where(origins > 0, np.minimum(origins, self.followed), BEFORE_BASELINE)

    def prevalent(self) -> Indices:
        """Return the subjects who are known to have had the event by entry."""
        return self.subject[:0] if self.status is None else np.flatnonzero(self.status == 1)

    def last_times(self) -> Floats:
        """Return the last time at which each subject was observed."""
        last = self.followed.copy()
        np.maximum.at(last, self.subject, self.right)
        return last


def first_entries(processes: Sequence[EventProcess]) -> Floats:
    """Return the time from which each subject needs covariates, or infinity if none is given."""
    entries = [p.origins() if p.entry is None else p.entry for p in processes]
    return np.asarray(np.min([np.where(x >= 0, x, np.inf) for x in entries], axis=0))


def by_subject(frame: pd.DataFrame, id: str | None) -> pd.DataFrame:
    """Return a table with a row per subject, indexed by `id` so that errors name subjects."""
    if id is None:
        return frame
    groups(frame, id)
    repeated = column(frame, id).duplicated().to_numpy()
    people = frame.set_axis(pd.Index(column(frame, id).array, name=SUBJECT))
    refuse(people, repeated, "There is a second row", "The data must have one row per subject.")
    return people


def event_processes(
    people: pd.DataFrame,
    outcomes: Mapping[str, Intervals | RightCensored],
    terminal: str | None,
    grouped: bool,
) -> dict[str, EventProcess]:
    """Read each event's columns. A missing outcome is no information on that event.

    A `grouped` exact time is a window that holds a first event, as any interval is.
    """
    processes = {}
    for name, outcome in outcomes.items():
        _, onsets, missing, _ = outcome._observe(people, [])
        onsets = tied(onsets)
        known = np.ones(len(people), dtype=bool) if missing is None else ~missing
        prevalent, silent = onsets.kind == Kind.PREVALENT, onsets.kind == Kind.SILENT
        cases = np.flatnonzero(known & (onsets.right < np.inf) & ~prevalent & ~silent)
        exact = onsets.kind[cases] == Kind.EXACT
        left = np.where(exact, np.nextafter(onsets.right[cases], -np.inf), onsets.left[cases])
        unseen = ~known if missing is not None else onsets.kind == Kind.FREE
        entry = status = None
        if onsets.entry is not None:
            entry = np.where(coded(numbers(people, str(outcome.entry))) >= 0, onsets.entry, np.nan)
        if onsets.has_prevalence:
            status = np.where(~known | silent | (onsets.kind == Kind.UNKNOWN), np.nan, prevalent)
        if entry is not None or status is not None:
            unseen = (
                ~known | silent | (onsets.left <= onsets.origins()) & (onsets.kind != Kind.EXACT)
            )
        followed = np.where(unseen, BEFORE_BASELINE, onsets.left)
        if grouped:
            followed[cases[exact]] = left[exact]
        count = (exact & (not grouped)).astype(float)
        processes[name] = EventProcess(
            followed, cases, left, onsets.right[cases], count, entry, status
        )
    if terminal is not None:
        ended = np.full(len(people), np.inf)
        ended[processes[terminal].subject] = processes[terminal].right
        for name, process in processes.items():
            refuse(
                people,
                np.maximum(process.last_times(), process.origins()) > ended * (1 + 1e-10),
                f"{name!r} is recorded, or still followed, after the terminal event {terminal!r}",
                "Correct the times, or end follow-up at the terminal event.",
            )
    return processes


@dataclass(frozen=True)
class Counts(ColumnNames):
    """Recurrent events counted at examinations, one row each, in any order.

    Parameters
    ----------
    id
        Column that identifies the subject.
    time
        Column of the time of the examination since baseline.
    count
        Column of the new events since the last examination, or a list of columns, one per type.
        A missing count means that the type was not examined then.
    type
        Column of the type of event, where each type has its own rows and `count` is one column.

    Examples
    --------
    >>> pimix.Counts("id", "time", ["basal", "squamous"]).count
    ('basal', 'squamous')
    """

    id: str
    time: str
    count: str | tuple[str, ...] | list[str]
    type: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.count, list):
            object.__setattr__(self, "count", tuple(self.count))
        if not self.count or (self.type is not None and len(self._columns()) > 1):
            raise ValueError("count is a list of columns, or one column with type=.")

    def _columns(self) -> list[str]:
        return [self.count] if isinstance(self.count, str) else list(self.count)

    def _processes(
        self, frame: pd.DataFrame
    ) -> tuple[Subjects, dict[str, EventProcess], list[Note]]:
        """Return the subjects, each type's examinations that found events, and any warning."""
        time = numbers(frame, self.time)
        subjects = Subjects.of(frame, self.id, time if (tie := tying(time)) is None else tie(time))
        subjects.refuse(
            ~((subjects.time >= 0) & (subjects.time < np.inf)),
            f"Column {self.time!r} is negative, infinite or missing",
            "Give each examination its time since baseline.",
        )
        counts = {name: numbers(frame, name)[subjects.order] for name in self._columns()}
        for name, count in counts.items():
            bad = (count < 0) | (count > np.floor(count)) | np.isinf(count)
            subjects.refuse(
                bad, f"Column {name!r} is negative or fractional", "It counts new events."
            )
            subjects.refuse(
                (count > 0) & (subjects.time == 0),
                f"Column {name!r} has events at time 0",
                "Counting starts at baseline: make earlier events a covariate.",
            )
        missing = {name: np.isnan(count) & (subjects.time > 0) for name, count in counts.items()}
        if self.type is None:
            subjects.refuse(subjects.is_repeat(), *_REPEAT)
        else:
            (codes, labels), (count,) = groups(frame, self.type), counts.values()
            if len(labels) > MOST_TYPES:
                raise DataError(f"There are {len(labels):,} types; the limit is {MOST_TYPES}.")
            codes = codes[subjects.order]
            counts = {str(x): np.where(codes == k, count, np.nan) for k, x in enumerate(labels)}
            (blank,) = missing.values()
            missing = {str(x): blank & (codes == k) for k, x in enumerate(labels)}
        processes = {name: _examined(subjects, count) for name, count in counts.items()}
        passed = np.zeros(len(frame), dtype=bool)
        for name, process in processes.items():
            later = process.followed[subjects.owner] > subjects.time
            passed[subjects.order] |= missing[name] & later
        message = (
            f"A count is missing before a later examination, in {rows_at(frame, passed)}. That is "
            "read as no examination, so the next count must include its events. If it was only "
            "lost, remove the subject's later rows."
        )
        return subjects, processes, [Note(message)] if passed.any() else []


MOST_TYPES = 16
_REPEAT = "There are two rows for one examination", "Add up their counts in one row."


def _examined(subjects: Subjects, count: Floats) -> EventProcess:
    done = ~np.isnan(count)
    owner, time = subjects.owner[done], subjects.time[done]
    later = np.diff(owner, prepend=-1) == 0
    previous, repeats = np.where(later, np.roll(time, 1), 0.0), np.zeros(len(done), dtype=bool)
    repeats[done] = later & (previous == time)
    subjects.refuse(repeats, *_REPEAT)
    whole = EventProcess(subjects.latest(done, BEFORE_BASELINE), owner, previous, time, count[done])
    return whole.windows(np.flatnonzero(count[done]))


def blank_processes(count: int, size: int) -> list[EventProcess]:
    """Return processes of subjects of whom nothing is known."""
    nothing = np.zeros(0)
    return [
        EventProcess(np.full(size, -1.0), nothing.astype(np.intp), nothing, nothing, nothing)
    ] * count
