"""Each kind of file, and its reader."""

import io
import os
from importlib import import_module
from typing import BinaryIO

import pandas as pd

from pimix._errors import DataError, DataWarning, warn
from pimix.files.compression import unpacked
from pimix.files.meanings import labelled, value_labels
from pimix.files.roles import Role
from pimix.files.source import Source
from pimix.files.text import FLAGS, folded, tidy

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
    return _named(_tidied(frame, is_typed=module not in ("reading", "spreadsheets")), source)


def _named(frame: pd.DataFrame, source: Source) -> pd.DataFrame:
    """Give groups their value labels. Other codes stay codes, and keep their labels beside them."""
    if not frame.attrs or not frame.columns.is_unique:
        return frame
    for name, role in zip(frame.columns, source.roles(list(frame.columns)), strict=True):
        labels = value_labels(frame[name])
        if labels and role in (Role.GROUP, Role.TEXT):
            frame[name] = labelled(frame[name], labels)
        elif role is Role.UNKNOWN and FLAGS.get(folded(labels.get(0))) == 1:
            warn(f"In column {name!r}, the code 0 has the label {labels[0]!r}.", DataWarning)
    return frame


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
