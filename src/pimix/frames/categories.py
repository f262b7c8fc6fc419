"""The columns behind a model's terms: missing values, suspect codes and categories."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note, listing
from pimix._types import Flags, Indices
from pimix.files.text import number
from pimix.frames.columns import column, numbers, positions, refuse_cell_errors, rows_at

MOST_CATEGORIES = 500


def suspect_codes(frame: pd.DataFrame, names: list[str]) -> list[Note]:
    """Warn of covariates that hold -999, which most likely stands for a missing value."""
    found = {name: column(frame, name) for name in names}
    hits = {name: numbers(frame, name) == -999 for name, x in found.items() if x.dtype.kind in "if"}
    return [
        Note(
            f"Column {name!r} is -999 in {rows_at(frame, hit)}, and is used as that number. If it "
            "means missing, leave it empty."
        )
        for name, hit in hits.items()
        if hit.any()
    ]


def numbers_as_text(columns: dict[str, tuple[Any, ...] | None], formula: str) -> list[Note]:
    """Warn of columns that are taken as categories, though they look like measurements."""
    return [
        Note(
            f"Column {name!r} holds numbers as text, so each of its {len(known)} values is a "
            f"category. Store it as numbers, or write C({name}) if that is meant."
        )
        for name, known in columns.items()
        if known is not None
        and len(known) > 10
        and not re.search(rf"(C|factor)\(`?{re.escape(name)}", formula)
        and all(isinstance(x, str) and number(x) is not None for x in known)
    ]


def incomplete(frame: pd.DataFrame, names: list[str]) -> dict[str, Flags]:
    """Return, for each of the columns that has missing values, where they are."""
    found = {name: np.asarray(pd.isna(column(frame, name).array)) for name in names}
    return {name: missing for name, missing in found.items() if missing.any()}


def categories_of(frame: pd.DataFrame, name: str) -> tuple[Any, ...] | None:
    """Return the categories that occur in a column, or None if it is numeric."""
    series = column(frame, name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        found = series.cat.categories[np.unique(series.cat.codes.unique())].tolist()
    elif series.dtype.kind in "biufmMc":
        return None
    else:
        found = series.unique().tolist()
        if not any(isinstance(value, str) for value in found):
            return None
        refuse_cell_errors(frame, name, found)
        numeric = pd.to_numeric(pd.Series(found), errors="coerce").notna().sum()
        if numeric > max(10, 0.8 * len(found)) and numeric < len(found):
            numbers(frame, name)  # names the stray text
        found.sort(key=str)
    check_category_count(name, len(found))
    return tuple(value if isinstance(value, str | int | float) else str(value) for value in found)


def check_category_count(name: str, count: int) -> None:
    """Refuse more categories than a model can take."""
    if count > MOST_CATEGORIES:
        raise DataError(
            f"{name!r} has {count:,} categories, and the limit is {MOST_CATEGORIES}. If it is a "
            "measurement, store it as numbers; otherwise group its values."
        )


def category_codes(frame: pd.DataFrame, name: str, values: Any, known: tuple[Any, ...]) -> Indices:
    """Return each value's position among the known categories, refusing any other."""
    codes, labels = pd.factorize(pd.Series(values))
    place = {category: j for j, category in enumerate(known)}
    places = np.array([place.get(x, place.get(str(x), -1)) for x in labels.tolist()], dtype=np.intp)
    if (places < 0).any():  # the code 01, as a number in one table and as text in the other
        places = np.where(places < 0, positions(pd.Index(known), pd.Index(labels.tolist())), places)
    if (places < 0).any():
        unseen = listing(map(repr, labels[places < 0].tolist()))
        raise DataError(
            f"{name!r} has the category {unseen} in {rows_at(frame, places[codes] < 0)}, which "
            f"the fit never saw. Its categories are {listing(map(repr, known), 12)}."
        )
    return places[codes]
