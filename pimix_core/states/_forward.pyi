from typing import Any

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

@disjoint_base
class Forward:
    def __init__(
        self, arrays: dict[str, NDArray[Any]], parameters: int, depth: int, ceiling: float
    ) -> None: ...
    def total(
        self,
        theta: NDArray[np.float64],
        weight: NDArray[np.float64],
        start: int,
        stop: int,
        out: NDArray[np.float64],
    ) -> None: ...
    def each(
        self,
        theta: NDArray[np.float64],
        start: int,
        stop: int,
        value: NDArray[np.float64],
        score: NDArray[np.float64] | None = None,
        ahead: NDArray[np.float64] | None = None,
        posterior: NDArray[np.float64] | None = None,
    ) -> None: ...
