"""Text as people and programs write it: numbers, missing values, flags, labels and dates."""

import re
import unicodedata
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pimix._errors import DataError, DataWarning, listing, warn
from pimix._types import Floats

DateOrder = Literal["day-first", "month-first"]

MISSING = [
    "",
    ".",
    "NA",
    "N/A",
    "n/a",
    "na",
    "#N/A",
    "NaN",
    "nan",
    "NAN",
    "NULL",
    "null",
    "#NULL!",
    "<NA>",
]
FLAGS = dict.fromkeys("yes y true t positive pos +".split(), 1.0)
FLAGS |= dict.fromkeys("no n false f negative neg -".split(), 0.0)
_MOST_LABELS = 50  # among more, two spellings may well be two things, such as ids
_NUMERIC_DATE = r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})(?:[ T].*)?"


def tidy(text: object) -> str:
    """Return text in one Unicode form, with single spaces inside and none around it."""
    return " ".join(
        unicodedata.normalize("NFC", str(text)).replace("\u200b", "").replace("\ufeff", "").split()
    )


def folded(name: object) -> str:
    """Return a name without its letter case, spaces and underscores."""
    return re.sub(r"[ _]", "", tidy(name).casefold())


def _number(text: str, decimal: str) -> float | None:
    text = text.replace("\u2212", "-").replace("\u221e", "inf").removeprefix("'")
    if text in MISSING or re.fullmatch(r"\.[A-Za-z_]", text):  # SAS and Stata have .a to .z
        return np.nan
    groups = " '" + ("." if decimal == "," else ",")
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{groups}]\d{{3}})+({re.escape(decimal)}\d*)?", text):
        text = re.sub(f"[{groups}]", "", text)
    elif decimal == "," and "." in text:
        return None
    try:
        return None if "_" in text else float(text.replace(decimal, "."))
    except ValueError:
        return None


def decimal_mark(cells: list[str]) -> str | None:
    """Return the decimal mark that some cells prove, or None if they show none for certain."""
    votes = {
        mark: sum(
            bool(re.fullmatch(rf"[+-]?[\d{other} ]*\{mark}\d+([eE][+-]?\d+)?", cell))
            and not re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}\{mark}\d{{3}}", cell)
            and _number(cell, mark) is not None
            for cell in cells
        )
        for mark, other in [(".", ","), (",", ".")]
    }
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def is_rounded(values: NDArray[Any]) -> bool:
    """Return whether floats are so large that neighbouring whole numbers become one."""
    if values.dtype.kind != "f":
        return False
    size = np.abs(values)
    return bool(((size >= 2.0 ** (np.finfo(values.dtype).nmant + 1)) & (size < np.inf)).any())


def _whole_numbers(texts: list[str], name: object) -> Any:
    """Return texts of digits with none lost, and then a missing value."""
    values = [int(text) if text.isdecimal() else None for text in texts]
    first: dict[int | None, str] = {}
    if merged := [
        f"{text!r} as {first[value]!r}"
        for text, value in zip(texts, values, strict=True)
        if value is not None and first.setdefault(value, text) != text
    ]:
        warn(f"In column {name!r}, read {listing(merged)}: they are one number.", DataWarning)
    largest = max(filter(None, values), default=0)
    if largest >= 2**63:
        return np.array([*(None if x is None else str(x) for x in values), None], dtype=object)
    whole = pd.array([*values, None], dtype="Int64")
    return whole if largest >= 2**53 else whole.to_numpy(float, na_value=np.nan)


def cleaned(series: "pd.Series[Any]", decimal: str | None, usual: str | None) -> "pd.Series[Any]":
    """Return a column of text as numbers if it all is, and otherwise as tidy labels.

    `decimal` is the mark that the user named, and `usual` the one that the file mostly has.
    """
    codes, found = pd.factorize(series)
    if not len(found) or not any(isinstance(value, str) for value in found[:1000]):
        return series
    texts = [tidy(value) for value in found]
    if all(text.isdecimal() or text in MISSING for text in texts):
        return pd.Series(_whole_numbers(texts, series.name)[codes], series.index)
    if all(_number(text, ".") is not None or _number(text, ",") is not None for text in texts):
        own = decimal_mark(texts)
        mark, other = decimal or own or usual, "." if (decimal or own or usual) == "," else ","
        doubtful = next(
            (text for text in texts if other in text and text not in MISSING and text[0] != "."),
            None,
        )
        if doubtful and not (decimal or own):
            raise DataError(
                f"Column {series.name!r} has {doubtful!r}, where {other!r} may mark decimals or "
                "thousands. Say which with --decimal , or --decimal . (decimal= in Python)."
            )
        values = [_number(text, mark or ".") for text in texts]
        if None not in values:
            return pd.Series(np.array([*values, np.nan], dtype=float)[codes], series.index)
    spelling: dict[str, str] = {}
    if len(texts) <= min(_MOST_LABELS, len(series) // 3):
        for j in np.argsort(-np.bincount(codes[codes >= 0]), kind="stable"):
            spelling.setdefault(texts[j].casefold(), texts[j])
    labels = [spelling.get(text.casefold(), text) for text in texts]
    if merged := {f"{a!r} as {b!r}" for a, b in zip(texts, labels, strict=True) if a != b}:
        warn(f"In column {series.name!r}, read {listing(sorted(merged))}.", DataWarning)
    if labels == list(found) and not set(labels) & set(MISSING):
        return series
    kept = np.array([None if label in MISSING else label for label in [*labels, ""]], dtype=object)
    return pd.Series(kept[codes], series.index)


def days(series: "pd.Series[Any]", order: DateOrder | None) -> Floats | None:
    """Return dates as whole days since 1970, or None if the column holds plain numbers."""
    if order not in (None, "day-first", "month-first"):
        raise ValueError(f"date_order must be 'day-first' or 'month-first', not {order!r}.")
    if series.dtype.kind in "iuf" and not 19000101 <= series.min() <= series.max() <= 21001231:
        return None
    codes, found = pd.factorize(series)
    if series.dtype.kind == "M":
        dates = pd.DatetimeIndex(found).tz_localize(None)
    else:
        texts = pd.Series(
            [tidy(int(x) if isinstance(x, float) else x) for x in found], dtype=object
        )
        dates = pd.DatetimeIndex(_dates(texts, order, series.name))
    whole = dates.to_numpy().astype("datetime64[D]").astype(np.int64)
    return np.asarray(np.append(whole, np.nan)[codes])


def _dates(texts: "pd.Series[Any]", order: DateOrder | None, name: object) -> "pd.Series[Any]":
    parts = texts.str.extract(f"^{_NUMERIC_DATE}$").dropna().astype(int)
    standard = texts.str.replace(
        r"^(\d{1,2})[ -]?([A-Za-z]{3,})[ -]?(\d{4})\b.*", r"\1 \2 \3", regex=True
    )
    standard = standard.str.replace(
        r"^(\d{4})[/.-](\d{1,2})[/.-](\d{1,2})(?:[ T].*)?$", r"\1-\2-\3", regex=True
    )
    if len(parts):
        first, second = (bool((parts[j] > 12).any()) for j in (0, 1))
        if order is None and first == second and (parts[0] != parts[1]).any():
            example = texts[parts.index[(parts[0] != parts[1])][0]]
            raise DataError(
                f"Column {name!r} has dates such as {example!r}, which may put the day or the "
                "month first. Say which with --date-order day-first or month-first (date_order= "
                "in Python)."
            )
        day, month = (0, 1) if order == "day-first" or (order is None and first) else (1, 0)
        year = parts[2] + np.select([parts[2] < 50, parts[2] < 100], [2000, 1900], 0)
        standard[parts.index] = (
            year.astype(str) + "-" + parts[month].astype(str) + "-" + parts[day].astype(str)
        )
    dates = pd.to_datetime(standard, format="%Y-%m-%d", errors="coerce")
    for layout in ("%Y%m%d", "%d %b %Y", "%d %B %Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y"):
        if dates.isna().any():
            dates = dates.combine_first(pd.to_datetime(standard, format=layout, errors="coerce"))
    if dates.isna().any():
        raise DataError(
            f"Column {name!r} has {listing(map(repr, texts[dates.isna()]), 3)}, which is no date. "
            "Write dates as 2010-04-03, or use plain numbers in every row."
        )
    return dates
