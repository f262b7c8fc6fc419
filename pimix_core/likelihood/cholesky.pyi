import numpy as np
from numpy.typing import NDArray

def positive_solve(
    matrix: NDArray[np.float64], target: NDArray[np.float64]
) -> NDArray[np.float64] | None: ...
def reflected_solve(
    matrix: NDArray[np.float64], target: NDArray[np.float64]
) -> NDArray[np.float64] | None: ...
def mirror(lower: NDArray[np.float64]) -> NDArray[np.float64]: ...
