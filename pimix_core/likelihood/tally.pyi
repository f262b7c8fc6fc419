import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

@disjoint_base
class CellCounts:
    def __init__(
        self,
        survived: NDArray[np.float64],
        exact: NDArray[np.float64],
        low: NDArray[np.intp],
        high: NDArray[np.intp],
        weight: NDArray[np.float64],
    ) -> None: ...
    def quadratic(
        self, levels: NDArray[np.float64], rates: NDArray[np.float64], x: NDArray[np.float64]
    ) -> tuple[float, NDArray[np.float64], NDArray[np.float64]]: ...
    def events(self, first_masses: NDArray[np.float64], steps: int) -> NDArray[np.float64]: ...
