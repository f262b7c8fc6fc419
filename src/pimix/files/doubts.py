"""Text that has two readings. Each is judged from the whole of its column."""

import re
from typing import Any

import pyarrow.compute as pc

from pimix._errors import DataWarning, warn

_MONTH_AND_YEAR = r"^(0?[1-9]|1[0-2])\.(19|20)\d\d$"
_THOUSANDS = r"^-?(0|[1-9]\d{0,2}(\.\d{3})?)$"
_SHORTENED = r"^\d[.,]\d{1,6}E\+1\d$"
_TOTAL = r"(?i:(grand |sub)?totals?|sum|summe|gesamt|totaal|totale|合計|合计):?"


def _first(text: Any, pattern: str) -> str | None:
    """Return the first cell that matches a pattern."""
    place = pc.index(pc.match_substring_regex(text, pattern), True).as_py()
    return None if place < 0 else str(text[place].as_py())


def _all(text: Any, pattern: str) -> bool:
    """Say whether there are cells, and all match. A few of them mostly settle it."""
    return pc.all(pc.match_substring_regex(text[:20], pattern)).as_py() is not False and bool(
        pc.all(pc.match_substring_regex(text, pattern)).as_py()
    )


def are_months(text: Any, name: str) -> bool:
    """Say whether cells such as 02.2011 are months, and warn if they may as well be numbers."""
    if not _all(text, _MONTH_AND_YEAR):
        return False
    if _first(text, "^0") is None:
        warn(
            f"Column {name!r} has {_first(text, '.')!r}, which is read as a number but may be a "
            f"month and a year. Say which with {declaration(name, 'date')}.",
            DataWarning,
        )
    return _first(text, "^0") is not None


def warn_of_thousands(text: Any, name: str, delimiter: str | None) -> None:
    """Warn of cells such as 1.250, in a file that shows no decimal mark for certain."""
    if not _all(text, _THOUSANDS) or (example := _first(text, r"\.")) is None:
        return
    if delimiter == ";" or (_first(text, r"\..*0$") and _first(text, r"^-?\d{2,3}$")):
        warn(
            f"Column {name!r} has {example!r}, where the point is read as a decimal mark but may "
            "mark thousands. Say which with --decimal , or --decimal . (decimal= in Python).",
            DataWarning,
        )


def warn_of_lost_digits(text: Any, name: str) -> None:
    """Warn of long codes that a spreadsheet has shortened."""
    if pc.any(pc.match_substring(text, "E+1")).as_py() and (example := _first(text, _SHORTENED)):
        warn(
            f"Column {name!r} has {example!r}, as a spreadsheet shows a long number. If it is an "
            "id or a code, its last digits are lost and different ones have become one: export it "
            f"again as text. Otherwise say {declaration(name, 'number')}.",
            DataWarning,
        )


def declaration(name: str, kind: str) -> str:
    """Return the way to declare a column's type, for a message."""
    return f"--types {name}={kind} (types= of pimix.read)"


def is_total(cell: object) -> bool:
    """Say whether a cell heads a row of totals."""
    return isinstance(cell, str) and bool(re.fullmatch(_TOTAL, cell.strip(' "')))


def warn_of_total(name: object, cell: str) -> None:
    """Say that a file's last row was left out."""
    warn(f"The last row of {name} is headed {cell!r}, and is left out as a sum.", DataWarning)


def is_rows(cell: bytes, delimiter: str, width: int) -> bool:
    """Say whether a quoted cell holds just the delimiters of the lines that it runs over."""
    lines = cell.count(b"\n")
    return lines > 0 and width > 1 and cell.count(delimiter.encode()) == lines * (width - 1)
