"""CSV and TSV as people save them."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

import pandas as pd

from pimix._errors import DataError, DataWarning, warn
from pimix.data.values import MISSING, cleaned, decimal_mark, is_rounded, tidy

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SAMPLE = 400  # lines from which the layout is judged


def as_utf8(raw: bytes, encoding: str | None, name: str) -> bytes:
    """Return a file's text in UTF-8, with Unix line ends."""
    encoding = encoding or next((known for mark, known in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:400].rstrip(b"\0").count(0) > min(len(raw), 400) // 5:
        encoding = "utf-16-be" if raw[:400:2].count(0) > raw[1:400:2].count(0) else "utf-16-le"
    if encoding is not None or not raw.isascii():
        try:
            text = raw.decode(encoding or "utf-8")
        except (UnicodeError, LookupError) as error:
            if encoding is not None:
                raise DataError(f"{name} is not text in {encoding}: {error}") from None
            text = raw.decode("cp1252", errors="replace")
            warn(
                f"{name} is not UTF-8, and was read as Windows Western (cp1252). If its labels "
                "look wrong, give --encoding (encoding= in Python).",
                DataWarning,
            )
        raw = text.encode()
    raw = re.sub(rb"\r+\n?", b"\n", raw) if b"\r" in raw else raw
    return raw.rstrip(b"\0\x1a")


def header_row(rows: list[list[str]]) -> int:
    """Return the first row that is about as full as the fullest: titles above it are not."""
    filled = [sum(map(bool, row)) for row in rows]
    return next((j for j, count in enumerate(filled) if count > 0.6 * max(filled)), 0)


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    rows = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in lines
    )
    return [[] if row and row[0].startswith("# ") else [tidy(cell) for cell in row] for row in rows]


def _delimiter(lines: list[str]) -> str:
    def evenness(delimiter: str) -> tuple[float, int]:
        widths = [len(row) for row in _split(lines, delimiter) if any(row)]
        width, count = Counter(widths or [0]).most_common(1)[0]
        return round(count / max(len(widths), 1), 1) * (width > 1), ",;\t|".index(delimiter)

    best = max(",;\t|", key=evenness)
    return best if evenness(best)[0] or not any(" " in line.strip() for line in lines[1:]) else " "


def parse(
    text: bytes, name: str, delimiter: str | None, decimal: str | None, skip: int | None
) -> tuple[pd.DataFrame, str | None]:
    """Return a table, whose text columns are as written, and the decimal mark if it is known."""
    lines = [
        line.decode().rstrip("\n")
        for line in islice(io.BytesIO(text), skip or 0, (skip or 0) + _SAMPLE)
    ]
    if lines and re.fullmatch(r'"?sep=."?', lines[0]):
        delimiter, lines[0] = delimiter or lines[0].strip('"')[4], ""
    if not any(line.strip() for line in lines) or b"\0" in text:
        raise DataError(f"{name} is empty, or holds zero bytes and so is not a table of text.")
    delimiter = delimiter or _delimiter(lines)
    rows = _split([line.strip() for line in lines] if delimiter == " " else lines, delimiter)
    width = Counter(len(row) for row in rows if any(row)).most_common(1)[0][0]
    top = 0 if skip is not None else header_row([r if len(r) >= width - 1 else [] for r in rows])
    names = rows[top]
    if len(names) == width - 1:  # R's row names, or a delimiter at the end of each row
        trailing = not any(row[-1] for row in rows[top + 1 :] if len(row) == width)
        names = [*names, ""] if trailing else ["", *names]
    if len(names) > width and not any(names[width:]):
        names = names[:width]
    cells = [cell for row in rows[top + 1 :] for cell in row[:50]]
    decimal = decimal or decimal_mark(cells)
    if (
        decimal is None
        and delimiter == ";"
        and any(re.fullmatch(r"\d+,\d+", cell) for cell in cells)
    ):
        decimal = ","
    body = io.BytesIO(text)
    for _ in range((skip or 0) + top + 1):
        body.readline()
    start = body.tell()
    _check_rows(text, start, delimiter, len(names), name, (skip or 0) + top + 1)
    read: Callable[..., Any] = partial(
        pd.read_csv,
        body,
        sep=r"\s+" if delimiter == " " else delimiter,
        names=range(len(names)),
        index_col=False,
        decimal="," if decimal == "," != delimiter else ".",
        skipinitialspace=True,
        na_values=MISSING,
        keep_default_na=False,
        low_memory=False,
    )
    frame = read(usecols=range(len(names)))
    if doubtful := _identifiers(frame, rows[top + 1 :]):
        body.seek(start)
        written = read(usecols=doubtful, dtype=str)
        for j in doubtful:
            exact = cleaned(written[j].rename(names[j]), decimal, None)  # warns of any that merge
            if frame[j].dtype.kind == "f":
                frame[j] = exact
    return frame.set_axis(names, axis="columns"), decimal


def _identifiers(frame: pd.DataFrame, rows: list[list[str]]) -> list[int]:
    """Return the columns of numbers in which parsing may have run two identifiers together."""
    padded = {j for row in rows for j, cell in enumerate(row) if re.fullmatch(r"0\d+", cell)}
    return [
        j
        for j, (_, series) in enumerate(frame.items())
        if series.dtype.kind in "iuf" and (j in padded or is_rounded(series.to_numpy()))
    ]


def _check_rows(text: bytes, start: int, delimiter: str, width: int, name: str, above: int) -> None:
    """Refuse a row with too few or too many fields, which would shift or lose values."""
    lines = text.count(b"\n", start) + (not text.endswith(b"\n"))
    if text.find(b'"', start) < 0 and text.count(delimiter.encode(), start) == lines * (width - 1):
        return
    source = (line.strip(" \n") + "\n" for line in io.StringIO(text[start:].decode()))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if len(row) != width and any(map(str.strip, row[width:] if len(row) > width else row)):
                raise csv.Error(f"it has {len(row)} fields where the header has {width}")
    except csv.Error as error:
        raise DataError(
            f"Cannot read line {above + reader.line_num} of {name}: {error}. Correct or remove "
            "it, or say what the layout is with --delimiter and --skip."
        ) from None
