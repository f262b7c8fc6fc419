from typing import final

import numpy as np
from numpy.typing import NDArray

@final
class OnsetRule:
    def __init__(
        self,
        usual: NDArray[np.float64],
        early: NDArray[np.float64],
        powers: NDArray[np.float64],
        knots: NDArray[np.float64],
    ) -> None: ...

@final
class Observations:
    @property
    def size(self) -> int: ...
    def __init__(
        self,
        entry: NDArray[np.float64],
        starts: NDArray[np.intp],
        points: NDArray[np.float64],
        exact: NDArray[np.uint8],
        positive: NDArray[np.uint8] | None,
        spells: tuple[NDArray[np.intp], NDArray[np.float64]] | None,
        cuts: NDArray[np.float64],
        stratum: NDArray[np.intp] | None = None,
        exits: int = 1,
        cause: NDArray[np.int32] | None = None,
        deaths: tuple[NDArray[np.float64], NDArray[np.uint8]] | None = None,
        quadrature: OnsetRule | None = None,
    ) -> None: ...
