import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

@disjoint_base
class Quadrature:
    def __init__(
        self, group: NDArray[np.intp], censored: int, outer: int, inner: int, heads: int = ...
    ) -> None: ...
    def integrate(
        self,
        start: int,
        stop: int,
        local: NDArray[np.float64],
        count: NDArray[np.float64],
        hit: NDArray[np.uint8],
        value: NDArray[np.float64],
        score: NDArray[np.float64] | None = ...,
        information: NDArray[np.float64] | None = ...,
        effects: NDArray[np.float64] | None = ...,
    ) -> None: ...
