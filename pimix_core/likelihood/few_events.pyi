from typing import final

import numpy as np
from numpy.typing import NDArray

def critical_drop(usual: float, exact: float, ratio: float) -> float: ...
def binned_logs(time: NDArray[np.float64], weight: NDArray[np.float64]) -> NDArray[np.float64]: ...

@final
class SparseLikelihood:
    def __init__(
        self,
        free: float,
        bins: NDArray[np.float64],
        exact: float,
        exact_logs: float,
        starts: NDArray[np.intp],
        points: NDArray[np.float64],
        weight: NDArray[np.float64],
        miss: float,
        has_atom: bool,
        centre: float,
        deviation: float,
        chances: NDArray[np.float64] | None = None,
        entry: NDArray[np.float64] | None = None,
    ) -> None: ...
    def maximum(self, time: float) -> tuple[float, float, float, float]: ...
    def limits(
        self,
        a: float,
        incident: NDArray[np.float64],
        log_shape: float,
        highest: float,
        time: NDArray[np.float64],
        usual: NDArray[np.float64],
        exact: NDArray[np.float64],
        start: float = -1.0,
    ) -> NDArray[np.float64]: ...
