"""R's .rds and .RData files, in which a column's class says what its numbers mean."""

import warnings
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from pimix._errors import DataWarning, listing, warn
from pimix.files.compression import chunks
from pimix.files.delimited import warn_of_code_page
from pimix.files.meanings import remember
from pimix.files.source import Source
from pimix.files.statistical import as_dates


class _Table(NamedTuple):
    columns: dict[str, Any]
    names: list[str]  # which may repeat


class _Coded(NamedTuple):
    values: Any
    labels: dict[Any, str]


def _unmasked(values: Any) -> Any:
    return values.data if type(values).__name__ == "DataArray" else values


def _date(values: Any, attributes: Mapping[str, Any]) -> Any:
    return as_dates(np.ma.filled(_unmasked(values).astype(float), np.nan), "1970-01-01", "D")


def _time(values: Any, attributes: Mapping[str, Any]) -> Any:
    """Return the times as R would show them: in their own zone, or else in this machine's."""
    from dateutil import tz

    seconds = np.ma.filled(_unmasked(values).astype(float), np.nan)
    name = str(attributes.get("tzone", [""])[0])
    try:  # pandas 2 cannot use the zones that recent versions of dateutil read from files
        zone = ZoneInfo(name) if name else tz.tzlocal()
    except (KeyError, ValueError):  # such as UTC+2. R takes a name that it lacks as UTC.
        zone = tz.gettz(name) or tz.UTC
    near = as_dates(seconds.clip(-8e9, 8e9), "1970-01-01", "s")  # within pandas 2's range
    local = pd.DatetimeIndex(near, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()
    return as_dates(seconds, "1970-01-01", "s") + (local - near)


def _broken_down_time(parts: Mapping[str, Any], attributes: Mapping[str, Any]) -> Any:
    year, month, day = (
        np.ma.filled(parts[k].astype(float), np.nan) for k in ("year", "mon", "mday")
    )
    first = as_dates((year - 70) * 12 + month, "1970-01", "M")
    return first + np.nan_to_num(day - 1).astype("timedelta64[D]")


def _integer64(values: Any, attributes: Mapping[str, Any]) -> Any:
    whole = np.ascontiguousarray(np.ma.getdata(_unmasked(values)), np.float64).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> Any:
    levels = pd.Index(attributes["levels"].tolist())  # one may be NA
    place = np.append(levels.dropna().get_indexer(levels), -1)
    ordered = "ordered" in attributes["class"]
    index = np.nan_to_num(np.ma.filled(_unmasked(codes), 0)).astype(int) - 1  # floats, if named
    return pd.Categorical.from_codes(place[index], levels.dropna(), ordered)


def _haven(values: Any, attributes: Mapping[str, Any]) -> _Coded:
    labels, stored = attributes.get("labels"), pd.Series(_vector(values))
    low, high = attributes.get("na_range", (None, None))
    absent = stored.isin(list(attributes.get("na_values", ())))
    stored = stored.mask(absent if low is None else absent | stored.between(low, high))
    if labels is None or not hasattr(labels, "coords"):
        return _Coded(stored, {})
    return _Coded(
        stored, dict(zip(labels.data.tolist(), labels["dim_0"].data.tolist(), strict=True))
    )


def _vector(values: Any) -> Any:
    values = _unmasked(values)
    if isinstance(values, list):  # a cell holds several values
        return pd.Series(values, dtype=object)
    if isinstance(values, np.ndarray) and values.dtype.kind in "bi":
        whole = pd.array(np.ma.getdata(values), "Int64" if values.dtype.kind == "i" else "boolean")
        whole[np.ma.getmaskarray(values)] = pd.NA
        return whole
    if isinstance(values, np.ndarray) and values.dtype.kind in "UO":
        return pd.Series([None if x is None else str(x) for x in values.tolist()])
    return np.ma.filled(values, np.nan) if isinstance(values, np.ma.MaskedArray) else values


def _flattened(table: _Table) -> Iterator[tuple[str, Any]]:
    """Yield the columns, with those of a matrix or a table inside it. `scale` makes a matrix."""
    for name, values in table.columns.items():
        if isinstance(values, _Table):
            yield from ((f"{name}.{part}", x) for part, x in _flattened(values))
        elif getattr(values, "ndim", 1) == 2:
            parts = _unmasked(values).T
            for j, part in enumerate(parts):
                yield (f"{name}.{j + 1}" if len(parts) > 1 else name), _vector(part)
        else:
            yield name, _vector(values)


def _table(columns: Any, attributes: Mapping[str, Any]) -> _Table:
    names = [str(name) for name in attributes.get("names", ())]
    return _Table({str(k): v for k, v in dict(columns).items()}, names)


_CLASSES = {
    "data.frame": _table,
    "Date": _date,
    "POSIXct": _time,
    "POSIXlt": _broken_down_time,
    "integer64": _integer64,
    "factor": _factor,
    "haven_labelled": _haven,
}


def _converted(node: Any, encoding: str) -> Any:
    """Return a parsed object's value. Raise UnicodeError if its text is in another encoding."""
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it remarks on every class of object that it passes over
        warnings.filterwarnings("error", "Exception while decoding")
        try:
            return rdata.conversion.convert(node, _CLASSES, default_encoding=encoding)
        except UserWarning:
            raise UnicodeError(f"it is not text in {encoding}.") from None


def _entries(pairs: Any, encoding: str) -> Iterator[tuple[str, Any]]:
    """Yield the names and the unconverted objects of a workspace, or of some attributes."""
    while pairs is not None and pairs.info.type.name == "LIST":
        yield str(_converted(pairs.tag, encoding)), pairs.value[0]
        pairs = pairs.value[1]


def _chosen(node: Any, source: Source, encoding: str) -> _Table:
    """Return the table wanted. A workspace's functions and models may not convert, and are left."""

    def is_table(item: Any) -> bool:
        classes = dict(_entries(item.attributes, encoding)).get("class")
        return classes is not None and "data.frame" in _converted(classes, encoding)

    if workspace := dict(_entries(node, encoding)):
        node = source.only({name: item for name, item in workspace.items() if is_table(item)})
        table: _Table = _converted(node, encoding)
        return table
    found = _converted(node, encoding)
    named = found if isinstance(found, dict) else {source.path.stem: found}
    return source.only({str(name): x for name, x in named.items() if isinstance(x, _Table)})


def read_r_data(source: Source) -> pd.DataFrame:
    """Read a data frame, or one from a workspace or a list."""
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with source.path.open("rb") as file:
            deque(chunks(file, source.path) or (), 0)  # which stops at the limit of size
        parsed = rdata.parser.parse_file(source.path)
    try:
        table = _chosen(parsed.object, source, source.encoding or parsed.extra.encoding or "utf-8")
    except UnicodeError:
        if source.encoding:
            raise
        table = _chosen(parsed.object, source, "cp1252")
        warn_of_code_page(source.path)
    if twice := [repr(name) for name in table.columns if table.names.count(name) > 1]:
        warn(
            f"{source.path} has several columns named {listing(twice)}. The last is taken.",
            DataWarning,
        )
    columns = dict(_flattened(table))
    coded = {name: x for name, x in columns.items() if isinstance(x, _Coded)}
    frame = pd.DataFrame(columns | {name: x.values for name, x in coded.items()}, copy=False)
    for name, own in coded.items():
        remember(frame, name, own.labels)
    return frame
