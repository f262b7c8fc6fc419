"""Reading a user's file."""

import bz2
import gzip
import io
import lzma
import os
import warnings
import zipfile
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from pimix._errors import DataError, listing, suggestion
from pimix.data import delimited
from pimix.data.values import cleaned, tidy

_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}


def _only(tables: dict[Any, Any], chosen: str | None, path: Path) -> Any:
    """Return the one table of a workbook or workspace, or the one that was named."""
    if chosen is not None and chosen not in tables:
        raise DataError(f"{path} has no table {chosen!r}. {suggestion(chosen, tables)}")
    if chosen is None and len(tables) != 1:
        raise DataError(
            f"{path} holds {len(tables)} tables ({listing(map(repr, tables))}). Name one with "
            "--sheet (sheet= in Python)."
        )
    return next(iter(tables.values())) if chosen is None else tables[chosen]


def _excel(path: Path, sheet: str | None, skip: int | None) -> pd.DataFrame:
    sheets = pd.read_excel(
        path, sheet_name=None, header=None, keep_default_na=False, na_values=[""]
    )
    cells: pd.DataFrame = _only({k: v for k, v in sheets.items() if len(v)}, sheet, path)
    top = delimited.header_row(cells[:400].notna().to_numpy().tolist()) if skip is None else skip
    names = cells.iloc[top].where(cells.iloc[top].notna(), "").tolist()
    return cells[top + 1 :].set_axis(names, axis="columns").infer_objects()


def _r_data(path: Path, sheet: str | None, skip: int | None) -> pd.DataFrame:
    rdata = import_module("rdata")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it remarks on every class of object that it passes over
        dates = {"Date": lambda values, _: pd.to_datetime(values, unit="D")}
        found = rdata.read_rda(
            path, constructor_dict={**rdata.conversion.DEFAULT_CLASS_MAP, **dates}
        )
    named = {path.stem: found} if isinstance(found, pd.DataFrame) else found
    tables = {str(k): v for k, v in named.items() if isinstance(v, pd.DataFrame)}
    return pd.DataFrame(_only(tables, sheet, path))


def _statistical(reader: str) -> Callable[..., pd.DataFrame]:
    """Return a reader of stored values. Value labels stay out: a coded 1 must remain 1."""
    return lambda path, *_: getattr(import_module("pyreadstat"), reader)(str(path))[0]


_FORMATS: dict[str, tuple[str, Callable[..., pd.DataFrame]]] = {
    ".parquet .pq": ("parquet", lambda path, *_: pd.read_parquet(path)),
    ".feather .arrow": ("parquet", lambda path, *_: pd.read_feather(path)),
    ".xlsx .xlsm .xls": ("excel", _excel),
    ".sas7bdat": ("stats", _statistical("read_sas7bdat")),
    ".xpt": ("stats", _statistical("read_xport")),
    ".dta": ("stats", _statistical("read_dta")),
    ".sav .zsav": ("stats", _statistical("read_sav")),
    ".rds .rda .rdata": ("stats", _r_data),
}


def _unpacked(path: Path) -> bytes:
    raw = path.read_bytes()
    if raw.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            files = [
                name for name in archive.namelist() if not name.startswith("__") and name[-1] != "/"
            ]
            if len(files) != 1:
                raise DataError(
                    f"{path} is an archive of several files. Unpack it, or name it .xlsx."
                )
            return archive.read(files[0])
    return next(
        (unpack(raw) for magic, unpack in _COMPRESSIONS.items() if raw.startswith(magic)), raw
    )


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    skip: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a table of text, or a Parquet, Excel, SAS, Stata, SPSS or R data file.

    The layout of text is found from the file, and may be compressed. Other formats are known by
    their suffix. Stray spaces and empty rows are removed, and missing values become NaN.

    Parameters
    ----------
    path
        A local file.
    encoding, delimiter, decimal
        The text's encoding, field separator and decimal mark, where the file does not show them.
    skip
        The number of lines above the header.
    sheet
        The sheet of a workbook, or the table in an R workspace, if there are several.

    Examples
    --------
    >>> pimix.simulate.cheung(100, seed=1).to_csv("cohort.csv", index=False, sep=";", decimal=",")
    >>> bool(pimix.read("cohort.csv")["x2"].between(0, 1).all())
    True
    """
    file = Path(path)
    known = next(
        (f for suffixes, f in _FORMATS.items() if file.suffix.lower() in suffixes.split()), None
    )
    if decimal not in (None, ".", ",") or (delimiter is not None and len(delimiter) != 1):
        raise ValueError("decimal is '.' or ',', and delimiter is one character.")
    reader = known and known[1]
    if (
        (known and (encoding or delimiter))
        or (sheet and reader not in (_excel, _r_data))
        or (skip is not None and reader not in (None, _excel))
    ):
        raise ValueError(
            f"One of encoding, delimiter, skip and sheet does not apply to {file.name}."
        )
    mark: str | None = decimal
    try:
        if known is None:
            text = delimited.as_utf8(_unpacked(file), encoding, str(file))
            frame, mark = delimited.parse(text, str(file), delimiter, decimal, skip)
        else:
            file.open("rb").close()
            frame = known[1](file, sheet, skip)
    except ImportError:
        extra = known[0] if known else "all"
        raise ModuleNotFoundError(
            f"Reading {file.suffix} files needs an extra. In the clone: pip install '.[{extra}]'."
        ) from None
    except (DataError, FileNotFoundError, PermissionError, IsADirectoryError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(f"Cannot read {file}: {error}") from None
    return _tidied(frame, decimal, mark)


def _tidied(frame: pd.DataFrame, decimal: str | None, usual: str | None) -> pd.DataFrame:
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    frame = frame.reset_index(drop=True)
    columns, names = [], []
    for j, (name, series) in enumerate(frame.items()):
        if tidy(name) or (
            j and series.notna().any()
        ):  # a first column with no name numbers the rows
            is_text = series.dtype.kind == "O" and not isinstance(series.dtype, pd.CategoricalDtype)
            columns.append(cleaned(series, decimal, usual) if is_text else series)
            names.append(tidy(name) or f"column {j + 1}")
    table = pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(names, axis="columns")
    filled = table.notna().any(axis="columns")
    return table if filled.all() else table[filled].reset_index(drop=True)
