"""Tables as CSV and Excel files, in which labels from the data stay text."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pimix._files import replacing
from pimix.report.html import page

_FORMULA = re.compile(r"[=@\t\r].*|[+-](?![\d.]*$).*", re.DOTALL)


def percent(risk: float, lower: float, upper: float) -> str:
    """Write a risk and its limits as percentages."""
    if np.isnan(risk):
        return ""
    digits = 1 if risk >= 0.1 or risk == 0 else 2 if risk >= 0.001 else 3
    limits = "" if np.isnan(lower) else f" ({100 * lower:.{digits}f} to {100 * upper:.{digits}f})"
    return f"{100 * risk:.{digits}f}{limits}"


def as_csv(table: pd.DataFrame) -> str:
    """Return CSV with an apostrophe before any label that a spreadsheet would run as a formula."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and _FORMULA.fullmatch(value) else value

    safe = table.apply(lambda x: x.astype(object).map(inert) if x.dtype.kind == "O" else x)
    return str(safe.rename(columns=inert).to_csv(index=False, lineterminator="\n"))


def write_tables(tables: dict[str, pd.DataFrame], path: str | os.PathLike[str]) -> None:
    """Write the first table as .csv, or all of them as the sheets of an .xlsx workbook."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".xlsx"):
        raise ValueError(
            f"Cannot write {path}: end its name in .csv or .xlsx, or .html for a report."
        )
    with replacing(path) as temporary:
        if suffix == ".csv":
            temporary.write_text(as_csv(next(iter(tables.values()))), encoding="utf-8")
            return
        try:
            import openpyxl
            from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
        except ImportError:
            raise ModuleNotFoundError(
                "Writing .xlsx files needs an extra: in the clone, run pip install '.[excel]'."
            ) from None
        book = openpyxl.Workbook()
        book.remove(book.worksheets[0])
        for name, table in tables.items():
            sheet = book.create_sheet(name)
            for i, row in enumerate([table.columns, *table.astype(object).to_numpy()], 1):
                for j, value in enumerate(row, 1):
                    if isinstance(value, int | float) and abs(value) < np.inf:
                        sheet.cell(i, j, value)
                    elif not pd.isna(value):
                        sheet.cell(i, j, ILLEGAL_CHARACTERS_RE.sub(" ", str(value))).data_type = "s"
            sheet.freeze_panes = "A2"
        book.save(temporary)


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a `RiskTable` in the form that the path's suffix names."""
    if Path(path).suffix.lower() in (".html", ".htm"):
        with replacing(path) as temporary:
            temporary.write_text(page(result), encoding="utf-8")
        return
    about = [
        *result.settings.items(),
        *result.counts.items(),
        *((f"method: {name}", words) for name, words in result._methods().items()),
        *(("warning", w) for w in result.warnings),
    ]
    settings = pd.DataFrame(
        [(name, str(value)) for name, value in about], columns=["name", "value"]
    )
    write_tables({"risk": result.table, "summary": result.wide(), "settings": settings}, path)
