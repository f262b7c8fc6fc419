"""Names for the array and table types that the package passes around."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Codes: TypeAlias = NDArray[np.int32]

RowTerms: TypeAlias = Callable[[Indices], Floats]
"""Some quantities of the given rows, with a column for each. It spares a table of all rows."""

Data: TypeAlias = Any
"""A pandas, Polars or Arrow table, a mapping of arrays, or a path."""

Progress: TypeAlias = bool | Literal["auto"]


def aligned(values: NDArray[Any]) -> Floats:
    """Return floats that kernels may read: those unpacked from a message can lie at any address."""
    floats = np.asarray(values, dtype=np.float64)
    return floats if floats.flags.aligned else floats.copy()


def contiguous(values: NDArray[Any]) -> Floats:
    """Return the same with no gaps between the elements."""
    return np.require(values, np.float64, ["A", "C"])
