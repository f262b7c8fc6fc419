"""R's .rds and .RData files, in which a column's class says what its numbers mean."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pimix.files.roles import Role, labelled
from pimix.files.source import Source
from pimix.files.statistical import as_dates


class _Table(NamedTuple):
    columns: dict[str, Any]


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
    zone = tz.gettz(str(attributes.get("tzone", [""])[0]) or None)
    times = pd.DatetimeIndex(as_dates(seconds, "1970-01-01", "s"), tz="UTC")
    return times.tz_convert(zone).tz_localize(None).to_numpy()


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
    index = np.ma.filled(_unmasked(codes), 0) - 1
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


_CLASSES = {
    "data.frame": lambda columns, _: _Table({str(k): v for k, v in dict(columns).items()}),
    "Date": _date,
    "POSIXct": _time,
    "POSIXlt": _broken_down_time,
    "integer64": _integer64,
    "factor": _factor,
    "haven_labelled": _haven,
}


def read_r_data(source: Source) -> pd.DataFrame:
    """Read a data frame, or one from a workspace or a list."""
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it remarks on every class of object that it passes over
        parsed = rdata.parser.parse_file(source.path)
        found = rdata.conversion.convert(
            parsed, _CLASSES, default_encoding=source.encoding or parsed.extra.encoding or "utf-8"
        )
    named = found if isinstance(found, dict) else {source.path.stem: found}
    tables = {str(name): table for name, table in named.items() if isinstance(table, _Table)}
    columns = dict(_flattened(source.only(tables)))
    for name, role in zip(columns, source.roles(list(columns)), strict=True):
        if isinstance(coded := columns[name], _Coded):
            is_named = role is Role.GROUP and coded.labels
            columns[name] = labelled(coded.values, coded.labels) if is_named else coded.values
    return pd.DataFrame(columns, copy=False)
