"""Even rows of text as compact Arrow columns. The text is never held whole."""

import re
from collections.abc import Iterator
from functools import reduce
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from pimix._progress import shown
from pimix._threads import streamed
from pimix.files.cells import CodedText, cast, with_nulls
from pimix.files.doubts import is_rows

_BLOCK = 1 << 21  # bytes
_LONGEST_CELL = 1 << 27
_CODED = pa.dictionary(pa.int32(), pa.string())


def with_unix_ends(text: bytes) -> bytes:
    """Return text whose lines end in a line feed alone."""
    if b"\r" not in text:
        return text
    plain = text.replace(b"\r\n", b"\n")
    return re.sub(rb"\r+\n?", b"\n", text) if b"\r" in plain else plain


def blocks_of(file: BinaryIO) -> Iterator[bytes]:
    """Yield runs of whole lines, which never end inside quotes."""
    while block := file.read(_BLOCK):
        parts = [block, file.readline()]
        quotes = sum(part.count(b'"') for part in parts if b'"' in part)
        size = 0
        while quotes % 2:
            parts.append(line := file.readline())
            quotes, size = quotes + line.count(b'"'), size + len(line)
            if not line or size > _LONGEST_CELL:
                raise ValueError("a quotation mark is never closed")
        yield b"".join(parts)


def _as_written(text: Any) -> Any:
    """Return text with its nulls, or as integers if they would print as that very text."""
    if (whole := cast(text, pa.int64())) is None:
        text = with_nulls(text)
        if (whole := cast(text, pa.int64())) is None:
            return text
    padded = text.filter(pc.or_(pc.starts_with(text, "0"), pc.starts_with(text, "-0")))
    is_plain = whole.null_count < len(whole) and not pc.any(pc.not_equal(padded, "0")).as_py()
    return whole if is_plain else text


def _joined(chunks: list[Any]) -> Any:
    if isinstance(chunks[0], CodedText):
        return CodedText.joined(chunks)
    if all(chunk.type == pa.int64() for chunk in chunks):
        return pa.chunked_array(chunks)
    return pa.chunked_array([chunk.cast(pa.large_string()) for chunk in chunks])


def columns_of(
    blocks: Iterator[bytes], size: int, delimiter: str, width: int, wanted: list[int]
) -> tuple[list[Any], bool]:
    """Return some columns, and whether a row is empty in all of them.

    Text that repeats is coded, and plain integers are numbers. A row that is out of the ordinary
    raises ValueError. `size` is about the number of bytes.
    """
    names = [str(j) for j in range(width)]
    types = {names[j]: pa.string() for j in wanted}

    def parsed(block: bytes) -> tuple[list[Any], bool]:
        is_quoted = b'"' in block
        if is_quoted and f'{delimiter} "'.encode() in block:
            raise ValueError("a space stands before a quotation mark")
        table = arrow_csv.read_csv(
            pa.py_buffer(block),
            arrow_csv.ReadOptions(column_names=names, block_size=len(block) + 1, use_threads=False),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=is_quoted),
            arrow_csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
        has_long_cells = is_quoted and table.num_rows <= block.rstrip().count(b"\n")
        if has_long_cells and any(is_rows(x, delimiter, width) for x in block.split(b'"')[1::2]):
            raise ValueError("a quotation mark may be a stray one")
        found = [x.chunk(0) if x.num_chunks == 1 else x.combine_chunks() for x in table.columns]
        found = [_as_written(x) if x.type == pa.string() else CodedText.of(x) for x in found]
        gaps = (
            x.codes < 0 if isinstance(x, CodedText) else x.is_null().to_numpy(False) for x in found
        )
        return found, len(wanted) < width and reduce(np.logical_and, gaps).any()

    first = next(blocks, b"")
    sample = parsed(first)[0]  # an empty one raises
    for name, column in zip(list(types), sample, strict=True):
        if size > _BLOCK and len(pc.unique(column)) < len(column) / 3:
            types[name] = _CODED
    chunks: list[list[Any]] = [[] for _ in wanted]
    has_gap = False
    every = (block for part in ([first], blocks) for block in part if re.search(b"[^\n]", block))
    for found, is_gapped in shown(streamed(parsed, every), "reading", 1 + size // _BLOCK):
        has_gap |= bool(is_gapped)
        for own, column in zip(chunks, found, strict=True):
            own.append(column)
    if not chunks[0]:
        raise ValueError("there are no rows")
    return [_joined(chunks.pop(0)) for _ in wanted], has_gap
