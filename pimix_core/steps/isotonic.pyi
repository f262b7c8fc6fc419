import numpy as np
from numpy.typing import NDArray

def convex_minorant_step(
    jumps: NDArray[np.float64], derivative: NDArray[np.float64], curvature: NDArray[np.float64]
) -> NDArray[np.float64]: ...
