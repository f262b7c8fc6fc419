from typing import final

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

@final
class Accuracy:
    def __init__(self, sensitivity: float, specificity: float, most: int) -> None: ...

@disjoint_base
class ScreenedMasses:
    def __init__(
        self,
        starts: NDArray[np.intp],
        index: NDArray[np.int32],
        weight: NDArray[np.float64],
        candidates: int,
    ) -> None: ...
    def chances(
        self,
        accuracy: Accuracy,
        node: NDArray[np.int32],
        masses: NDArray[np.float64],
        derivatives: bool,
    ) -> NDArray[np.float64]: ...
    def slopes(
        self, accuracy: Accuracy, chances: NDArray[np.float64], squared: bool
    ) -> NDArray[np.float64]: ...
    def information(
        self, accuracy: Accuracy, chances: NDArray[np.float64], node: NDArray[np.int32]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
    def em_step(
        self, accuracy: Accuracy, node: NDArray[np.int32], masses: NDArray[np.float64]
    ) -> NDArray[np.float64]: ...
