import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from pimix_core.histories.moves import Move
from pimix_core.histories.paths import Observations

@disjoint_base
class PathLikelihood:
    @property
    def size(self) -> int: ...
    def __init__(
        self,
        histories: Observations,
        moves: tuple[Move | None, ...],
        weight: NDArray[np.float64] | None,
        has_test: bool,
    ) -> None: ...
    def accumulate(
        self, start: int, stop: int, theta: NDArray[np.float64], sums: NDArray[np.float64]
    ) -> None: ...
    def row_scores(
        self, start: int, stop: int, theta: NDArray[np.float64], out: NDArray[np.float64]
    ) -> None: ...
    def residuals(
        self, start: int, stop: int, theta: NDArray[np.float64], out: NDArray[np.float64]
    ) -> None: ...
