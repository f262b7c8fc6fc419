"""A table as lines of delimited text. Each distinct value of a column is written out once."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pimix._threads import streamed
from pimix._types import Codes
from pimix.files.text import GUARDED, guarded
from pimix_core.rows.lines import join_cells

_ROWS = 32_768
Cells = Callable[[slice], tuple[Codes, NDArray[np.uint8], Codes]]


def _quoted(text: Any, delimiter: str) -> Any:
    awkward = pc.match_substring_regex(text, f'["\r\n{delimiter}]')
    if not pc.any(awkward).as_py():
        return text
    inside = pc.replace_substring(text, '"', '""')
    return pc.if_else(awkward, pc.binary_join_element_wise('"', inside, '"', ""), text)


def _inert(text: Any) -> Any:
    """Put an apostrophe before any text that a spreadsheet would run, or that reads as missing."""
    marked = pc.match_substring_regex(text, f"(?s)^(?:{GUARDED})$")
    return pc.if_else(marked, pc.binary_join_element_wise("'", text, ""), text)


def _numbers(values: Any) -> Any:
    """Return numbers in their shortest exact form. A whole float keeps its decimal point."""
    text = pa.array(values, from_pandas=True).cast(pa.string())
    if values.dtype.kind != "f":
        return text
    whole = pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))
    return pc.if_else(whole, pc.binary_join_element_wise(text, ".0", ""), text)


def _text(values: "pd.Series[Any]", delimiter: str) -> Any:
    """Return any values as cells, with a null for a missing one."""
    if isinstance(values.dtype, pd.StringDtype):
        return _quoted(_inert(pa.array(values).cast(pa.string())), delimiter)
    if values.dtype.kind in "iuf":
        return _numbers(values)
    if values.dtype.kind == "O":
        found = [guarded(x) if isinstance(x, str) else str(x) for x in values.tolist()]
    else:
        found = values.astype(str).tolist()
    return _quoted(pa.array(found, pa.string(), values.isna().to_numpy()), delimiter)


def _stored(text: Any, empty: str) -> tuple[Codes, NDArray[np.uint8]]:
    """Return the bounds of cells and their bytes, with a last cell for a missing value."""
    parts = pc.fill_null(text, empty)
    parts = parts.chunks if isinstance(parts, pa.ChunkedArray) else [parts]
    _, ends, letters = pa.concat_arrays([*parts, pa.array([empty, " " * 32])]).buffers()
    return np.frombuffer(ends, np.int32, len(text) + 2), np.frombuffer(letters, np.uint8)


def _cells(values: "pd.Series[Any]", delimiter: str, empty: str) -> Cells:
    """Return a function from a run of rows to their cells."""

    def afresh(rows: slice) -> tuple[Codes, NDArray[np.uint8], Codes]:
        text = _text(values.iloc[rows], delimiter)
        return *_stored(text, empty), np.arange(len(text), dtype=np.int32)

    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, found = np.asarray(values.cat.codes), values.cat.categories
    elif values.dtype.kind in "mM" or _repeats(values):
        array: Any = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
        codes, found = pd.factorize(array, size_hint=1024)
        codes = codes.astype(np.min_scalar_type(-len(found) - 1))
    else:
        return afresh
    stored = _stored(_text(pd.Series(found), delimiter), empty)
    if empty:
        codes = np.where(codes < 0, len(found), codes)
    return lambda rows: (*stored, codes[rows].astype(np.int32))


def _repeats(values: "pd.Series[Any]") -> bool:
    sample = values.iloc[:: 1 + len(values) // 20_000]
    if values.dtype == object and pd.api.types.infer_dtype(values) != "string":
        return False  # 1 and True would be one value, and lists have no hash
    return len(values) > _ROWS and sample.nunique() < len(sample) / 2


def lines_of(table: pd.DataFrame, delimiter: str = ",") -> Iterator[Any]:
    """Yield the header and then runs of lines, as buffers of UTF-8."""
    names = _text(pd.Series([str(name) for name in table.columns], dtype=object), delimiter)
    yield (delimiter.join(names.to_pylist()) + "\n").encode()
    empty = '""' if table.shape[1] == 1 else ""  # a blank line would be no row
    columns = list(streamed(lambda item: _cells(item[1], delimiter, empty), table.items()))

    def lines(start: int) -> NDArray[np.uint8]:
        rows = slice(start, min(start + _ROWS, len(table)))
        return join_cells([own(rows) for own in columns], rows.stop - start, ord(delimiter))

    yield from streamed(lines, range(0, len(table) if columns else 0, _ROWS))
