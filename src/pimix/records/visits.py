"""From a row per visit to a row per person."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from pimix._errors import DataError, DataWarning, counted, warn
from pimix._types import Data
from pimix.frames.dates import DateOrder
from pimix.frames.sources import HasTable, as_frame, is_partitioned
from pimix.records.partitions import reduce_partitions
from pimix.records.reduction import ONLY_TESTED, reduce_visits
from pimix.records.request import Request
from pimix.records.results import Labels
from pimix.records.tables import Kind, Table

CAUTIONS = "cautions"


@dataclass(frozen=True, repr=False)
class People(HasTable):
    """The result of `visits_to_intervals`. Any function that takes data takes it for its table.

    Attributes
    ----------
    table
        A row per person, or per round: the id, prevalent, left, right, and covariates at baseline.
    counts
        Visits and people read, those set aside by reason, and people by kind of observation.
    excluded
        The id of each person left out, and the reason.
    """

    table: pd.DataFrame
    counts: dict[str, int]
    excluded: pd.DataFrame
    _about: dict[str, Any] = field(default_factory=dict)  # the source, the unit and the settings

    def __repr__(self) -> str:
        lines = [f"{n:>12,}  {name.replace('_', ' ')}" for name, n in self.counts.items()]
        return "\n".join([*lines, *(f"Caution: {text}" for text in cautions_of(self))])


def cautions_of(data: Any) -> list[str]:
    """Return the warnings that go with the rows of a `People`, or with a DataFrame made of them."""
    if isinstance(data, People):
        return list(data._about.get(CAUTIONS, ()))
    return list(data.attrs.get(f"pimix {CAUTIONS}", ())) if isinstance(data, pd.DataFrame) else []


def _several(tables: Any, name: str) -> list[Data]:
    if not isinstance(tables, list | tuple):
        return [] if tables is None else [tables]
    if not tables:
        raise ValueError(f"{name} is an empty list. Give a table, or leave it out.")
    return list(tables)


def _is_folder(data: Data) -> bool:
    return isinstance(data, str | os.PathLike) and os.path.isdir(data)


def visits_to_intervals(
    data: Data,
    id: str | Sequence[str],
    time: str | Sequence[str],
    result: str,
    *,
    diseased: Labels = None,
    disease_free: Labels = None,
    inconclusive: Labels = None,
    baseline: Any = None,
    window: float = 0.0,
    unit: Literal["days", "weeks", "months", "years"] | None = None,
    covariates: Sequence[str] | None = None,
    date_order: DateOrder | None = None,
    rounds: str | Sequence[str] | None = None,
    previous: int = 0,
    end: str | Sequence[str] | None = None,
    tests: Data | Sequence[Data] | None = None,
    death: str | None = None,
    closed: Any = None,
    diseased_when: str | None = None,
    disease_free_when: str | None = None,
    people: Data | Sequence[Data] | None = None,
    long: Sequence[str] | None = None,
    enrolment: Data | None = None,
    gap: float = 0.0,
    after: str | None = None,
) -> People:
    """Turn a table of visits into each person's status at baseline and interval of onset.

    Parameters
    ----------
    data
        A table with a row per visit, in any order. A Dask DataFrame, or a folder of Parquet
        files, is reduced in partitions, and `table` is then a Dask DataFrame.
    id, time, result
        Columns of the person, of the date or time, and of what the visit found. Where tables name
        the first two differently, give lists: each table uses the first name that it has.
    diseased, disease_free, inconclusive
        The results that mean each. By default they are 1 and 0, yes and no, positive and
        negative, and the like. An empty result is inconclusive, unless ``""`` is listed.
    baseline
        Column of each person's baseline date, or one date or time for all. By default it is the
        first visit.
    window
        A diagnosis this soon after baseline counts as prevalent: in days for dates, and otherwise
        in the column's own unit.
    unit
        The unit of the times made from dates. By default, years.
    covariates
        Columns to carry over from baseline, or else from within `window`. By default, all others.
    date_order
        ``"day-first"``, ``"month-first"`` or ``"year-first"``, for dates such as 03/04/10, or
        ``"serial"`` for a spreadsheet's day numbers.
    rounds
        The column, or columns, of the screening result. Each day up to diagnosis on which one is
        filled starts a new row, numbered in ``round``. A person's rows are not independent: fit
        them with ``design=pimix.Survey(clusters=id)``.
    previous
        How many earlier rounds' results to add, as ``previous_<column>``, ``previous2_<column>``
        and so on, with ``since_previous``.
    end
        Column of the date on which follow-up ended, if it did, or several, of which the earliest
        counts. Later visits are ignored, and the table gains the time ``end``.
    tests
        A table, or a list of them, of results dated apart from the visits. A baseline takes the
        latest up to it, or else the first within `window` after it. People who have only tests
        join the cohort.
    death
        Column of the date of death, empty for the living. It ends follow-up, and the table gains
        ``end`` and ``died``, as in ``death=pimix.RightCensored("end", "died")`` of `risk_table`.
    closed
        The date up to which the records are complete, such as ``"2020-12-31"``. It ends everyone's
        follow-up. With `death`, it is needed unless `end` is filled for all the living.
    diseased_when, disease_free_when
        Conditions on a visit's columns and on those of `tests`, written as the `domain` of `fit`
        is, such as ``"hpv == 'negative'"``. A visit is diseased if its result is listed so or the
        first holds; else it is disease-free likewise; else it is inconclusive. With either, a test
        is a visit. With both, results need no listing. Where only an abnormal screen leads to an
        examination, negative screens must count as disease-free, or risks come out far too high.
    people
        A table with a row per person, which may hold covariates and the columns of `baseline`,
        `end`, `death` and `after`. Anyone whom it lacks is excluded. With it, a test is a visit. In
        a list, the first table says who belongs, and the others add columns.
    long
        For tests with a row per result: the column of the test's name, and that of its value. Each
        name becomes a column.
    enrolment, gap
        A table of id, ``start`` and ``stop``, and the longest break that does not end follow-up, in
        the unit of `window`. Baseline must lie in a spell, and follow-up ends with it.
    after
        Column of the dates of treatment. The first is then the baseline, results up to that day
        are ignored, and risk is that of recurrent or remaining disease.

    Examples
    --------
    >>> visits = {"id": [1, 1, 1], "year": [0, 2, 5], "result": ["neg", "neg", "pos"]}
    >>> pimix.visits_to_intervals(visits, "id", "year", "result").table
       id  prevalent  left  right
    0   1        0.0   2.0    5.0
    """
    asked = Request.of(locals())
    given: list[tuple[Kind, Data]] = [("visits", data)]
    given += [("tests", x) for x in _several(tests, "tests")]
    given += [("people", x) for x in _several(people, "people")]
    given += [] if enrolment is None else [("enrolment", enrolment)]
    if any(is_partitioned(x) for _, x in given) or _is_folder(data):
        asked, reduced = reduce_partitions(asked, given)
    else:
        tables = [Table.of(kind, as_frame(x, asked.uses(kind=kind)), asked) for kind, x in given]
        if not len(tables[0].frame):
            raise DataError("The table of visits is empty.")
        asked, reduced = tables[0].asked, reduce_visits(tables)
    table, counts, excluded, is_date, examinations = reduced
    lost = [
        counted(n, k.replace("_", " "))
        for k, n in counts.items()
        if n and ("excluded" in k or "no_" in k) and "not_treated" not in k
    ]
    if lost:
        warn(f"{'; '.join(lost)}.", DataWarning)
    if counts.get(ONLY_TESTED) and not asked.tests_are_visits:
        warn(
            f"{counted(counts[ONLY_TESTED], 'people')} with tests and no visit stay in the table, "
            "with no result. If a test can show the status, say so with --disease-free-when "
            "(disease_free_when= in Python).",
            DataWarning,
        )
    about = asked.about(is_date)
    if cautions := examinations.doubts(has_every_column=covariates is None):
        about[CAUTIONS] = cautions
        if isinstance(table, pd.DataFrame):
            table.attrs[f"pimix {CAUTIONS}"] = cautions
    for caution in cautions:
        warn(caution, DataWarning)
    about |= {"source": os.path.basename(data)} if isinstance(data, str | os.PathLike) else {}
    return People(table, {k: n for k, n in counts.items() if n or ":" not in k}, excluded, about)
