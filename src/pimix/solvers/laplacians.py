"""A step function's information as a graph whose edges may have either sign."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pimix._types import Codes, Floats
from pimix.solvers.quadratic import laplacian

Edges = tuple[Codes, Codes, Floats]
_DENSE = 700  # the most jumps whose pairs are held in one array


def merged(parts: Sequence[tuple[Any, Any, Floats]], size: int) -> Edges:
    """Add up edges, whose ends may be in any order, with a trace of curvature on each jump."""
    keys = np.concatenate(
        [np.maximum(a, b).astype(np.intp) * (size + 1) + np.minimum(a, b) for a, b, _ in parts]
    )
    steps = np.arange(size) * (size + 2) + size + 1
    keys, values = np.append(keys, steps), np.concatenate([*(x[2] for x in parts), np.zeros(size)])
    if size <= _DENSE:
        weight = np.bincount(keys, values, (size + 1) ** 2).astype(float, copy=False)
        (used := weight != 0)[steps] = True
        keys, weight = np.flatnonzero(used), weight[used]
    else:
        keys, index = np.unique(keys, return_inverse=True)
        weight = np.bincount(index, values).astype(float, copy=False)
    high, low = np.divmod(keys, size + 1)
    trace = 1e-12 * np.bincount(high, np.abs(weight) * (low < high), size + 1)[1:] + 1e-14
    weight[np.searchsorted(keys, steps)] += trace
    return (
        low[low < high].astype(np.int32),
        high[low < high].astype(np.int32),
        weight[low < high].astype(float),
    )


def is_definite(edges: Edges, size: int) -> bool:
    """Say whether the graph's Laplacian is positive definite, with node 0 held."""
    low, high, weight = edges
    if weight.min(initial=0.0) >= 0:
        return True
    try:
        if size <= _DENSE:
            return np.linalg.cholesky(laplacian(edges, size)) is not None
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        places = np.concatenate([low, high, low, high]), np.concatenate([low, high, high, low])
        values = np.concatenate([weight, weight, -weight, -weight])
        matrix = csc_array((values, places), (size + 1, size + 1))[1:, 1:]
        factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except (np.linalg.LinAlgError, RuntimeError):
        return False
    return bool((factor.U.diagonal() > 0).all())
