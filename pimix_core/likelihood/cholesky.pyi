from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

def positive_solve(
    matrix: NDArray[np.float64], target: NDArray[np.float64]
) -> NDArray[np.float64] | None: ...
def reflected_solve(
    matrix: NDArray[np.float64], target: NDArray[np.float64]
) -> NDArray[np.float64] | None: ...
def mirror(lower: NDArray[np.float64]) -> NDArray[np.float64]: ...
def bounded_step(
    information: NDArray[np.float64],
    gradient: NDArray[np.float64],
    floor: NDArray[np.float64],
    ceiling: NDArray[np.float64],
    solve: Callable[[NDArray[np.float64], NDArray[np.float64]], NDArray[np.float64]],
    most: int,
) -> NDArray[np.float64]: ...
def within_bounds(
    x: NDArray[np.float64],
    step: NDArray[np.float64],
    lower: NDArray[np.float64],
    upper: NDArray[np.float64],
) -> NDArray[np.float64]: ...
