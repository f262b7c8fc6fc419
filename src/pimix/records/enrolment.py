"""The spells in which a person's records are complete."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pimix._errors import DataError, listing
from pimix._types import Codes, Floats
from pimix.data.subjects import Subjects, starts_of
from pimix.frames.columns import find, refuse
from pimix.records.tables import Table
from pimix.records.timeline import Timeline
from pimix_core.rows.ragged import group_rows


def bounds_of(frame: pd.DataFrame) -> list[str]:
    """Return the columns start and stop, or else the only ones whose names have such words."""
    names = []
    for name, words in [("start", "start|begin|from"), ("stop", "stop|end|to|until")]:
        pattern = rf"(?i:(^|[\W_])({words}))([\W_A-Z]|(?i:date|dt)|$)|[a-z]({words.title()})"
        alike = [x for x in frame.columns if re.search(pattern, str(x))]
        if (found := find(frame, name)) is None and len(alike) != 1:
            raise DataError(
                f"The table of enrolment needs a column {name!r}, and has "
                f"{listing(map(repr, frame.columns), 12)}."
            )
        names.append(found or alike[0])
    return names


@dataclass(frozen=True)
class Enrolment:
    """Each person's unbroken spells, in order of their starts, and when each stops."""

    spells: Timeline
    stop: Floats

    @classmethod
    def of(cls, table: Table, person: Codes, labels: pd.Index, is_date: bool) -> Self:
        """Join the rows that overlap, or between which lies no more than the gap allowed."""
        frame, names = table.frame, bounds_of(table.frame)
        start, stop = (table.asked.same_clock(frame, x, is_date, " of enrolment") for x in names)
        stop = np.where(np.isnan(stop), np.inf, stop)
        refuse(
            frame,
            ~(start <= stop),
            f"Column {names[0]!r} of the enrolment is missing, or after {names[1]!r},",
            "Give each spell its start, and leave the stop empty if it goes on.",
        )
        rows = Subjects(labels, *group_rows(person, len(labels), start))
        reached = pd.Series(stop[rows.order]).groupby(rows.owner).cummax().to_numpy()
        slack = table.asked.gap * (1 + 1e-10) + is_date  # the day after a stop follows at once
        first = np.flatnonzero(rows.is_first | (rows.time > np.roll(reached, 1) + slack))
        starts = starts_of(np.bincount(rows.owner[first], minlength=len(labels)))
        spells = Subjects(labels, starts, np.arange(len(first)), rows.time[first])
        last = np.append(first[1:], len(reached))[: len(first)] - 1
        return cls(Timeline(pd.DataFrame(index=pd.RangeIndex(len(first))), spells), reached[last])

    def first_contact(self, contacts: Timeline) -> Floats:
        """Return the time of each person's first contact while enrolled, or infinity."""
        spells = self.spells.subjects
        own = contacts.of(spells.owner)
        row = contacts.reaching(own, spells.time)
        time = contacts.times(np.where(row < own.high, row, -1), np.inf)
        first = np.full(len(spells), np.inf)
        np.minimum.at(first, spells.owner, np.where(time <= self.stop, time, np.inf))
        return first

    def until(self, baseline: Floats) -> Floats:
        """Return the stop of the spell that holds each person's baseline, or NaN if none does."""
        own = self.spells.of()
        row = self.spells.past(own, np.nan_to_num(baseline, nan=-np.inf)) - 1
        stop = np.append(self.stop, np.nan)[np.where(row < own.low, -1, row)]
        return np.where((baseline <= stop) & np.isfinite(baseline), stop, np.nan)
