import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

def standard_hazard(
    code: int, shape: float, z: NDArray[np.float64], out: NDArray[np.float64]
) -> None: ...

@disjoint_base
class Mixture:
    def __init__(
        self,
        code: int,
        columns: NDArray[np.float64],
        weight: NDArray[np.float64] | None,
        bounds: NDArray[np.intp],
        coordinate: NDArray[np.intp],
        source: NDArray[np.intp],
        has_entry: bool,
    ) -> None: ...
    def accumulate(
        self, start: int, stop: int, theta: NDArray[np.float64], sums: NDArray[np.float64]
    ) -> None: ...
    def row_scores(
        self, start: int, stop: int, theta: NDArray[np.float64], out: NDArray[np.float64]
    ) -> None: ...
