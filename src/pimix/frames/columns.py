"""A table's columns as checked arrays."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pimix._errors import DataError, DataWarning, listing, suggestion, warn
from pimix._types import Codes, Flags, Floats, Indices, aligned
from pimix.files.meanings import as_typed, value_labels, with_labels_of
from pimix.files.text import CELL_ERRORS, FLAGS, MISSING, folded, is_rounded, spelt_numbers

SUBJECT = "subject"
"""The name of the index of a table whose rows are subjects, not rows of the user's file."""


def find(frame: pd.DataFrame, name: str) -> str | None:
    """Return a column's exact name, or else the one that differs only in case and spacing."""
    if name in frame.columns:
        return name
    alike = [label for label in frame.columns if folded(label) == folded(name)]
    return alike[0] if len(alike) == 1 else None


def subset(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Return some columns, under the names asked for."""
    columns = {name: column(frame, name).array for name in names}
    return with_labels_of(pd.DataFrame(columns, frame.index, copy=False), frame)


def column(frame: pd.DataFrame, name: str) -> "pd.Series[Any]":
    """Return the one column of that name."""
    if (label := find(frame, name)) is None:
        raise DataError(f"The data have no column {name!r}. {suggestion(name, frame.columns)}")
    found: Any = frame[label]
    if isinstance(found, pd.DataFrame):
        raise DataError(f"The data have several columns named {name!r}. Rename all but one.")
    series: pd.Series[Any] = found
    if series.dtype.kind == "U":  # Arrow's own text
        return series.astype("string")
    if series.dtype == object and any(
        np.ndim(x) or isinstance(x, dict) for x in series.array[:100]
    ):
        raise DataError(f"Column {name!r} holds lists or records. Make a plain column of it.")
    if "rpycall" in sys.modules and "pimix.compat._r" not in sys.modules:
        return _from_reticulate(series)
    return series


def _from_reticulate(series: "pd.Series[Any]") -> "pd.Series[Any]":
    """Allow for what R's reticulate does to NA, where pimix.R has not taken its place."""
    if series.dtype == np.int32 and (lost := series == np.iinfo(np.int32).min).any():
        return series.astype("Int32").mask(lost)
    if series.dtype == np.bool_:
        warn(
            f"If column {series.name!r} is a logical from R, reticulate has turned any NA in it "
            "into a value. Use as.numeric() on it, or load pimix with "
            'source(import("pimix.compat")$R_FILE)$value, which keeps NA.',
            DataWarning,
        )
    return series


def rows_at(frame: pd.DataFrame, offending: Flags) -> str:
    """Name the first offending rows by their labels in the table's index."""
    positions = np.flatnonzero(offending)
    rest = f" and {len(positions) - 5:,} more" if len(positions) > 5 else ""
    word = (SUBJECT if frame.index.name == SUBJECT else "row") + "s" * (len(positions) > 1)
    return f"{word} {listing(frame.index[positions[:5]])}{rest}"


def refuse(frame: pd.DataFrame, offending: Flags, fault: str, remedy: str) -> None:
    """Raise a DataError that names the offending rows, if there are any."""
    if offending.any():
        raise DataError(f"{fault} in {rows_at(frame, offending)}. {remedy}")


def refuse_cell_errors(frame: pd.DataFrame, name: str, found: Any) -> None:
    """Refuse a column whose distinct values include a spreadsheet's failed formula."""
    if len(failed := (found := pd.Index(found))[found.isin(CELL_ERRORS)]):
        refuse(
            frame,
            column(frame, name).isin(CELL_ERRORS).to_numpy(),
            f"Column {name!r} has the spreadsheet error {failed[0]}",
            "Mend those cells, recalculate the workbook and save it.",
        )


def positions(known: pd.Index, wanted: pd.Index) -> Indices:
    """Return where labels are among distinct ones, or -1. A number finds its own text."""
    if (known.dtype.kind == "O") != (wanted.dtype.kind == "O"):
        spelt = [
            pd.Index(pd.to_numeric(x.to_numpy(object), errors="coerce")) for x in (known, wanted)
        ]
        single = np.flatnonzero(~spelt[0].duplicated(keep=False) & spelt[0].notna())
        return np.asarray(np.append(single, -1)[spelt[0][single].get_indexer(spelt[1])])
    return known.get_indexer(wanted)


def _flags_by_label(series: "pd.Series[Any]") -> dict[Any, float]:
    """Return what each code means, if value labels say yes and no of other codes than 1 and 0."""
    labels = {code: folded(x) for code, x in value_labels(series).items()}
    meanings = {code: FLAGS[x] for code, x in labels.items() if x in FLAGS}
    if set(meanings.values()) != {0, 1} or all(code == x for code, x in meanings.items()):
        return {}
    if {0, 1} <= set(meanings):
        warn(f"Column {series.name!r} is read by its labels: 0 is {labels[0]!r}.", DataWarning)
    others = [x for x in series.dropna().unique().tolist() if labels.get(x) != "unknown"]
    return dict.fromkeys(others, np.inf) | meanings  # no flag is infinite


def numbers(frame: pd.DataFrame, name: str, flags: bool = False) -> Floats:
    """Return a column as floats, with NaN for missing values. `flags` admits yes and no."""
    series = column(frame, name)
    if flags and series.dtype.kind == "O":
        codes, labels = pd.factorize(series)
        words = [None if folded(x) == "unknown" else x for x in labels]
        pairs = zip(words, spelt_numbers(labels.tolist(), f"Column {name!r}"), strict=True)
        read = [x if value is None or folded(x) not in FLAGS else value for x, value in pairs]
        series = pd.Series(np.array([*read, None], dtype=object)[codes], series.index)
    elif flags and (meanings := _flags_by_label(series)):
        series = series.map(meanings).astype(float)
    if series.dtype.kind in "mMc":
        raise DataError(
            f"Column {name!r} has type {series.dtype}. Convert it to plain numbers, "
            "such as days or years since baseline."
        )
    if series.dtype.kind == "f" and series.dtype.itemsize == 4:  # type: ignore[union-attr]
        return aligned(as_typed(series.to_numpy(np.float32, na_value=np.nan)))
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        return aligned(series.to_numpy())
    if series.dtype.kind not in "biuf":
        parsed = pd.to_numeric(series.astype(object), errors="coerce")
        unread = (parsed.isna() & series.notna()).to_numpy(copy=True)
        unread[unread] = ~series[unread].isin(MISSING).to_numpy()
        refuse_cell_errors(frame, name, series[unread].unique().tolist())
        if unread.any():
            raise DataError(
                f"Column {name!r} must hold numbers, but has {series[unread].iloc[0]!r} in "
                f"{rows_at(frame, unread)}. Correct those values, or leave them empty."
            )
        series = parsed
    return aligned(series.to_numpy(dtype=np.float64, na_value=np.nan))


def coded(values: Floats) -> Floats:
    """Return an outcome's values with the code -999 as missing."""
    return np.where(marked, np.nan, values) if (marked := values == -999).any() else values


def indicator(frame: pd.DataFrame, name: str) -> Floats:
    """Return a column of zeros and ones, with NaN for missing values."""
    values = coded(numbers(frame, name, flags=True))
    refuse(
        frame,
        (values != 0) & (values != 1) & ~np.isnan(values),
        f"Column {name!r} is neither 0 nor 1",
        "Code it as 1 for yes and 0 for no.",
    )
    return values


def groups(frame: pd.DataFrame, name: str, complete: bool = True) -> tuple[Codes, list[Any]]:
    """Return a column as codes into its sorted labels. If not `complete`, missing comes last."""
    codes, labels = labelled_groups(frame, name, complete)
    if not complete and (codes < 0).any():
        return np.where(codes < 0, np.int32(len(labels)), codes), [*labels.tolist(), None]
    return codes, labels.tolist()


def counted_codes(values: NDArray[Any]) -> tuple[Codes, NDArray[np.int64]] | None:
    """Return codes into the sorted integers by counting, if those lie close enough together."""
    if not len(values) or (span := int(values.max()) - int(low := values.min())) >= 2 * len(values):
        return None
    offsets = np.subtract(values, low, out=np.empty(len(values), np.int32), casting="unsafe")
    present = np.zeros(span + 1, dtype=bool)
    present[offsets] = True
    if present.all():
        return offsets, np.arange(span + 1) + low
    return (np.cumsum(present, dtype=np.int32) - np.int32(1))[offsets], np.flatnonzero(
        present
    ) + low


def labelled_groups(
    frame: pd.DataFrame, name: str, complete: bool = True
) -> tuple[Codes, pd.Index]:
    """Return the same with the labels as an index, and -1 for any missing value."""
    series = column(frame, name)
    is_whole = series.dtype.kind == "i" and not series.hasnans
    kind = np.int32 if series.dtype == np.int32 else np.int64
    if is_whole and (counted := counted_codes(series.to_numpy(kind))) is not None:
        return counted[0], pd.Index(counted[1], copy=False)
    try:
        codes, labels = pd.factorize(series, sort=True)
    except TypeError:
        codes, labels = pd.factorize(series)
    if labels.dtype.kind == "O":
        refuse_cell_errors(frame, name, labels)
    if not isinstance(labels.dtype, pd.StringDtype):
        if is_rounded(np.asarray(labels)):
            warn(
                f"Column {name!r} holds floats too large to keep every digit, so different labels "
                "may have become one. Store it as text or as integers.",
                DataWarning,
            )
        if not isinstance(labels.dtype, np.dtype) or labels.dtype.kind == "O":
            labels = pd.Index(labels.tolist(), tupleize_cols=False)
    if complete:
        refuse(frame, codes < 0, f"Column {name!r} is missing", "Every row needs a value there.")
    return codes.astype(np.int32), labels


def distinct(series: "pd.Series[Any]") -> tuple[NDArray[Any], pd.Index]:
    """Return codes, with -1 for missing, into the values that occur."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return pd.factorize(series)
    codes, found = np.asarray(series.cat.codes), series.cat.categories
    occurs = np.zeros(len(found) + 1, dtype=bool)
    occurs[codes] = True
    if occurs[:-1].all():
        return codes, found
    place = np.append(np.cumsum(occurs[:-1]) - 1, -1).astype(codes.dtype)
    return place[codes], found[occurs[:-1]]
