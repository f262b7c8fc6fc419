"""Reading a user's file, with any types that are declared for its columns."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from pimix._errors import DataError, listing, suggestion
from pimix.files.reading import load
from pimix.files.roles import Role
from pimix.files.source import Source
from pimix.files.statistical import as_dates
from pimix.files.text import folded
from pimix.frames.columns import column, distinct, find, numbers
from pimix.frames.dates import DateOrder, OpenOrderError, days

Types = Mapping[str, str | Sequence[Any]]
_ROLES = {"text": Role.TEXT, "number": Role.NUMBER, "date": Role.TEXT}


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    skip: int | None = None,
    sheet: str | None = None,
    labels: str | Sequence[str] = (),
    types: Types | None = None,
) -> pd.DataFrame:
    """Read a table of text, or a Parquet, Excel, SAS, Stata, SPSS or R data file.

    The layout of text is found from the file, and may be compressed. Other formats are known by
    their suffix, and keep their types. Missing values become NaN.

    Parameters
    ----------
    path
        A local file, or a folder of Parquet files.
    encoding, delimiter, decimal
        The text's encoding, field separator and decimal mark, where the file does not show them.
    skip
        The number of lines above the header.
    sheet
        The sheet of a workbook, or the table in an R workspace, if there are several.
    labels
        Columns of ids, codes or groups. They keep their text, such as 007, and take a file's value
        labels. A function that is given the path itself knows which these are.
    types
        For some columns, ``"text"``, ``"number"``, ``"date"``, or a list of all their labels from
        the lowest to the highest, by which they can then be compared.

    Examples
    --------
    >>> pimix.simulate.cheung(100, seed=1).to_csv("cohort.csv", index=False, sep=";", decimal=",")
    >>> bool(pimix.read("cohort.csv")["x2"].between(0, 1).all())
    True
    """
    named = [labels] if isinstance(labels, str) else list(labels)

    def roles(names: Sequence[str]) -> list[Role]:
        if lacking := [x for x in (*named, *(types or ())) if folded(x) not in map(folded, names)]:
            raise DataError(f"{path} has no column {lacking[0]!r}. {suggestion(lacking[0], names)}")
        return [Role.GROUP if folded(x) in map(folded, named) else Role.UNKNOWN for x in names]

    return load_as(
        Source(Path(path), roles, encoding, delimiter, decimal, skip, sheet), types or {}
    )


def load_as(source: Source, types: Types, order: DateOrder | None = None) -> pd.DataFrame:
    """Read a file, and give the declared types to those of the columns that it has."""
    if odd := [x for x in types.values() if isinstance(x, str) and x not in _ROLES]:
        raise ValueError(f"A type is {listing(map(repr, _ROLES))} or a list, not {odd[0]!r}.")
    declared = {folded(k): _ROLES[x] if isinstance(x, str) else Role.TEXT for k, x in types.items()}

    def roles(names: Sequence[str]) -> list[Role]:
        pairs = zip(names, source.roles(names), strict=True)
        return [declared.get(folded(name), role) for name, role in pairs]

    frame = load(replace(source, roles=roles))
    for name, kind in types.items():
        if (own := find(frame, name)) is None:
            continue
        series = column(frame, own)
        if not isinstance(kind, str):
            frame[own] = _ranked(series, kind)
        elif kind == "date":
            frame[own] = _dated(series, order)
        elif kind == "text":
            frame[own] = _text(series)
        elif series.dtype.kind not in "iuf":
            frame[own] = numbers(frame, own, flags=True)
    return frame


def _written(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() else repr(value)
    return str(value).removesuffix(" 00:00:00")


def _text(series: "pd.Series[Any]") -> "pd.Series[Any]":
    if series.dtype.kind == "O" and all(isinstance(x, str) for x in distinct(series)[1]):
        return series
    codes, found = distinct(series)
    texts = np.array([*map(_written, found.tolist()), None], dtype=object)
    return pd.Series(texts[codes], series.index, name=series.name)


def _ranked(series: "pd.Series[Any]", labels: Sequence[Any]) -> Any:
    codes, found = distinct(series)
    place = {folded(_written(label)): j for j, label in enumerate(labels)}
    if len(place) < len(labels):
        raise ValueError(f"The labels of {series.name!r} must each be listed once.")
    places = [place.get(folded(_written(x))) for x in found.tolist()]
    if stray := [repr(x) for x, j in zip(found.tolist(), places, strict=True) if j is None]:
        raise DataError(f"Column {series.name!r} has {listing(stray)}, which its type leaves out.")
    ranks = pd.CategoricalDtype(list(labels), ordered=True)
    return pd.Categorical.from_codes(np.array([*places, -1])[codes], dtype=ranks)


def _dated(series: "pd.Series[Any]", order: DateOrder | None) -> Any:
    """Return dates. Those that may put day or month first stay text, for `date_order` to settle."""
    series = _text(series) if series.dtype.kind in "iuf" else series
    if order is None and series.dtype.kind == "O":
        found = pd.Series(distinct(series)[1], dtype=object).astype(str)
        order = "serial" if found.str.fullmatch(r"\d{1,5}(\.\d{5,}|\.\d{1,3})?").all() else None
        order = "year-first" if found.str.fullmatch(r"\d{6}").all() else order
    try:
        return as_dates(days(series, order), "1970-01-01", "D")
    except OpenOrderError:
        return series
