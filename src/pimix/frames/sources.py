"""Any kind of table as a DataFrame."""

import os
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from pimix._errors import DataError
from pimix._types import Data
from pimix.files.meanings import with_labels_of
from pimix.files.reading import load
from pimix.files.roles import Roles, unknown, used
from pimix.files.source import Source

_BATCH = 4  # partitions fetched at once: a worker holds all that it is asked for, and a copy


class HasTable:
    """A result that may stand for its table, wherever data are taken."""

    table: Any


def table_of(data: Data) -> Data:
    """Return the table that a result stands for, or else the data as they are."""
    return data.table if isinstance(data, HasTable) else data


def is_partitioned(data: object) -> bool:
    """Say whether a table is Dask's."""
    return type(data).__module__.startswith("dask")


def _compact(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.astype({name: "category" for name, x in frame.items() if _is_text(x)})


def _is_text(values: "pd.Series[Any]") -> bool:
    return values.dtype.kind == "O" and not isinstance(values.dtype, pd.CategoricalDtype)


def gathered(data: Any, roles: Roles) -> pd.DataFrame:
    """Bring the columns of a Dask DataFrame that are used to this process, with text as codes."""
    dask = import_module("dask")
    table = data[used(roles, list(data.columns)) or list(data.columns)]
    held = dask.persist(*map(dask.delayed(_compact), table.to_delayed()))
    batches = (dask.compute(*held[j : j + _BATCH]) for j in range(0, len(held), _BATCH))
    parts = [x for batch in batches for x in batch if len(x)]
    del held
    first = parts[0][:0] if parts else table._meta
    columns: dict[str, Any] = {}
    for name in table.columns:
        own = [part.pop(name) for part in parts] or [table._meta[name]]
        if all(isinstance(x.dtype, pd.CategoricalDtype) for x in own):
            agreed = all(x.cat.categories.equals(own[0].cat.categories) for x in own)
            own = [
                x if agreed else x.cat.rename_categories(x.cat.categories.astype(object))
                for x in own
            ]
            columns[name] = union_categoricals(own, not agreed, ignore_order=not agreed)
        else:
            columns[name] = pd.concat(own, ignore_index=True)
    return with_labels_of(pd.DataFrame(columns, copy=False), first)


def _narrowed(data: Any) -> Any:
    """Return a Polars table without the integers of 128 bits that Arrow lacks."""
    polars = import_module("polars")
    for name in [k for k, kind in data.schema.items() if str(kind).endswith("Int128")]:
        narrow = data[name].cast(polars.Int64, strict=False)
        fits = narrow.null_count() == data[name].null_count()
        data = data.with_columns(narrow if fits else data[name].cast(polars.String))
    return data


def as_frame(data: Data, roles: Roles = unknown) -> pd.DataFrame:
    """Return `data` as a DataFrame, which may share its memory and must not be changed.

    `roles` say what the columns of a file are read for.
    """
    data = table_of(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return load(Source(Path(data), roles))
    if isinstance(data, pd.Series):
        data = data.to_dict()
    if isinstance(data, Mapping):
        if data and all(np.ndim(value) == 0 for value in data.values()):
            return pd.DataFrame([dict(data)])
        try:
            return pd.DataFrame(dict(data), copy=False)
        except ValueError as error:
            raise DataError(f"The mapping is not a table of equal columns: {error}") from None
    if type(data).__name__ == "LazyFrame":
        data = data.collect()
    if is_partitioned(data):
        raise TypeError(
            "Only fit, risk_table, rank_markers, compare_curves and visits_to_intervals take a "
            "Dask DataFrame. Here, compute() it first."
        )
    if hasattr(data, "__arrow_c_stream__"):
        import pyarrow as pa

        from pimix.files.arrow import from_arrow

        is_polars = type(data).__module__.startswith("polars") and hasattr(data, "columns")
        return from_arrow(_narrowed(data).to_arrow() if is_polars else pa.table(data))
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    raise TypeError(
        "Expected a pandas, Polars or Arrow table, a mapping of arrays or a path, "
        f"not {type(data).__name__}."
    )
