from typing import final

import numpy as np
from numpy.typing import NDArray

from pimix_core.histories.moves import Move
from pimix_core.histories.paths import Observations
from pimix_core.histories.sums import PathLikelihood
from pimix_core.likelihood.cox import StepBaseline

@final
class StepMove(Move):
    def __init__(
        self,
        values: NDArray[np.float64],
        codes: NDArray[np.int32] | None,
        terms: NDArray[np.intp],
        changing: NDArray[np.intp],
        by_period: NDArray[np.float64],
        origin: NDArray[np.int32],
        odds: bool,
    ) -> None: ...

@final
class StepLikelihood(PathLikelihood):
    def __init__(
        self,
        histories: Observations,
        moves: tuple[Move | None, ...],
        weight: NDArray[np.float64] | None,
        has_test: bool,
        candidates: int,
    ) -> None: ...
    def use(self, baseline: StepBaseline) -> None: ...
    def slopes(
        self, start: int, stop: int, theta: NDArray[np.float64], out: NDArray[np.float64]
    ) -> float: ...
    def system(
        self,
        start: int,
        stop: int,
        theta: NDArray[np.float64],
        node: NDArray[np.int32],
        concave: bool,
    ) -> tuple[
        NDArray[np.float64],
        NDArray[np.float64],
        tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.float64]],
    ]: ...
    def along(
        self,
        start: int,
        stop: int,
        theta: NDArray[np.float64],
        levels: NDArray[np.float64],
        out: NDArray[np.float64],
    ) -> None: ...
