"""Screening rounds as baselines, each with the results of those before it."""

import re
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pimix._threads import streamed
from pimix._types import Flags, Floats, Indices
from pimix.records.covariates import any_column
from pimix.records.timeline import Baselines, Timeline
from pimix_core.rows.ragged import group_rows

ROUND = "round"
"""The column that numbers a person's rounds. The table's first column is then the person."""


def is_of_earlier_round(name: str, frame: pd.DataFrame) -> bool:
    """Say whether a column is one that `with_previous` makes, which a first round must lack."""
    return ROUND in frame.columns and bool(re.search(r"previous\d*_|since_previous", name))


def _screens(table: Timeline, names: Sequence[str]) -> Baselines:
    """Return the dated rows at which any of the columns is filled."""
    filled = np.logical_or.reduce([any_column(table.frame, x).notna().to_numpy() for x in names])
    rows = np.flatnonzero(filled[table.subjects.order] & (table.subjects.time < np.inf))
    return Baselines(table.subjects.owner[rows], table.subjects.time[rows])


def _is_new(rounds: Baselines) -> Flags:
    return np.asarray(np.diff(rounds.person, prepend=-1) > 0)


def rounds_of(
    visits: Timeline,
    seen: Sequence[str],
    tests: Timeline | None,
    tested: Sequence[str],
    window: float,
) -> Baselines:
    """Return each day on which a column of the visits, or of the tests, is filled.

    A test within `window` after a visit belongs to that visit.
    """
    found = [_screens(visits, seen)] if seen else []
    if tests is not None and tested:
        own = _screens(tests, tested)
        spans = visits.of(own.person)
        row = visits.past(spans, own.time) - 1
        visit = visits.times(np.where(row < spans.low, -1, row), -np.inf)
        found.append(Baselines(own.person, np.where(own.time - visit <= window, visit, own.time)))
    rounds = found[0]
    if len(found) > 1:
        person = np.concatenate([x.person for x in found])
        time = np.concatenate([x.time for x in found])
        _, order, time = group_rows(person.astype(np.int32), len(visits.subjects), time)
        rounds = Baselines(person[order], time)
    return rounds.take(_is_new(rounds) | (np.diff(rounds.time, prepend=np.nan) != 0))


def numbered(rounds: Baselines) -> Indices:
    """Return each round's place among its person's, from 1."""
    place = np.arange(len(rounds))
    return np.asarray(place + 1 - np.maximum.accumulate(np.where(_is_new(rounds), place, 0)))


def with_previous(
    rounds: Baselines, results: dict[str, Any], previous: int, kept: Indices, scale: float
) -> dict[str, Any]:
    """Return the results of the rounds before those `kept`, and the time since the last."""
    place = numbered(rounds)[kept]

    def earlier(job: tuple[int, str]) -> tuple[str, Any]:
        back, values = job[0], results[job[1]]
        if values.dtype.kind in "biu" and not pd.isna(values).any():
            values = pd.array(np.asarray(values))
        taken = values.take(np.where(place > back, kept - back, -1), allow_fill=True)
        return f"previous{back if back > 1 else ''}_{job[1]}", taken

    columns = dict(streamed(earlier, list(product(range(1, previous + 1), results))))
    if previous:
        since: Floats = np.where(place > 1, rounds.time[kept] - rounds.time[kept - 1], np.nan)
        columns["since_previous"] = since / scale
    return columns
