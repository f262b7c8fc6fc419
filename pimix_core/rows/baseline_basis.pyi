from typing import final

import numpy as np
from numpy.typing import NDArray

@final
class Basis:
    @property
    def size(self) -> int: ...
    def __init__(
        self,
        starts: NDArray[np.float64],
        opens: NDArray[np.float64],
        polynomials: NDArray[np.float64],
        totals: NDArray[np.float64],
    ) -> None: ...
    def rises(
        self, begin: NDArray[np.float64] | None, end: NDArray[np.float64], out: NDArray[np.float64]
    ) -> None: ...
    def slopes(self, time: NDArray[np.float64], out: NDArray[np.float64]) -> None: ...
