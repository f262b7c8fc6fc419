"""Reading a user's file."""

import io
import os
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import BinaryIO, Literal

import pandas as pd

from pimix._errors import DataError, suggestion
from pimix.files.compression import unpacked
from pimix.files.roles import Role
from pimix.files.source import Source
from pimix.files.text import folded, tidy

# Suffixes: the reader's module and name, the extra that it needs, and the options that it takes.
_FORMATS = {
    ".parquet .pq": ("arrow", "read_parquet", "parquet", ""),
    ".feather .arrow .arrows .ipc": ("arrow", "read_arrow", "parquet", ""),
    ".xlsx .xlsm .xls": ("spreadsheets", "read_excel", "excel", "sheet skip"),
    ".sas7bdat .xpt .dta .sav .zsav": ("statistical", "read_statistical", "stats", "encoding"),
    ".rds .rda .rdata": ("r_data", "read_r_data", "stats", "encoding sheet"),
}
_TEXT = "reading", "_read_text", "parquet", "encoding delimiter skip"


def _read_text(source: Source) -> pd.DataFrame:
    from pimix.files import delimited

    with source.path.open("rb") as opened:
        file: BinaryIO = opened if opened.seekable() else io.BytesIO(opened.read())
        if (raw := unpacked(file, source.path)) is not None:
            file = io.BytesIO(raw)
        frame = delimited.parse_plain(file, file.seek(0, os.SEEK_END), source)
        file.seek(0)
        return delimited.parse(file.read(), source) if frame is None else frame


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    skip: int | None = None,
    sheet: str | None = None,
    labels: str | Sequence[str] = (),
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

    Examples
    --------
    >>> pimix.simulate.cheung(100, seed=1).to_csv("cohort.csv", index=False, sep=";", decimal=",")
    >>> bool(pimix.read("cohort.csv")["x2"].between(0, 1).all())
    True
    """
    named = [labels] if isinstance(labels, str) else list(labels)

    def roles(names: Sequence[str]) -> list[Role]:
        if lacking := [x for x in named if folded(x) not in map(folded, names)]:
            raise DataError(f"{path} has no column {lacking[0]!r}. {suggestion(lacking[0], names)}")
        return [Role.GROUP if folded(x) in map(folded, named) else Role.UNKNOWN for x in names]

    return load(Source(Path(path), roles, encoding, delimiter, decimal, skip, sheet))


def load(source: Source) -> pd.DataFrame:
    """Read any file."""
    file = source.path
    suffix = ".parquet" if file.is_dir() else file.suffix.lower()
    module, reader, extra, takes = next(
        (known for suffixes, known in _FORMATS.items() if suffix in suffixes.split()), _TEXT
    )
    if source.decimal not in (None, ".", ",") or len(source.delimiter or ",") != 1:
        raise ValueError("decimal is '.' or ',', and delimiter is one character.")
    for option in ("encoding", "delimiter", "skip", "sheet"):
        if getattr(source, option) is not None and option not in takes:
            raise ValueError(f"{option} does not apply to {file.name}.")
    if not file.is_dir() and file.is_file() == file.exists():  # a pipe can be opened only once
        file.open("rb").close()
    try:
        frame = getattr(import_module(f"pimix.files.{module}"), reader)(source)
    except ImportError:
        raise ModuleNotFoundError(
            f"Reading {suffix} files needs an extra. In the clone: pip install '.[{extra}]'."
        ) from None
    except (DataError, PermissionError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(f"Cannot read {file}: {error}") from None
    return _tidied(frame, is_typed=module not in ("reading", "spreadsheets"))


def _tidied(frame: pd.DataFrame, is_typed: bool) -> pd.DataFrame:
    """Name every column, and drop row names and the empty rows of a file laid out by hand."""
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    names = [tidy(name) for name in frame.columns]
    kept = [j for j, name in enumerate(names) if name or (j and frame.iloc[:, j].notna().any())]
    frame = frame if len(kept) == len(names) else frame.iloc[:, kept]
    frame.columns = pd.Index([names[j] or f"column {j + 1}" for j in kept])
    if is_typed or any(not values.hasnans for _, values in frame.items()):
        return frame
    return frame[frame.notna().any(axis="columns")].reset_index(drop=True)
