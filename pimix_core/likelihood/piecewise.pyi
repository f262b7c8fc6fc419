import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

@disjoint_base
class Exposure:
    def __init__(
        self,
        columns: NDArray[np.float64],
        weight: NDArray[np.float64],
        time: NDArray[np.float64],
        interval: NDArray[np.int32],
        breaks: NDArray[np.float64],
    ) -> None: ...
    def accumulate(
        self,
        start: int,
        stop: int,
        beta: NDArray[np.float64],
        rate: NDArray[np.float64],
        sums: NDArray[np.float64],
    ) -> None: ...
