"""How each column of a table was read, and what is in doubt."""

from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, collected, listing
from pimix.files.meanings import value_labels
from pimix.files.text import FLAGS, folded, number, spelt_numbers
from pimix.frames.categories import suspect_codes
from pimix.frames.columns import column, distinct, numbers, refuse_cell_errors
from pimix.frames.dates import DateOrder, days, holds_dates


def _range(values: Any) -> str:
    known = values[~np.isnan(values)]
    return f"{known.min():.10g} to {known.max():.10g}" if len(known) else ""


def _kind_and_values(frame: pd.DataFrame, name: str, order: DateOrder | None) -> tuple[str, str]:
    series = column(frame, name)
    found = distinct(series)[1].tolist()
    if not found:
        return "empty", ""
    if labels := value_labels(series):
        return "codes", listing([f"{x} = {labels.get(x, '?')}" for x in sorted(found)], 6)
    if holds_dates(series) or (series.dtype.kind in "iuf" and days(series, None) is not None):
        dates = np.asarray(days(series, order))
        ends = np.sort(dates[~np.isnan(dates)])
        return "date", " to ".join(map(str, ends[:: max(len(ends) - 1, 1)].astype("datetime64[D]")))
    if series.dtype.kind in "iuf":
        return "number", _range(numbers(frame, name))
    refuse_cell_errors(frame, name, found)
    if getattr(series.dtype, "ordered", False):
        return "ordered", " < ".join(map(str, series.cat.categories))
    shown = listing(sorted(map(str, found)), 6)
    if all(folded(x) in FLAGS for x in found):
        spelt_numbers(found, f"Column {name!r}")
        return "flag", shown
    if len(found) > sum(number(str(x)) is not None for x in found) > len(found) / 2:
        numbers(frame, name)  # which names the stray text
    return "text", shown


def described(frame: pd.DataFrame, said: list[str], order: DateOrder | None) -> pd.DataFrame:
    """Return a row for each column. `said` has the warnings that came with reading them."""
    rows = []
    for name in dict.fromkeys(frame.columns):
        kind, values = "text", ""
        with collected() as doubts:
            try:
                kind, values = _kind_and_values(frame, name, order)
                doubts += [note.message for note in suspect_codes(frame, [name])]
            except DataError as error:
                doubts.append(str(error))
        doubts += [text for text in said if f"olumn {name!r}" in text]
        rows.append((name, kind, int(frame[[name]].isna().iloc[:, 0].sum()), values, doubts))
    return pd.DataFrame(rows, columns=["column", "read as", "missing", "values", "doubts"])
