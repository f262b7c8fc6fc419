"""Tables as files, in which the user's text stays text."""

import os
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pimix._files import replacing
from pimix.files.text import guarded


def _inert(table: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before any text that a spreadsheet would run, or that reads as missing."""

    def safe(values: "pd.Series[Any]") -> "pd.Series[Any]":
        if values.dtype.kind != "O":
            return values
        try:
            found = values.dropna().unique().tolist()
        except TypeError:  # a cell holds a list
            return values
        marked = {x: guarded(x) for x in found if isinstance(x, str) and guarded(x) != x}
        return values.astype(object).map(lambda x: marked.get(x, x)) if marked else values

    columns = {j: safe(values) for j, (_, values) in enumerate(table.items())}
    names = [guarded(str(name)) for name in table.columns]
    return pd.DataFrame(columns, copy=False).set_axis(names, axis="columns")


def as_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV."""
    return _inert(table).to_csv(index=False, lineterminator="\n")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write one table as its suffix says. Text may be compressed."""
    if path.suffix.lower() == ".xlsx":
        write_tables({"data": table}, path)
        return
    with replacing(path) as temporary:
        if path.suffix.lower() in (".parquet", ".pq"):
            table.to_parquet(temporary, index=False)
        elif path.suffix.lower() in (".feather", ".arrow"):
            table.reset_index(drop=True).to_feather(temporary)
        else:
            delimiter = "\t" if ".tsv" in path.suffixes else ","
            _inert(table).to_csv(temporary, index=False, sep=delimiter, lineterminator="\n")


def write_tables(tables: dict[str, pd.DataFrame], path: str | os.PathLike[str]) -> None:
    """Write the first table as .csv, or all of them as the sheets of an .xlsx workbook."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".xlsx"):
        raise ValueError(
            f"Cannot write {path}: end its name in .csv or .xlsx, or .html for a report."
        )
    if suffix == ".csv":
        write_table(next(iter(tables.values())), Path(path))
        return
    try:
        import openpyxl
        from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    except ImportError:
        raise ModuleNotFoundError(
            "Writing .xlsx files needs an extra: in the clone, run pip install '.[excel]'."
        ) from None
    if max(map(len, tables.values())) >= 2**20:
        raise ValueError(
            f"Cannot write {path}: a sheet holds 1,048,575 rows. Use .csv or .parquet."
        )
    book = openpyxl.Workbook()
    book.remove(book.worksheets[0])
    for name, table in tables.items():
        sheet = book.create_sheet(name)
        for i, row in enumerate([table.columns, *table.astype(object).to_numpy()], 1):
            for j, value in enumerate(row, 1):
                if np.ndim(value) == 0 and pd.isna(value):
                    continue
                if _has_a_cell_type(value):
                    sheet.cell(i, j, value)
                else:
                    sheet.cell(i, j, ILLEGAL_CHARACTERS_RE.sub(" ", str(value))).data_type = "s"
        sheet.freeze_panes = "A2"
    with replacing(path) as temporary:
        book.save(temporary)


def _has_a_cell_type(value: Any) -> bool:
    if isinstance(value, date):
        return value.year > 1900 and getattr(value, "tzinfo", None) is None
    return isinstance(value, int | float) and abs(value) < (1e15 if type(value) is int else np.inf)
