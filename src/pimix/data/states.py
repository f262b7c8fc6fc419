"""Contacts at which a state was seen or tests were done, and the words that record them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pimix._errors import DataError, listing
from pimix._types import Flags
from pimix.data.outcomes import ColumnNames
from pimix.data.subjects import Subjects
from pimix.files.meanings import value_labels
from pimix.files.text import FLAGS, MISSING, folded, number, tidy
from pimix.frames.columns import column, distinct, numbers, refuse_cell_errors, rows_at
from pimix.frames.dates import DateOrder, days, holds_dates

_NO_RESULT = ("inconclusive", "unknown")


@dataclass(frozen=True)
class States(ColumnNames):
    """Contacts with people who move between states, one row each, in any order.

    Parameters
    ----------
    id
        Column that identifies the person.
    time
        Column of the time of the contact. Dates become years since the person's first row.
    state
        Column of the true state where it is known, which is empty elsewhere.

    Examples
    --------
    >>> pimix.States("id", "years", "grade").state
    'grade'
    """

    id: str
    time: str
    state: str | None = None

    def _subjects(self, frame: pd.DataFrame, date_order: DateOrder | None) -> tuple[Subjects, bool]:
        """Put the rows in order, and say whether the times were dates."""
        when = column(frame, self.time)
        dates = days(when, date_order) if date_order or holds_dates(when) else None
        subjects = Subjects.of(
            frame, self.id, numbers(frame, self.time) if dates is None else dates
        )
        subjects.refuse(
            ~np.isfinite(subjects.time),
            f"Column {self.time!r} is missing or infinite",
            "Give each row its time or date, or remove it.",
            timed=False,
        )
        if dates is None:
            return subjects, False
        first = np.repeat(subjects.time[subjects.starts[:-1]], np.diff(subjects.starts))
        return replace(subjects, time=(subjects.time - first) / 365.25), True


@lru_cache(maxsize=4096)
def _spellings(word: str) -> list[object]:
    """Return a word as it is written, then without case and spaces, then as a number or a flag."""
    value = FLAGS.get(folded(word), number(tidy(word)))
    return [tidy(word), folded(word), None if value is None or np.isnan(value) else value]


def place_among(word: object, known: Sequence[object]) -> int | None:
    """Return the one known word that another is, by the strictest comparison that finds it."""
    others = [_spellings(str(x)) for x in known]
    for j, spelling in enumerate(_spellings(str(word))):
        places = [k for k, other in enumerate(others) if other[j] == spelling]
        if spelling is not None and len(places) == 1:
            return places[0]
    return None


def word_codes(
    frame: pd.DataFrame,
    name: str,
    known: Sequence[str],
    inconclusive: Sequence[str],
    remedy: str,
    ignored: Flags | None = None,
) -> NDArray[np.uint8]:
    """Return each row's place among the known words, from 1, or 0 where it has none.

    A code with a value label may be known by either. `ignored` rows have no word.
    """
    series = column(frame, name)
    codes, found = distinct(series)
    refuse_cell_errors(frame, name, found)
    codes = codes if ignored is None else np.where(ignored, -1, codes)
    labels = value_labels(series)
    places: list[int] = []
    strangers: dict[int, Any] = {}
    for code, value in enumerate(found.tolist()):
        words = [labels[value], value] if value in labels else [value]
        matches = [x for word in words if (x := place_among(word, known)) is not None]
        places.append(matches[0] + 1 if matches else 0)
        is_empty = (
            any(
                tidy(word) in MISSING or place_among(word, [*inconclusive]) is not None
                for word in words
            )
            or folded(words[0]) in _NO_RESULT
        )
        if not matches and not is_empty and (codes == code).any():
            strangers[code] = words[0]
    if strangers:
        raise DataError(
            f"Column {name!r} has {listing(map(repr, strangers.values()), 8)} in "
            f"{rows_at(frame, np.isin(codes, list(strangers)))}, but the model knows only "
            f"{listing(map(repr, known), 12)}. {remedy}"
        )
    return np.asarray(np.array([*places, 0], dtype=np.uint8)[codes])
