"""Tables as files, in which the user's text stays text."""

import bz2
import gzip
import lzma
import os
import re
import textwrap
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pimix._files import replacing, require_format
from pimix.files.lines import lines_of

_NARROWEST, _WIDEST_OF_MANY, _WIDEST = 8, 45, 110  # a column, in characters
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MEASURED = 1_000  # rows that set its width


def as_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV."""
    return b"".join(lines_of(table)).decode()


@contextmanager
def _opened(temporary: Path, name: Path) -> Iterator[Any]:
    """Open a file for writing, through the compression that its suffix names."""
    suffix = name.suffix.lower()
    if suffix == ".zip":
        with (
            zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive,
            archive.open(name.stem, "w", force_zip64=True) as member,
        ):
            yield member
        return
    opener: Any = {".gz": partial(gzip.open, compresslevel=4), ".bz2": bz2.open, ".xz": lzma.open}
    with opener.get(suffix, open)(temporary, "wb") as file:
        yield file


def require_table_format(path: Path) -> None:
    """Refuse a name that `write_table` would belie."""
    remedy = "End its name in .csv, .tsv, .parquet, .feather or .xlsx. Text may be compressed."
    packed = ".gz .bz2 .xz .zip"
    require_format(path, f".csv .tsv .parquet .pq .feather .arrow .xlsx {packed}", remedy)
    if path.suffix.lower() in packed.split():
        require_format(path.with_suffix(""), ".csv .tsv", remedy)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write one table as its suffix says. Text may be compressed."""
    require_table_format(path)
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
            with _opened(temporary, path) as file:
                for lines in lines_of(table, delimiter):
                    file.write(lines)


def write_tables(
    tables: dict[str, pd.DataFrame],
    path: str | os.PathLike[str],
    formats: Mapping[str, Mapping[str, str]] | None = None,
    labels: Mapping[str, int] | None = None,
) -> None:
    """Write the first table as .csv, or all of them as the sheets of an .xlsx workbook.

    `formats` has, for some sheets, the number formats of some columns, and `labels` the number of
    leading columns that name a row.
    """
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
                    sheet.cell(i, j, _NOT_XML.sub(" ", str(value))).data_type = "s"
        _lay_out(sheet, (formats or {}).get(name, {}), (labels or {}).get(name, 0))
    with replacing(path) as temporary:
        book.save(temporary)


def _lay_out(sheet: Any, formats: Mapping[str, str], labels: int) -> None:
    """Give each column its number format and a width that shows it, and set up the page.

    The header and the labels stay in view, and are repeated on each page, which has every column.
    """
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    sheet.freeze_panes = f"{get_column_letter(labels + 1)}2"
    sheet.print_title_rows = "1:1"
    if labels:
        sheet.print_title_cols = f"A:{get_column_letter(labels)}"
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.orientation = "landscape"
    sheet.page_setup.fitToWidth = 1
    sheet.page_setup.fitToHeight = 0
    sheet.page_margins.left = sheet.page_margins.right = 0.4
    sheet.oddHeader.left.text = "&A"
    widest = _WIDEST if sheet.max_column < 5 else _WIDEST_OF_MANY
    lines: Counter[int] = Counter()
    for head, *cells in sheet.iter_cols():
        head.font = Font(name="Calibri", bold=True)
        if (style := formats.get(head.value)) is not None:
            for cell in cells:
                cell.number_format = style
        values = [cell.value for cell in cells[:_MEASURED] if cell.value is not None]
        width = max(7 if type(x) is float else len(str(x)) for x in [head.value, *values]) + 3
        sheet.column_dimensions[head.column_letter].width = min(max(width, _NARROWEST), widest)
        side = "right" if values and all(type(x) in (int, float) for x in values) else "left"
        alignment = Alignment(side, "top", wrap_text=width > widest, indent=1)
        for cell in [head, *cells] if len(cells) <= _MEASURED or width > widest else []:
            cell.alignment = alignment
            if width > widest:  # not every program makes a row as tall as its text
                parts = str(cell.value or "").splitlines()
                needed = sum(len(textwrap.wrap(part, widest - 8)) for part in parts)
                lines[cell.row] = max(lines[cell.row], needed)
    for row, count in lines.items():
        sheet.row_dimensions[row].height = min(15 * max(count, 1), 409)


def _has_a_cell_type(value: Any) -> bool:
    if isinstance(value, date):
        return value.year > 1900 and getattr(value, "tzinfo", None) is None
    return isinstance(value, int | float) and abs(value) < (1e15 if type(value) is int else np.inf)
