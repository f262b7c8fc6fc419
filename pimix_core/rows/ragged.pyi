import numpy as np
from numpy.typing import NDArray

def sort_runs(
    starts: NDArray[np.intp], time: NDArray[np.float64], order: NDArray[np.intp]
) -> None: ...
