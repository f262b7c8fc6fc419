"""What was observed of each person's onset, as declared by the user and as arrays."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pimix._types import Flags, Floats, Indices
from pimix.frames.columns import coded, indicator, numbers, refuse
from pimix_core.rows.packing import classify, largest_finite


class Kind(IntEnum):
    """Kinds of observation, numbered as in the kernels."""

    PREVALENT = 0
    FREE = 1  # disease-free at baseline, never seen again
    CENSORED = 2
    FIRST = 3  # disease-free at baseline, diseased at the next test
    INTERVAL = 4
    EXACT = 5
    UNKNOWN = 6  # prevalent or incident
    SILENT = 7  # says nothing


BEFORE_BASELINE = -1.0
"""A left end that lets an interval hold time 0 itself."""

ROUNDING = 1e-10
"""Times whose difference is no more than this share of them are one time."""

_COUNTED = {
    "prevalent": [Kind.PREVALENT],
    "exact": [Kind.EXACT],
    "interval_censored": [Kind.FIRST, Kind.INTERVAL],
    "prevalent_or_incident": [Kind.UNKNOWN],
    "right_censored": [Kind.CENSORED],
    "baseline_only": [Kind.FREE],
    "uninformative": [Kind.SILENT],
}


@dataclass(frozen=True)
class Onsets:
    """Each row's kind and the ends of its interval, with no missing value."""

    kind: NDArray[np.int8]
    left: Floats
    right: Floats
    entry: Floats | None
    has_prevalence: bool

    collapses: ClassVar[bool] = True  # whether looking for identical rows is cheap

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", self.kind.astype(np.int8, copy=False))

    def __len__(self) -> int:
        return len(self.kind)

    def take(self, rows: Indices) -> Self:
        """Return the given rows."""
        entry = None if self.entry is None else self.entry[rows]
        ends = {"left": self.left[rows], "right": self.right[rows]}
        return replace(self, kind=self.kind[rows], entry=entry, **ends)  # type: ignore[arg-type]

    def are_informative(self) -> Flags:
        """Say which rows add to the likelihood. One who left at once, unexamined, does not."""
        is_told = (self.left > self.origins()) | (self.right < np.inf) | self.has_prevalence
        return np.asarray(is_told & (self.kind != Kind.SILENT.value))

    def never_at_risk(self) -> Flags | None:
        """Return which rows left as soon as they entered, if rows enter."""
        return None if self.entry is None or self.has_prevalence else self.kind == Kind.SILENT.value

    def origins(self) -> Floats:
        """Return each row's time of entry."""
        return np.zeros(len(self)) if self.entry is None else self.entry

    def exits(self) -> Floats:
        """Return the last time that each row speaks of."""
        return np.maximum(np.where(self.right < np.inf, self.right, self.left), self.origins())

    def last_times(self) -> Floats:
        """Return the same, counting any follow-up for death."""
        return self.exits()

    def are_exact(self) -> bool:
        """Say whether every onset is seen when it happens, and none is prevalent."""
        has_windows = ((self.kind == Kind.FIRST.value) | (self.kind == Kind.INTERVAL.value)).any()
        return not (self.has_prevalence or has_windows)

    def one_result(self, time: float, diseased: bool, start: float | None = None) -> Self:
        """Return one row that says only that onset had come by a time, or that it had not.

        An onset is after `start`, if there is one.
        """
        kind = Kind.CENSORED if time > 0 else Kind.FREE
        if diseased:
            later = Kind.UNKNOWN if self.has_prevalence else Kind.FIRST
            kind = later if time > 0 else Kind.PREVALENT
            kind = kind if start is None else Kind.INTERVAL if start > 0 else Kind.FIRST
        left, right = np.array([[start or 0.0], [time]] if diseased else [[time], [np.inf]])
        entry = None if self.entry is None else np.zeros(1)
        return replace(self, kind=np.array([kind], np.int8), left=left, right=right, entry=entry)

    def joined(self, other: Self) -> Self:
        """Return these rows and then the other's."""
        names = ["kind", "left", "right"] + ["entry"] * (self.entry is not None)
        arrays: Any = {k: np.append(getattr(self, k), getattr(other, k)) for k in names}
        return replace(self, **arrays)

    def keys(self) -> list[NDArray[Any]]:
        """Return arrays that are all equal in two rows only if the rows say the same."""
        return [self.left, self.right, self.kind, *([] if self.entry is None else [self.entry])]

    def categories(self) -> NDArray[Any]:
        """Return a small code for the way in which each row's follow-up ended."""
        return self.kind

    @property
    def has_doubtful_positives(self) -> bool:
        """Whether a positive screen may have been left with no definitive result."""
        return False

    def doubtful_screens(self) -> Flags | None:
        """Say who has screens whose truth is unknown, if rows have screens."""
        return None

    def ragged(self) -> tuple[Indices, Floats]:
        """Return each row's times, end to end, and where each row's start.

        They are the last time known disease-free, which is negative if the disease may be
        prevalent; any doubtful screens; and the diagnosis or infinity.
        """
        may_be_prevalent = (self.kind == Kind.PREVALENT.value) | (self.kind >= Kind.UNKNOWN.value)
        points = np.empty((len(self), 2))
        points[:, 0] = np.where(may_be_prevalent & self.has_prevalence, BEFORE_BASELINE, self.left)
        points[:, 1] = np.where(self.kind == Kind.SILENT.value, np.inf, self.right)
        prevalent = np.flatnonzero(self.kind == Kind.PREVALENT.value)
        points[prevalent, 1] = self.origins()[prevalent]
        return np.arange(0, points.size + 1, 2), points.ravel()

    def totals(self, weight: Floats | None) -> Floats:
        """Return the weight of each kind."""
        if weight is None:
            return np.array([np.count_nonzero(self.kind == kind.value) for kind in Kind], float)
        return np.asarray(np.bincount(self.kind, weight, len(Kind)), dtype=float)

    def counts(self, weight: Floats | None) -> dict[str, int]:
        """Return the number of people of each kind, under the names that users see."""
        totals = self.totals(weight).tolist()
        return {name: round(sum(totals[k] for k in kinds)) for name, kinds in _COUNTED.items()}

    def last_time(self) -> float:
        """Return the last time that the data speak of."""
        return max(largest_finite(self.left), largest_finite(self.right))


Rows = TypeVar("Rows", bound=Onsets)


class Observed(NamedTuple):
    """A table with a row per person, and each one's outcome."""

    frame: pd.DataFrame
    onsets: Onsets
    missing: Flags | None  # who lacks an outcome
    sizes: Indices | None = None  # how many rows of the user's table each person stands on


@dataclass(frozen=True)
class ColumnNames:
    """A declaration whose fields name columns."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray | pd.Series) or (
                value is None and field.default is not None
            ):
                raise TypeError(
                    f"{type(self).__name__} takes column names, but {field.name} is "
                    f"{'None' if value is None else 'an array'}."
                )


@dataclass(frozen=True)
class Intervals(ColumnNames):
    """Onset known to lie in ``(left, right]``.

    Parameters
    ----------
    left
        Column of the last time known disease-free. Missing or minus infinity means 0.
    right
        Column of the first time known diseased. Missing or infinite means right-censored, and
        a value equal to `left` is an exact time.
    prevalent
        Column of disease status at baseline: 1, 0, or missing or -999 for unknown. Without it
        the model has no prevalence part.
    entry
        Column of the time at which follow-up began, such as the age at the first screen. It is
        then the baseline: `prevalent` is the status at entry, and `left` is at least entry.

    Examples
    --------
    >>> pimix.Intervals("L", "R", prevalent="C")
    Intervals(left='L', right='R', prevalent='C')
    """

    left: str
    right: str
    prevalent: str | None = None
    entry: str | None = None

    def __repr__(self) -> str:
        entry = "" if self.entry is None else f", entry={self.entry!r}"
        ends = f"left={self.left!r}, right={self.right!r}"
        return f"Intervals({ends}, prevalent={self.prevalent!r}{entry})"

    def _observe(self, frame: pd.DataFrame, keep: list[str]) -> Observed:
        status = None if self.prevalent is None else numbers(frame, self.prevalent, flags=True)
        kind = np.empty(len(frame), dtype=np.int8)
        left, right = np.empty(len(frame)), np.empty(len(frame))
        low, high, entry = numbers(frame, self.left), numbers(frame, self.right), None
        missing = None
        if self.entry is not None:
            missing = np.isnan(entry := _times(frame, self.entry))
            entry, known = np.where(missing, 0.0, entry), high >= 0
            begun, ended = entry * (1 + ROUNDING), entry * (1 - ROUNDING)
            refuse(
                frame,
                known
                & (high <= begun if status is None else (high < ended) & (status != 1))
                & (entry > 0),
                f"Column {self.right!r} is not after column {self.entry!r}",
                "A case found by entry is prevalent: mark it so in a prevalent column.",
            )
            low = np.where((low >= 0) & (low <= begun), 0.0, low)
            high = np.where(known & (high <= begun), 0.0, high)
        classify(status, low, high, kind, left, right)
        if kind.max(initial=0) > Kind.SILENT:
            for code, (fault, remedy) in enumerate(self._faults(left, right), Kind.SILENT + 1):
                refuse(frame, kind == code, fault, remedy)
        return Observed(
            frame, entered(Onsets(kind, left, right, entry, status is not None)), missing
        )

    def _faults(self, left: Floats, right: Floats) -> list[tuple[str, str]]:
        negative = self.left if ((left < 0) & (left > -np.inf)).any() else self.right
        return [
            (
                f"Column {self.prevalent!r} is not a disease status",
                "Code it as 1 (prevalent), 0 (not), or missing or -999 (unknown).",
            ),
            (
                f"Column {negative!r} holds a negative time",
                "Times count from baseline. If -999 at both ends marks a prevalent case, name the "
                "prevalent column.",
            ),
            (
                f"Column {self.left!r} is greater than column {self.right!r}",
                "Left is the last time disease-free and right the first time diseased; "
                "leave right empty for a person never diagnosed.",
            ),
            (f"Column {self.left!r} is infinite", "Give the last time known disease-free."),
            (
                f"Column {self.right!r} is 0 although column {self.prevalent!r} is 0",
                "A case found at time 0 is prevalent: code it 1. For a person not seen again, "
                "leave right empty.",
            ),
        ]


@dataclass(frozen=True)
class RightCensored(ColumnNames):
    """Onset observed exactly, or not by the end of follow-up.

    Parameters
    ----------
    time
        Column of the time of the event or of censoring.
    event
        Column that is 1 for an event and 0 for censoring.
    entry
        Column of the time at which follow-up began, for delayed entry. A row is at risk in
        ``(entry, time]``.

    Examples
    --------
    >>> pimix.RightCensored("age_out", "died", entry="age_in")
    RightCensored(time='age_out', event='died', entry='age_in')
    """

    time: str
    event: str
    entry: str | None = None

    def _observe(self, frame: pd.DataFrame, keep: list[str]) -> Observed:
        time, event = _times(frame, self.time), indicator(frame, self.event)
        missing = np.isnan(time + event)
        happened = event == 1
        kind = (time > 0).view(np.int8) + np.int8(Kind.FREE)  # or else the next, CENSORED
        entry = None if self.entry is None else _times(frame, self.entry)
        if entry is not None:
            missing |= np.isnan(entry)
            refuse(
                frame,
                entry > time * (1 + ROUNDING),
                f"Column {self.entry!r} is not before column {self.time!r}",
                "A person is at risk only after entry: correct those rows or remove them.",
            )
            kind[entry >= time * (1 - ROUNDING)] = Kind.SILENT
        np.maximum(kind, happened.view(np.int8) * np.int8(Kind.EXACT), out=kind)
        onsets = Onsets(kind, time, np.where(happened, time, np.inf), entry, False)
        return Observed(frame, onsets, missing)


def entered(onsets: Rows) -> Rows:
    """Given rows whose left ends are 0 for baseline, move those to entry."""
    if onsets.entry is None:
        return onsets
    kind = onsets.kind.copy()
    kind[(kind == Kind.FIRST.value) & (onsets.entry > 0)] = Kind.INTERVAL
    left = np.where(kind == Kind.PREVALENT.value, 0.0, np.maximum(onsets.left, onsets.entry))
    return replace(onsets, kind=kind, left=left)


def _times(frame: pd.DataFrame, name: str) -> Floats:
    times = coded(numbers(frame, name))
    refuse(
        frame,
        (times < 0) | (times == np.inf),
        f"Column {name!r} holds a negative or infinite time",
        "Times count from baseline.",
    )
    return times
