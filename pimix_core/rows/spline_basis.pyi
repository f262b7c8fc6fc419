import numpy as np
from numpy.typing import NDArray

def spline_basis(
    knots: NDArray[np.float64],
    times: NDArray[np.float64],
    integrated: bool,
    out: NDArray[np.float64],
) -> None: ...
