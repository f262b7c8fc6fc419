"""From a row per visit to a row per person."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, listing, warn
from pimix._types import Data, Flags, Floats
from pimix.data.outcomes import Intervals
from pimix.data.subjects import Subjects
from pimix.files.roles import Role
from pimix.files.text import folded
from pimix.formulas.uses import Uses
from pimix.frames.columns import column, find, numbers
from pimix.frames.dates import DateOrder, days
from pimix.frames.sources import as_frame
from pimix.records.covariates import at_baseline
from pimix.records.doubts import warn_of_duplicates, warn_of_similar_ids
from pimix.records.results import Labels, status_of

_DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}


@dataclass(frozen=True, repr=False)
class People:
    """The result of `visits_to_intervals`.

    Attributes
    ----------
    table
        A row per person: the id, prevalent, left, right, and covariates at baseline.
    counts
        Visits and people read, those set aside by reason, and people by kind of observation.
    excluded
        The id of each person left out, and the reason.
    """

    table: pd.DataFrame
    counts: dict[str, int]
    excluded: pd.DataFrame

    def __repr__(self) -> str:
        return "\n".join(f"{n:>12,}  {name.replace('_', ' ')}" for name, n in self.counts.items())


def _clock(frame: pd.DataFrame, name: str, order: DateOrder | None) -> tuple[Floats, bool]:
    dates = days(column(frame, name), order)
    return (numbers(frame, name), False) if dates is None else (dates, True)


def _has_id(ids: "pd.Series[Any]") -> Flags:
    """Say which ids are given. R and databases leave empty text where there is none."""
    missing = ids.isna() | ids.isin(["", " "]) if ids.dtype.kind == "O" else ids.isna()
    return ~missing.to_numpy(bool)


def visits_to_intervals(
    data: Data,
    id: str,
    time: str,
    result: str,
    *,
    diseased: Labels = None,
    disease_free: Labels = None,
    inconclusive: Labels = None,
    baseline: str | None = None,
    window: float = 0.0,
    unit: Literal["days", "weeks", "months", "years"] | None = None,
    covariates: Sequence[str] | None = None,
    date_order: DateOrder | None = None,
) -> People:
    """Turn a table of visits into each person's status at baseline and interval of onset.

    Parameters
    ----------
    data
        A table with a row per visit, in any order.
    id, time, result
        Columns of the person, of the date or time, and of what the visit found.
    diseased, disease_free, inconclusive
        The results that mean each. By default they are 1 and 0, yes and no, positive and
        negative, and the like. An empty result is inconclusive.
    baseline
        Column of each person's baseline date. By default it is the first visit.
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

    Examples
    --------
    >>> visits = {"id": [1, 1, 1], "year": [0, 2, 5], "result": ["neg", "neg", "pos"]}
    >>> pimix.visits_to_intervals(visits, "id", "year", "result").table
       id  prevalent  left  right
    0   1        0.0   2.0    5.0
    """
    frame = as_frame(data, Uses(id, result, others=Role.UNKNOWN))
    if not len(frame):
        raise DataError("The table of visits is empty.")
    if not 0 <= window < np.inf or unit not in (None, *_DAYS):
        raise ValueError(f"window must be 0 or more, and unit one of {listing(_DAYS)}.")
    window *= 1 + 1e-10  # 1.1 - 0.6 is just above 0.5
    counts, known = {"visits_read": len(frame)}, _has_id(column(frame, id))
    counts["visits_dropped:_no_id"] = int((~known).sum())
    frame = frame if known.all() else frame[known]
    moment, is_date = _clock(frame, time, date_order)
    if not is_date and (unit or date_order):
        raise ValueError(f"unit and date_order apply to dates, but column {time!r} holds numbers.")
    if not is_date and "date" in folded(time) and np.nanmin(moment, initial=np.inf) > 10_000:
        warn(
            f"Column {time!r} holds numbers, such as a spreadsheet's serial days, so times keep "
            "that unit. For years, give --date-order serial (date_order= in Python).",
            DataWarning,
        )
    subjects = Subjects.of(frame, id, np.where(np.isfinite(moment), moment, np.inf))
    labels = subjects.labels
    if labels.dtype == float and (np.abs(labels) < 2**53).all() and not (labels % 1).any():
        labels = labels.astype(int)  # an empty cell made them floats
    warn_of_similar_ids(labels, id)
    warn_of_duplicates(frame, subjects)
    status = status_of(frame, result, diseased, disease_free, inconclusive)[subjects.order]
    owner, moment, dated = subjects.owner, subjects.time, subjects.time < np.inf
    origin = moment[subjects.starts[:-1]]
    if baseline is not None:
        given, is_also_date = _clock(frame, baseline, date_order)
        if is_also_date != is_date:
            raise DataError(
                f"Columns {time!r} and {baseline!r} must both be dates, or both numbers."
            )
        origin = subjects.table(pd.DataFrame({baseline: given}), [baseline])[baseline].to_numpy(
            float
        )
    with np.errstate(invalid="ignore"):
        since = moment - origin[owner]
        diagnosis = subjects.earliest(status == 1)
        counted, last = dated & (since >= 0), diagnosis[owner]
        reasons = {
            "no_baseline_date": ~np.isfinite(origin),
            "diagnosis_with_no_date": subjects.count((status == 1) & ~dated) > 0,
            "diagnosed_before_baseline": diagnosis < origin,
            "no_visit_since_baseline": subjects.count(counted) == 0,
        }
        left = subjects.latest(counted & (status == 0) & (moment < last), -np.inf) - origin
        right = diagnosis - origin
    reason = np.select(list(reasons.values()), range(len(reasons)), -1)
    kept, prevalent, scale = reason < 0, right <= window, _DAYS[unit or "years"] if is_date else 1.0
    outcome = {
        "prevalent": np.select([prevalent, left >= 0], [1.0, 0.0], np.nan),
        "left": np.where(prevalent, 0.0, np.maximum(left, 0.0) / scale),
        "right": np.where(prevalent, 0.0, right / scale),
    }
    used = {find(frame, name) for name in (id, time, result, baseline) if name is not None}
    names = (
        [name for name in frame.columns if name not in used] if covariates is None else covariates
    )
    names = [names] if isinstance(names, str) else names
    if clash := [name for name in [id, *names] if name in outcome]:
        raise DataError(f"The column {clash[0]!r} has the name of a new one. Rename or omit it.")
    values = at_baseline(frame, names, subjects, since, window, kept)
    table = pd.DataFrame({id: labels.array, **outcome, **values})[kept].reset_index(drop=True)
    ignored = {
        "no_date": ~dated,
        "before_baseline": since < 0,
        "after_diagnosis": dated & (moment > last),
    }
    counts |= {f"visits_ignored:_{k}": int((v & kept[owner]).sum()) for k, v in ignored.items()}
    counts["people_read"] = len(subjects)
    counts |= {f"people_excluded:_{k}": int((reason == j).sum()) for j, k in enumerate(reasons)}
    lost = [
        f"{n:,} {k.replace('_', ' ')}"
        for k, n in counts.items()
        if n and ("excluded" in k or "no_" in k)
    ]
    if lost:
        warn(f"{'; '.join(lost)}.", DataWarning)
    counts["people"] = len(table)
    counts |= Intervals("left", "right", "prevalent")._observe(table, []).onsets.counts(None)
    excluded = {
        id: labels[~kept],
        "reason": np.char.replace(list(reasons), "_", " ")[reason[~kept]],
    }
    return People(
        table, {k: n for k, n in counts.items() if n or ":" not in k}, pd.DataFrame(excluded)
    )
