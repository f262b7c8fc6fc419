import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from pimix_core._mixture import Mixture

@disjoint_base
class StepBaseline:
    def __init__(self, node: NDArray[np.int32], jumps: NDArray[np.float64]) -> None: ...

@disjoint_base
class StepMixture(Mixture):
    def __init__(
        self,
        columns: NDArray[np.float64],
        weight: NDArray[np.float64] | None,
        bounds: NDArray[np.intp],
        coordinate: NDArray[np.intp],
        source: NDArray[np.intp],
        entry: NDArray[np.int32] | None,
        low: NDArray[np.int32],
        high: NDArray[np.int32],
        candidates: int,
    ) -> None: ...
    def evaluate(
        self,
        start: int,
        stop: int,
        theta: NDArray[np.float64],
        baseline: StepBaseline,
        terms: NDArray[np.float64],
        sums: NDArray[np.float64],
    ) -> None: ...
    def jump_sums(
        self, terms: NDArray[np.float64], slope: float, exposure: float, window: float
    ) -> NDArray[np.float64]: ...
    def border(
        self, terms: NDArray[np.float64], node: NDArray[np.int32], first: int, last: int
    ) -> NDArray[np.float64]: ...
