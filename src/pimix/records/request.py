"""What was asked of an export of visits, and the reading of its ids and dates."""

import numbers as numeric
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, listing, warn
from pimix._types import Flags, Floats
from pimix.data.subjects import Subjects
from pimix.files.roles import Role
from pimix.files.text import folded, number
from pimix.formulas.conditions import expression_on
from pimix.formulas.uses import Uses
from pimix.frames.columns import column, find, numbers, rows_at
from pimix.frames.dates import DateOrder, days
from pimix.records.doubts import warn_of_similar_ids, without_duplicates
from pimix.records.results import Labels
from pimix.records.timeline import Timeline

_DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}


def _listed(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


@dataclass(frozen=True)
class Request:
    """The arguments of `visits_to_intervals`.

    For a part of an export, `elsewhere` has values that some columns take in the whole, and
    `constant` the columns that describe people there, and `long_tests` the tests of a long table,
    so that all parts are read alike. `ids` and `times` are the names that any table may use.
    """

    id: str
    time: str
    result: str
    diseased: Labels
    disease_free: Labels
    inconclusive: Labels
    baseline: Any
    window: float
    unit: str | None
    covariates: str | Sequence[str] | None
    date_order: DateOrder | None
    rounds: str | Sequence[str] | None
    previous: int
    end: str | Sequence[str] | None
    death: str | None
    closed: Any
    diseased_when: str | None = None
    disease_free_when: str | None = None
    long: Sequence[str] | None = None
    gap: float = 0.0
    after: str | None = None
    ids: Sequence[str] = ()
    times: Sequence[str] = ()
    others: frozenset[str] = frozenset()  # the kinds of table beside the visits
    long_tests: Mapping[str, bool] | None = None
    elsewhere: Mapping[str, Any] = field(default_factory=dict)
    constant: frozenset[str] | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.window < np.inf or self.unit not in (None, *_DAYS):
            raise ValueError(f"window must be 0 or more, and unit one of {listing(_DAYS)}.")
        if not isinstance(self.previous, numeric.Integral) or not 0 <= self.previous <= 50:
            raise ValueError(f"previous is a number of rounds, not {self.previous!r}.")
        if self.previous and not self.screens:
            raise ValueError("previous goes with rounds, which names the screening results.")
        for name, condition in self.conditions.items():
            if not isinstance(condition, str):
                raise TypeError(f"{name} is a condition in text, such as 'size >= 55'.")
        if self.long is not None and (len(_listed(self.long)) != 2 or "tests" not in self.others):
            raise ValueError("long names two columns of the tests: that of names, that of values.")
        if not 0 <= self.gap < np.inf or (self.gap and "enrolment" not in self.others):
            raise ValueError("gap must be 0 or more, and goes with enrolment.")
        if self.after is not None and self.baseline is not None:
            raise ValueError("after is the baseline, and does not go with baseline.")

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """Take them by name. An id and a time may each be a list of names."""
        ids, times = _listed(given["id"]), _listed(given["time"])
        if not ids or not times:
            raise ValueError("id and time must each name a column.")
        own = {x.name: given[x.name] for x in fields(cls) if x.name in given}
        others = frozenset(x for x in ("tests", "people", "enrolment") if given[x] is not None)
        own |= {"id": ids[0], "time": times[0]}
        return cls(**own, ids=ids, times=times, others=others)

    @property
    def conditions(self) -> dict[str, str]:
        """The conditions that were given, by the name of their argument."""
        given = {"diseased_when": self.diseased_when, "disease_free_when": self.disease_free_when}
        return {name: condition for name, condition in given.items() if condition is not None}

    @property
    def tests_are_visits(self) -> bool:
        """Whether a test can be a baseline, and show the status."""
        return bool(self.conditions) or "people" in self.others

    @property
    def is_baseline_fixed(self) -> bool:
        """Whether `baseline` is one time for everyone, and not a column."""
        if isinstance(self.baseline, str):
            return bool(re.fullmatch(r"-?\d+(\.\d+)?|\d{4}-\d\d-\d\d", self.baseline))
        return self.baseline is not None

    @property
    def starts_at_first_visit(self) -> bool:
        """Whether each person's first contact is the baseline."""
        return self.baseline is None and self.after is None and "enrolment" not in self.others

    @property
    def ends(self) -> list[str]:
        """The columns of dates that end follow-up, with any of death last."""
        return [*_listed(self.end), *_listed(self.death)]

    @property
    def is_whole(self) -> bool:
        """Whether the rows are a whole export, and not a partition."""
        return not self.elsewhere

    def measures_result(self, frame: pd.DataFrame) -> bool:
        """Say whether a condition reads the column of results."""
        expressions = [expression_on(frame.columns, x) for x in self.conditions.values()]
        return folded(self.result) in {folded(name) for x in expressions for name in x.columns}

    @property
    def screens(self) -> list[str]:
        """The columns whose values start a round."""
        return _listed(self.rounds)

    @property
    def reach(self) -> float:
        """The window, with room for rounding: 1.1 - 0.6 is just above 0.5."""
        return self.window * (1 + 1e-10)

    @property
    def clocks(self) -> list[str]:
        """The columns of dates or times."""
        baseline = [] if self.is_baseline_fixed else _listed(self.baseline)
        return [self.time, *baseline, *_listed(self.after), *self.ends]

    def uses(self, carried: Role = Role.UNKNOWN, kind: str = "visits") -> Uses:
        """Return what each column of a file is read for. `carried` is the role of a covariate."""
        long, kept = _listed(self.long), [*self.screens, *_listed(self.covariates)]
        numbers = [*self.times, *self.clocks]
        if kind == "enrolment":
            return Uses(ids=self.ids)
        return Uses(
            ids=self.ids,
            labels=self.result,
            groups=long[:1],
            conditions=self.conditions,
            numbers=numbers,
            perhaps=[*self.ids, *self.times],
            is_part=bool(self.others),
            only=None if self.covariates is None else [*kept, *long],
            others=carried,
        )

    def needed(self, columns: Sequence[str]) -> set[str] | None:
        """Return the folded names that are asked for, or None if every column is carried."""
        read = [
            x for text in self.conditions.values() for x in expression_on(columns, text).columns
        ]
        names = [*read, *self.screens, *_listed(self.covariates), *self.clocks]
        return None if self.covariates is None else set(map(folded, names))

    def carried(self, tables: Sequence[pd.DataFrame]) -> list[list[str]]:
        """Return the columns to carry over from the visits and each other table, spelt alike."""
        found: list[list[str]] = [[] for _ in tables]
        if self.covariates is None:
            for own, table in zip(found, tables, strict=True):
                roles = [self.id, *self.clocks] + [self.result] * (table is tables[0])
                used = {find(table, name) for name in [*roles, *self.screens]}
                earlier = {folded(x): x for names in found for x in names}
                own += [earlier.get(folded(x), x) for x in table.columns if x not in used]
        for name in dict.fromkeys([*_listed(self.covariates), *self.screens]):
            homes = [j for j, table in enumerate(tables) if find(table, name) is not None]
            for j in homes or [0]:
                found[j].append(name)
        return found

    def clock(self, frame: pd.DataFrame, name: str) -> tuple[Floats, bool]:
        """Return a column's days or plain times, and whether they were dates."""
        elsewhere = self.elsewhere.get(name)
        if (dates := days(column(frame, name), self.date_order, elsewhere)) is not None:
            return dates, True
        times = numbers(frame, name)
        if (is_code := times == -999).any():
            seen = times if elsewhere is None else np.append(times, elsewhere.to_numpy(float))
            if not ((np.abs(seen + 999) < 700) & (seen != -999)).any():
                message = f"Column {name!r} is -999 in {rows_at(frame, is_code)}, far from any"
                warn(f"{message} other time. It is read as missing.", DataWarning)
                times = np.where(is_code, np.nan, times)
        return times, False

    def same_clock(self, frame: pd.DataFrame, name: str, is_date: bool, what: str = "") -> Floats:
        """Return another column of times, which must be of the visits' kind."""
        times, is_also_date = self.clock(frame, name)
        if is_also_date != is_date and not np.isnan(times).all():
            raise DataError(
                f"Columns {self.times[0]!r} and {name!r}{what} must both be dates, or both numbers."
            )
        return times

    def moment(self, argument: str, is_date: bool) -> float:
        """Return `closed`, or a `baseline` that is fixed, on the visits' clock."""
        given = getattr(self, argument)
        value = number(given) if isinstance(given, str) and number(given) is not None else given
        time, is_also_date = self.clock(pd.DataFrame({argument: [value]}), argument)
        if is_also_date != is_date or np.isnan(time[0]):
            kind = "a date, such as 2020-12-31" if is_date else "a number, as the visits' times are"
            raise DataError(f"{argument} must be {kind}, not {given!r}.")
        return float(time[0])

    def scale(self, is_date: bool) -> float:
        """Return the length of the output's unit of time, in the input's."""
        return _DAYS[self.unit or "years"] if is_date else 1.0

    def about(self, is_date: bool) -> dict[str, Any]:
        """Return what a report says of how the rows were made, as plain values."""
        lists = {k: getattr(self, k) for k in ("diseased", "disease_free", "inconclusive")}
        about: dict[str, Any] = {
            k: [str(x) for x in np.ravel(np.array(own, dtype=object))]
            for k, own in lists.items()
            if own is not None
        }
        about |= {k: getattr(self, k) for k in ("id", "result", "window")}
        about |= {"baseline": None, "end": " or ".join(_listed(self.end)) or None}
        dates = {k: getattr(self, k) for k in ("baseline", "after", "death", "closed")}
        about |= {k: str(x) for k, x in dates.items() if x is not None}
        about |= {"gap": float(self.gap)} if "enrolment" in self.others else {}
        about |= self.conditions
        about |= {"rounds": self.screens, "previous": int(self.previous)}
        return about | {"unit": (self.unit or "years") if is_date else None}

    def has_id(self, frame: pd.DataFrame) -> Flags:
        """Say which rows have an id. R and databases leave empty text where there is none."""
        ids = column(frame, self.id)
        missing = ids.isna() | ids.isin(["", " "]) if ids.dtype.kind == "O" else ids.isna()
        return ~missing.to_numpy(bool)

    def visits(self, frame: pd.DataFrame) -> tuple[Timeline, bool]:
        """Return the distinct visits that have an id, and whether their times are dates."""
        known = self.has_id(frame)
        frame = frame if known.all() else frame[known]
        moment, is_date = self.clock(frame, self.time)
        if not is_date and (self.unit or self.date_order) and not np.isnan(moment).all():
            raise ValueError(
                f"unit and date_order apply to dates, but column {self.time!r} holds numbers."
            )
        if not is_date and "date" in folded(self.time) and np.nanmin(moment, initial=np.inf) > 1e4:
            warn(
                f"Column {self.time!r} holds numbers, such as a spreadsheet's serial days, so "
                "times keep that unit. For years, give --date-order serial (date_order= in "
                "Python).",
                DataWarning,
            )
        subjects = Subjects.of(frame, self.id, moment)
        warn_of_similar_ids(subjects.labels, self.id)
        if (kept := without_duplicates(frame, subjects)) is not None:
            subjects = Subjects.of(frame := frame[kept], self.id, moment[kept])
        return Timeline(frame, subjects, self.elsewhere), is_date
