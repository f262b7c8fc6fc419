"""CSV and TSV as people save them."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any, BinaryIO, NamedTuple

import pandas as pd
import pyarrow as pa

from pimix._errors import DataError, DataWarning, counted, listing, warn
from pimix.files.blocks import blocks_of, columns_of, with_unix_ends
from pimix.files.cells import Marks, interpret, with_nulls
from pimix.files.doubts import is_rows, is_total, warn_of_total
from pimix.files.roles import Role
from pimix.files.source import Source
from pimix.files.text import decimal_mark, tidy, unguarded

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_FOOTER = re.compile(
    rb'\n"?(\(\d+ rows?(\(s\))?( affected)?\)|\d+ rows? (selected|in set \(.*\))\.?)"?[,;\t|]*'
    rb"\s*(Completion time: .*\s*)?\Z"
)
_RULE = r"(?=.*--)[-+|,;\t ]+"  # which a database's client draws under the header
_SAMPLE = 400  # lines from which the layout is judged
_TAIL = 10_000  # bytes in which the last row is sought


def warn_of_code_page(name: object) -> None:
    """Say that a file was read in the commonest encoding that is not Unicode."""
    warn(
        f"{name} is not UTF-8, and was read as Windows Western (cp1252). If its labels "
        "look wrong, give --encoding (encoding= in Python).",
        DataWarning,
    )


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
            warn_of_code_page(name)
        raw = text.encode()
    return _without_footer(with_unix_ends(raw).rstrip(b"\0\x1a"))


def _without_footer(text: bytes) -> bytes:
    """Return text without the count of rows that a database's client writes below them."""
    found = _FOOTER.search(text, max(len(text) - 300, 0))
    return text[: found.start() + 1] if found else text


def _total(text: bytes) -> re.Match[bytes] | None:
    """Return the last row, with its first filled cell, if that heads a row of totals."""
    last = re.compile(rb"\n[,;\t|]*([^,;\t|\n]+)[^\n]*[\s,;|]*\Z")
    found = last.search(text, max(len(text) - _TAIL, 0))
    return found if found and is_total(found[1].decode(errors="replace")) else None


def header_row(rows: list[list[str]]) -> int:
    """Return the first row that is about as full as the fullest: titles above it are not."""
    filled = [sum(map(bool, row)) for row in rows]
    return next((j for j, count in enumerate(filled) if count > 0.6 * max(filled)), 0)


def _with_doubled_quotes(text: bytes) -> bytes:
    """Return text in which R's write.table put a backslash before quotes as CSV would have it."""
    field = rb'(?<![^,;\t| \n])"(?:\\"|[^"])*+"(?![^,;\t| \n])'
    is_escaped = b"\\" in text and b'\\"' in text and b'"' not in re.sub(field, b"", text)
    return text.replace(b'\\"', b'""') if is_escaped else text


def _records(lines: list[str]) -> dict[int, str]:
    """Join the lines of a quoted cell. Return each record by the count of lines down to its end."""
    records, j = {}, 0
    while j < len(lines):
        stop = j + 1
        if lines[j].count('"') % 2 and re.search(r'(^|[,;\t|])"([^"]|"")*$', lines[j]):
            stop = next((k + 1 for k in range(stop, len(lines)) if lines[k].count('"') % 2), stop)
        records[stop], j = " ".join(lines[j:stop]), stop
    return records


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


class TextLayout(NamedTuple):
    """A file's column names, the number of lines down to them, and its marks."""

    names: list[str]
    above: int
    delimiter: str
    decimal: str | None


def _layout(text: bytes, name: str, delimiter: str | None, skip: int | None) -> TextLayout:
    lines = [
        line.decode().rstrip("\n")
        for line in islice(io.BytesIO(text), skip or 0, (skip or 0) + _SAMPLE)
    ]
    if lines and re.fullmatch(r'"?sep=."?', lines[0]):
        delimiter, lines[0] = delimiter or lines[0].strip('"')[4], ""
    if not any(line.strip() for line in lines) or b"\0" in text:
        raise DataError(f"{name} is empty, or holds zero bytes and so is not a table of text.")
    lines = list((records := _records(lines)).values())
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
    decimal = decimal_mark(cells)
    if decimal == delimiter == ",":  # one column of such cells may list codes, as in "16,18"
        body = [row[:50] for row in rows[top + 1 :] if len(row) == width]
        marks = [decimal_mark(list(own)) for own in zip(*body, strict=True)]
        decimal = "," if marks.count(",") > 1 else "."
    if decimal is None and delimiter == ";" and any(re.fullmatch(r"\d+,\d+", x) for x in cells):
        decimal = ","
    is_ruled = top + 1 < len(lines) and re.fullmatch(_RULE, lines[top + 1])
    above = (skip or 0) + list(records)[top + bool(is_ruled)]
    return TextLayout([unguarded(x) for x in names], above, delimiter, decimal)


def _ordinary(block: bytes) -> bytes:
    """Return a block with Unix line ends, or raise ValueError if the whole text needs mending."""
    if not block.isascii():
        block.decode()
    if b"\0" in block or block.endswith(b"\x1a") or (b"\\" in block and b'\\"' in block):
        raise ValueError("the text is not plain")
    return _without_footer(with_unix_ends(block))


def _body(text: bytes, layout: TextLayout) -> bytes:
    file = io.BytesIO(text)
    for _ in range(layout.above):
        file.readline()
    return file.read()


def parse_plain(file: BinaryIO, size: int, source: Source) -> pd.DataFrame | None:
    """Return the table in a file of even rows in UTF-8, or None if it is out of the ordinary."""
    if source.encoding not in (None, "utf-8", "utf8", "UTF-8"):
        return None
    file.seek(max(size - _TAIL, 0))
    if _total(_without_footer(with_unix_ends(file.read()))):
        return None
    for narrowly in (True, False):
        file.seek(0)
        blocks = map(_ordinary, blocks_of(file))
        try:
            head = next(blocks, b"").removeprefix(codecs.BOM_UTF8)
            if head.count(b"\n") < (source.skip or 0) + _SAMPLE and file.tell() < size:
                return None
            layout = _layout(head, str(source.path), source.delimiter, source.skip)
        except ValueError:
            return None
        roles = list(source.roles(layout.names))
        wanted = [j for j, role in enumerate(roles) if role is not Role.UNUSED or not narrowly]
        wanted = wanted or list(range(len(roles)))
        try:
            columns, has_gap = _even(chain([_body(head, layout)], blocks), size, layout, wanted)
        except ValueError:
            return None
        if not has_gap:  # whether such a row is blank rests on the other columns
            break
    return _table({j: columns.pop(0) for j in wanted}, layout, roles, source)


def parse(raw: bytes, source: Source) -> pd.DataFrame:
    """Return the table that any text holds."""
    name = str(source.path)
    text = _with_doubled_quotes(as_utf8(raw, source.encoding, name))
    layout = _layout(text, name, source.delimiter, source.skip)
    body, every, columns = _body(text, layout), list(range(len(layout.names))), None
    if (total := _total(body)) and body.count(total[1]) == 1:
        warn_of_total(name, total[1].decode().strip(' "'))
        body = body[: total.start() + 1]
    with suppress(ValueError):
        columns = _even(blocks_of(io.BytesIO(body)), len(body), layout, every)[0]
    columns = columns or _any_rows(body, layout, name)
    return _table(dict(enumerate(columns)), layout, list(source.roles(layout.names)), source)


def _even(
    blocks: Iterator[bytes], size: int, layout: TextLayout, wanted: list[int]
) -> tuple[list[Any], bool]:
    if layout.delimiter == " ":
        raise ValueError("runs of spaces divide the fields")
    return columns_of(blocks, size, layout.delimiter, len(layout.names), wanted)


def _table(
    columns: dict[int, Any], layout: TextLayout, roles: list[Role], source: Source
) -> pd.DataFrame:
    """Interpret the columns, letting go of each one's text."""
    marks, names = (
        Marks(source.decimal, layout.decimal, layout.delimiter),
        [layout.names[j] for j in columns],
    )
    found = {}
    for j in list(columns):
        found[j] = interpret(columns.pop(j), layout.names[j], roles[j], marks, source.compact)
    pa.default_memory_pool().release_unused()
    return pd.DataFrame(found, copy=False).set_axis(names, axis="columns")


def _any_rows(body: bytes, layout: TextLayout, name: str) -> list[Any]:
    """Return the same, and refuse a row with too few or too many fields."""
    source = (line.strip(" \n") + "\n" for line in io.StringIO(body.decode()))
    reader = csv.reader(source, delimiter=layout.delimiter, skipinitialspace=True)
    rows, width, line = [], len(layout.names), 0
    swallowed: list[int] = []
    try:
        for row in reader:
            if len(row) != width and any(map(str.strip, row[width:] if len(row) > width else row)):
                found = f"{counted(len(row), 'fields')} where the header has {width}"
                raise csv.Error(f"it starts {row[0][:40]!r}, and has {found}")
            if row and row[-1].endswith("\n") and body.count(b'"') % 2:
                raise csv.Error("a quotation mark is never closed")
            if any("\n" in x and is_rows(x.encode(), layout.delimiter, width) for x in row):
                swallowed.append(layout.above + line + 1)
            rows += [row[:width]] * (len(row) >= width)
            line = reader.line_num
    except csv.Error as error:
        raise DataError(
            f"Cannot read line {layout.above + line + 1} of {name}: {error}. Correct or remove "
            "it, or say what the layout is with --delimiter and --skip."
        ) from None
    if swallowed:
        warn(
            f"A quotation mark on line {listing(swallowed)} of {name} opens a cell that runs over "
            "what look like further rows. If it is a stray one, those rows are lost: remove it.",
            DataWarning,
        )
    columns = (pa.array([row[j] for row in rows], pa.large_string()) for j in range(width))
    return list(map(with_nulls, columns))
