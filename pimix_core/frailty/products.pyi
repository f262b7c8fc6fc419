import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

@disjoint_base
class Linearisation:
    def __init__(
        self,
        index: NDArray[np.int32],
        piece: NDArray[np.float64],
        terms: NDArray[np.float64],
        offset: NDArray[np.int32],
        score: NDArray[np.float64],
        information: NDArray[np.float64],
        curvature: NDArray[np.float64],
        jacobian: NDArray[np.float64],
        jumps: int,
        slopes: int,
    ) -> None: ...
    def apply(
        self, change: NDArray[np.float64], shift: NDArray[np.float64], product: bool
    ) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]: ...
