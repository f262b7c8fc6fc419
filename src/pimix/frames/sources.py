"""Any kind of table as a DataFrame."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._types import Data
from pimix.files.reading import load
from pimix.files.roles import Roles, unknown
from pimix.files.source import Source


def as_frame(data: Data, roles: Roles = unknown) -> pd.DataFrame:
    """Return `data` as a DataFrame, which may share its memory and must not be changed.

    `roles` say what the columns of a file are read for.
    """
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
    if type(data).__module__.startswith("dask"):
        raise TypeError("Only pimix.fit takes a Dask DataFrame. Here, compute() it first.")
    if hasattr(data, "__arrow_c_stream__"):
        import pyarrow as pa

        from pimix.files.arrow import from_arrow

        return from_arrow(data.to_arrow() if type(data).__name__ == "DataFrame" else pa.table(data))
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    raise TypeError(
        "Expected a pandas, Polars or Arrow table, a mapping of arrays or a path, "
        f"not {type(data).__name__}."
    )
