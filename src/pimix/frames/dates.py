"""Dates as databases, spreadsheets and people write them."""

import re
from contextlib import suppress
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, counted, listing, warn
from pimix._types import Floats
from pimix.files.text import MISSING, tidy
from pimix.frames.columns import distinct

DateOrder = Literal["day-first", "month-first", "year-first", "serial"]

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:n]: j for j, name in enumerate(_MONTHS.split(), 1) for n in range(3, 10)}
_TIME = (
    r"(?:(?:,? |[T:_])(?:at )?\d\d?(?:[:.h]?\d\d| ?[AaPp]\.?[Mm]).*|Z| UTC| GMT| ?[+-]\d\d:?\d\d)?"
)
_YEAR = r"(?P<y>\d{4}|(?<! )\d\d|\d\d(?!:))"  # not the hour of Apr 3 08:30:00
_DAY, _NAME = r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<m>[A-Za-z]{3,9})\.?"
_WEEKDAY = r"(?:(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
# In a and b, the order of day and month is open.
_LAYOUTS = [
    rf"(?P<y>\d{{4}})[/.-](?P<m>\d\d?)[/.-](?P<d>\d\d?)(?:{_TIME}|[ T]\d\d?| [A-Za-z()]+)",
    r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)(?:[ T]?\d\d[\d:.]*)?(?:Z|[+-]\d\d:?\d\d)?",
    rf"(?P<a>\d\d?)[/.-](?P<b>\d\d?)[/.-](?P<y>\d{{4}}|\d\d){_TIME}",
    rf"{_WEEKDAY}{_DAY}\.?[ /-]?{_NAME},?[ /-]?{_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_NAME}[ /-]{_DAY},?[ /-]{_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_NAME} {_DAY} \d\d?:\d\d(?::\d\d)?(?: \S+)? (?P<y>\d{{4}})",
    rf"(?P<y>\d{{4}})[ /-]?{_NAME}[ /-]?{_DAY}{_TIME}",
    r"(?P<y>\d{4})[/mM-](?P<m>\d\d?)",
    r"(?P<m>\d\d?)(?:[/-]|\.(?=19|20))(?P<y>\d{4})",
    r"(?P<y>\d{4}) ?[年년] ?(?P<m>\d\d?) ?[月월] ?(?P<d>\d\d?) ?[日일].*",
    r"(?P<y>\d{4}) ?[年년] ?(?P<m>\d\d?) ?[月월]",
    rf"{_NAME},?[ /-]?(?P<y>\d{{4}})",
    rf"(?P<y>\d{{4}})[ /-]?{_NAME}",
]
_ISO = re.compile(r"[12][0-9]{3}-[0-9]{2}-[0-9]{2}")
_FILLERS = "1753-01-01 1800-01-01 1840-12-31 1899-12-30 1899-12-31 1900-01-01 1901-01-01"
_EPOCHS = "1904-01-01 1960-01-01 1969-12-31 1970-01-01"  # fillers only if no date is near
# Such as 0000-00-00, 99/99/9999, and the first day of .NET, 1/1/0001.
_NO_DATE = r"[0/.: -]+|(?=.*9999)[9/.-]{8,10}|10101|0?1[/.-]0?1[/.-]0001(?: .*)?"
_UNKNOWN = r"(?i:unknown|unk|not known|missing|none|\?+)"
_SERIAL_ORIGIN = -25569  # a spreadsheet's day 0, in days since 1970


class OpenOrderError(DataError):
    """Dates may put the day or the month first."""


def _day(dates: str) -> Floats:
    return np.array(dates.split(), "datetime64[D]").astype(float)


def days(
    series: "pd.Series[Any]", order: DateOrder | None, elsewhere: "pd.Series[Any] | None" = None
) -> Floats | None:
    """Return dates as whole days since 1970, or None if the column holds plain numbers.

    The layout is judged with the values that the column takes `elsewhere`.
    """
    if order not in (None, *get_args(DateOrder)):
        raise ValueError(f"date_order is one of {listing(get_args(DateOrder))}, not {order!r}.")
    judged = series if elsewhere is None else elsewhere
    if series.dtype.kind in "iuf" and order != "serial" and not _are_digits_of_dates(judged, order):
        return None
    codes, found = distinct(series)
    own = len(found)
    if elsewhere is not None and len(elsewhere):
        found = found.append(pd.Index(elsewhere))
    if series.dtype.kind == "M":
        whole = pd.DatetimeIndex(found).tz_localize(None).to_numpy().astype("datetime64[D]")
        values = whole.astype(float)
    else:
        texts = [tidy(f"{x:.15g}" if isinstance(x, float) else x) for x in found.tolist()]
        values = _parsed(pd.Series(texts, dtype=object), order, series.name)
    values, found, fillers = values[:own], found[:own], _placeholders(values)[:own]
    if fillers.any():
        shown = [str(x).removesuffix(" 00:00:00") for x in found[fillers].tolist()]
        warn(
            f"Column {series.name!r} has {listing(shown)} in "
            f"{counted(np.append(fillers, False)[codes].sum(), 'rows')}. That is a "
            "placeholder, and is read as missing.",
            DataWarning,
        )
    return np.asarray(np.append(np.where(fillers, np.nan, values), np.nan)[codes])


def months_end(series: "pd.Series[Any]", dates: Floats) -> Floats:
    """Return a column's dates, with the month's last day where only the month was written."""
    if series.dtype.kind == "M":
        return dates
    codes, found = distinct(series)
    texts = pd.Series([tidy(x).removesuffix(".0") for x in found.tolist()], dtype=object)
    monthly = [x for x in _LAYOUTS if "<d>" not in x and "<a>" not in x] + [r"\d{6}"]
    is_month = np.logical_or.reduce([texts.str.fullmatch(x).to_numpy(bool) for x in monthly])
    rows = np.flatnonzero(np.append(is_month, False)[codes] & ~np.isnan(dates))
    following = dates[rows].astype("datetime64[D]").astype("datetime64[M]") + 1
    latest = dates.copy()
    latest[rows] = following.astype("datetime64[D]").astype(float) - 1
    return latest


def is_written_date(text: object) -> bool:
    """Say whether text has the layout of a date, and is no plain number."""
    text = tidy(text)
    is_laid_out = any(re.fullmatch(layout, text) for layout in _LAYOUTS) and not text.isdecimal()
    return is_laid_out and all(
        x.lower() in _MONTH for x in re.findall("^[A-Za-z]+(?=\\W?\\d)", text)
    )


def holds_dates(series: "pd.Series[Any]") -> bool:
    """Say whether a column is dates, or text whose distinct values are mostly written as dates."""
    if series.dtype.kind != "O":
        return series.dtype.kind == "M"
    found = distinct(series)[1]
    sample = [x for x in found[:: 1 + len(found) // 50] if not re.fullmatch(_UNKNOWN, str(x))]
    return 2 * sum(map(is_written_date, sample)) > len(sample)


def _are_digits_of_dates(series: "pd.Series[Any]", order: DateOrder | None) -> bool:
    """Say whether numbers read as 20100403, perhaps with a time, or as 201004 if so ordered."""
    values = series.to_numpy(float, na_value=np.nan)
    if not len(values := values[values > 0]) or values.min() < 1e4:
        return False
    digits = np.floor(np.log10(values)) + 1
    if not np.isin(digits, (5, 8, 10, 12, 14, *[6] * (order == "year-first"))).all():
        return False
    year, month = np.divmod(np.floor(values / 10 ** (digits - 6)), 100)
    return bool(np.mean((year >= 1900) & (year <= 2100) & (month <= 12) & (digits > 5)) > 0.5)


def _placeholders(values: Floats) -> Any:
    first, last = _day("1600-01-01 2099-01-01")
    found = np.isin(values, _day(_FILLERS)) | (values < first) | (values >= last)
    others = values[~found & ~np.isin(values, _day(_EPOCHS))]
    for epoch in _day(_EPOCHS):
        if len(others) and not (np.abs(others - epoch) < 3653).any():
            found |= values == epoch
    return found


def _parsed(texts: "pd.Series[Any]", order: DateOrder | None, name: object) -> Floats:
    if all(map(_ISO.fullmatch, texts)):
        with suppress(ValueError):
            return texts.to_numpy(str).astype("datetime64[D]").astype(float)
    values, left = np.full(len(texts), np.nan), texts[~texts.isin(MISSING)]
    blank = left.str.fullmatch(f"{_NO_DATE}|{_UNKNOWN}").to_numpy(bool)
    values[left.index[blank]], left = -np.inf, left[~blank]
    if order == "serial":
        serial = pd.to_numeric(left, errors="coerce").dropna()
        values[serial.index] = np.floor(serial.clip(upper=1e7)) + _SERIAL_ORIGIN
        left = left.drop(serial.index)
    layouts = _LAYOUTS + [r"(?P<y>\d{4})(?P<m>\d\d)"] * (order == "year-first")
    monthly, short = (pd.Series(False, texts.index) for _ in range(2))
    for layout in layouts:
        if len(parts := left.str.extract(f"^{layout}$").dropna()):
            if "a" in parts:
                parts = _ordered(parts.astype(int), left, order, name)
            monthly[parts.index] = "d" not in parts
            short[parts.index] = parts["y"].astype(str).str.len() <= 2
            values[parts.index] = _assembled(parts)
            left = left[np.isnan(values[left.index])]
    if len(left):
        remedy = "Write dates as 2010-04-03, or use plain numbers in every row."
        if order is None and left.str.fullmatch(r"[1-6]\d{4}(\.\d+)?").any():
            remedy = (
                "For a spreadsheet's day numbers, give --date-order serial (date_order= in Python)."
            )
        raise DataError(
            f"Column {name!r} has {listing(map(repr, left), 3)}, which is no date. {remedy}"
        )
    if 0 < monthly.sum() < np.isfinite(values).sum():
        partial = listing(map(repr, texts[monthly]), 3)
        warn(f"Column {name!r} has {partial} with no day: the 15th is taken.", DataWarning)
    return _in_the_past(values, short.to_numpy(), texts, name)


def _in_the_past(values: Floats, is_short: Any, texts: "pd.Series[Any]", name: object) -> Floats:
    """Take a two-digit year that is yet to come as last century's, if the others allow it."""
    if not (is_ahead := is_short & (values > _day("today")[0] + 366)).any():
        return values
    is_moved = (values[is_short] < _day("2000-01-01")[0]).any() or is_ahead.sum() == is_short.sum()
    warn(
        f"Column {name!r} has {listing(map(repr, texts[is_ahead]), 3)}, whose two-digit year is "
        f"read as {'last century' if is_moved else 'in the future'}. Earlier ones are read as this "
        "century. Write years with four digits.",
        DataWarning,
    )
    return np.asarray(values - 36_525 * (is_ahead & is_moved))


def _assembled(parts: pd.DataFrame) -> Floats:
    """Return the days that years, months and days make, or NaN if there is no such day."""
    named = parts["m"].map(lambda x: _MONTH.get(str(x).lower(), x))
    month = pd.to_numeric(named, errors="coerce").fillna(0).to_numpy(int)
    year, day = parts["y"].to_numpy(int), np.asarray(parts.get("d", 15), dtype=int)
    is_short = (parts["y"].astype(str).str.len() <= 2).to_numpy(bool)
    year = year + is_short * np.where(year < 50, 2000, 1900)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    exists = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    return np.where(exists, dates.astype(float), np.nan)


def _ordered(
    parts: pd.DataFrame, texts: "pd.Series[Any]", order: DateOrder | None, name: object
) -> pd.DataFrame:
    """Name the parts of dates such as 03/04/10, by the order given or the one that they show."""
    a, b, y = (parts[k] for k in "aby")
    readings = {
        "day-first": pd.DataFrame({"y": y, "m": b, "d": a}),
        "month-first": pd.DataFrame({"y": y, "m": a, "d": b}),
        "year-first": pd.DataFrame({"y": a, "m": b, "d": y}),
    }
    if order in readings:
        return readings[order]
    possible = [k for k, reading in readings.items() if not np.isnan(_assembled(reading)).any()]
    usual = [k for k in possible if k != "year-first"]
    remedy = (
        f"Say which with --date-order {' or '.join(possible or readings)} (date_order= in Python)."
    )
    if (a != b).any() and (len(usual) == 2 or (not possible and (a > 12).any() == (b > 12).any())):
        raise OpenOrderError(
            f"Column {name!r} has dates such as {texts[a.index[a != b][0]]!r}, which may put the "
            f"day or the month first. {remedy}"
        )
    taken = (possible or ["day-first" if (a > 12).any() else "month-first"])[0]
    if usual and "year-first" in possible:
        warn(
            f"Column {name!r} has dates such as {texts[a.index[0]]!r}, which were read as "
            f"{taken} but may start with the year. {remedy}",
            DataWarning,
        )
    return readings[taken]
