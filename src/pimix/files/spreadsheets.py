"""Excel workbooks, in which each cell has a type of its own."""

import re
import warnings
import zipfile
from collections.abc import Iterable
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pimix._errors import DataError, DataWarning, counted, warn
from pimix.files.cells import Marks, as_numbers, interpret, is_plain
from pimix.files.compression import require_modest_archive
from pimix.files.delimited import header_row
from pimix.files.doubts import is_total, warn_of_total
from pimix.files.roles import Role
from pimix.files.source import Source
from pimix.files.text import MISSING, guarded, number, tidy

Grid = list[list[Any]]
_MOST_CELLS = 100_000_000
# Built-in formats that are dates in East Asian and Thai versions of Excel, which openpyxl lacks.
_LOCAL_DATES = frozenset([*range(27, 32), 36, 50, 51, 54, 57, 58, *range(71, 75), 77, 81])


def _stand_ins(path: Path, results: set[Any]) -> set[Any]:
    """Return what the program that wrote a workbook stored for formulas that it did not run.

    R's openxlsx stores nothing, in a cell typed as text. XlsxWriter stores 0, and asks Excel to
    calculate on opening.
    """
    with zipfile.ZipFile(path) as archive:

        def holds(part: str, pattern: bytes) -> bool:
            names = (name for name in archive.namelist() if part in name)
            return any(re.search(pattern, archive.read(name)) for name in names)

        if results == {0} and holds("workbook.xml", rb'fullCalcOnLoad="(1|true)"'):
            return {0}
        return {None} if None in results and holds("worksheets/", rb"</f>\s*</c>") else set()


def _trimmed(rows: Iterable[Any], path: Path) -> Grid:
    """Return a sheet's cells as far as any is filled. Formatting may reach much further."""
    grid: Grid = []
    width = scanned = 0
    for number_of_row, row in enumerate(rows, 1):
        last = next((j for j in range(len(row), 0, -1) if row[j - 1].value is not None), 0)
        width, scanned = max(width, last), scanned + len(row)
        if max(scanned, width * number_of_row * bool(last)) > _MOST_CELLS:
            raise DataError(
                f"A sheet of {path} spans over {_MOST_CELLS:,} cells, which is the limit. Clear "
                "any stray cells far from the table, or save it as CSV."
            )
        if last:
            grid.extend([] for _ in range(number_of_row - 1 - len(grid)))
            grid.append(list(row[:last]))
    return grid


def _xlsx(path: Path) -> tuple[dict[str, Grid], set[str]]:
    import openpyxl
    from openpyxl.utils.datetime import from_excel

    require_modest_archive(path, path)
    hidden: set[str] = set()
    stand_ins: set[Any] = set()

    def sheets(data_only: bool) -> dict[str, Grid]:
        with closing(openpyxl.load_workbook(path, read_only=True, data_only=data_only)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs record a wrong size
            hidden.update(x.title for x in book.worksheets if x.sheet_state != "visible")
            if not data_only:
                return {sheet.title: _trimmed(sheet.rows, path) for sheet in book.worksheets}
            return {
                name: [list(y[: len(x)]) for x, y in zip(rows, book[name].rows, strict=False)]
                for name, rows in written.items()
            }

    def stored(written: Any, cell: Any) -> Any:
        # A formula whose result is "" has the type of text, and one never run has no type.
        is_idle = (cell.value is None and cell.data_type == "n") or cell.value in stand_ins
        if written.data_type == "f" and is_idle:
            return "#UNCALCULATED!"
        if type(cell.value) in (int, float) and cell.style_array.numFmtId in _LOCAL_DATES:
            return from_excel(cell.value, cell.parent.parent.epoch)
        return cell.value

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions
        written: dict[str, Grid] = sheets(data_only=False)
        values = written
        if any(cell.data_type == "f" for rows in written.values() for row in rows for cell in row):
            values = sheets(data_only=True)
            pairs = (pair for k in values for pair in zip(written[k], values[k], strict=True))
            results = {
                y.value for a, b in pairs for x, y in zip(a, b, strict=True) if x.data_type == "f"
            }
            stand_ins = _stand_ins(path, results)
    return {
        name: [list(map(stored, a, b)) for a, b in zip(written[name], rows, strict=True)]
        for name, rows in values.items()
    }, hidden


def _xls(path: Path) -> tuple[dict[str, Grid], set[str]]:
    import xlrd

    book = xlrd.open_workbook(path)
    readers: dict[int, Any] = {
        xlrd.XL_CELL_TEXT: str,
        xlrd.XL_CELL_NUMBER: lambda x: int(x) if x.is_integer() else x,
        xlrd.XL_CELL_DATE: lambda x: xlrd.xldate_as_datetime(x, book.datemode),
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }
    return {
        sheet.name: [
            [readers[x.ctype](x.value) if x.ctype in readers else None for x in row]
            for row in sheet.get_rows()
        ]
        for sheet in book.sheets()
    }, {sheet.name for sheet in book.sheets() if sheet.visibility}


def read_excel(source: Source) -> pd.DataFrame:
    """Read one sheet."""
    with source.path.open("rb") as file:
        sheets, hidden = (_xlsx if file.read(2) == b"PK" else _xls)(source.path)
    for rows in sheets.values():
        rows[:] = [[(tidy(x) or None) if isinstance(x, str) else x for x in row] for row in rows]
    sheets = {k: v for k, v in sheets.items() if any(map(_filled, v))}
    shown = {k: v for k, v in sheets.items() if k not in hidden}
    rows = source.only(shown if shown and source.sheet is None else sheets)
    top = source.skip
    if top is None:
        top = header_row([["x"] * _filled(row) for row in rows[:400]])
    width = max(map(len, rows))
    header, *body = (row + [None] * (width - len(row)) for row in rows[top:])
    heads = [next((x for x in row if x is not None), None) for row in body]
    last = next((j for j in reversed(range(len(heads))) if heads[j] is not None), 0)
    if heads and is_total(heads[last]) and heads.count(heads[last]) == 1:
        warn_of_total(source.path, str(heads[last]))
        del body[last]
    names = ["" if name is None else str(name) for name in header]
    columns = [
        _column([row[j] for row in body], name, role, Marks(source.decimal))
        for j, (name, role) in enumerate(zip(names, source.roles(names), strict=True))
    ]
    return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(names, axis="columns")


def _filled(row: list[Any]) -> int:
    return sum(x is not None for x in row)


def _column(cells: list[Any], name: str, role: Role, marks: Marks) -> "pd.Series[Any]":
    """Type a column. Only its cells of text are parsed, and only where they cannot be codes."""
    if failed := cells.count("#N/A"):
        rows = counted(failed, "rows")
        warn(f"Column {name!r} is #N/A in {rows}, which is read as missing.", DataWarning)
    cells = [None if x in ("#N/A", "#NULL!") else x for x in cells]
    texts = list(dict.fromkeys(x for x in cells if isinstance(x, str)))
    typed = {type(x) for x in cells} - {str, type(None)}
    given = [x for x in texts if x not in MISSING]
    if not given and (typed or not texts):
        values = pd.Series([None if isinstance(x, str) else x for x in cells], dtype=object)
        return pd.to_numeric(values) if typed <= {int, float} else values.infer_objects()
    is_numeric = given and all(number(x) is not None or number(x, ",") is not None for x in texts)
    if is_numeric and typed <= {int, float} and role is not Role.TEXT:
        spelt = [*given, *{str(x) for x in cells if isinstance(x, int | float)} - set(given)]
        is_code = not is_plain(spelt, ",") and (role.is_text or not typed)
        if (not is_code or (not role.is_text and any("," in x for x in given))) and (
            parsed := as_numbers(texts, name, marks)
        ) is not None:
            meaning = dict(zip(texts, parsed, strict=False))
            found = [meaning[x] if isinstance(x, str) else x for x in cells]
            numbers = pd.to_numeric(pd.Series(found, dtype=object))
            is_whole = numbers.dtype == float and np.all(numbers.abs() < 2**53)
            return numbers.astype(np.int64) if is_whole and not (numbers % 1).any() else numbers
    labels = [None if x is None else _as_text(x) for x in cells]
    if is_numeric:
        return pd.Series(pa.array(labels, pa.large_string()).to_pandas())
    kept = pa.array([None if x is None else guarded(x) for x in labels], pa.large_string())
    return interpret(kept, name, role, marks)


def _as_text(value: Any) -> str:
    return value.isoformat(" ").removesuffix(" 00:00:00") if type(value) is datetime else str(value)
