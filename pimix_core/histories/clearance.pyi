import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from pimix_core.histories.moves import Move

@disjoint_base
class ClearanceMove(Move):
    def __init__(
        self,
        values: NDArray[np.float64],
        codes: NDArray[np.int32] | None,
        terms: NDArray[np.intp],
        changing: NDArray[np.intp],
        by_period: NDArray[np.float64],
        unit: float,
    ) -> None: ...
