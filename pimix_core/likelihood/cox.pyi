import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from pimix_core.likelihood.mixture import Mixture

@disjoint_base
class StepBaseline:
    def __init__(self, node: NDArray[np.int32], jumps: NDArray[np.float64]) -> None: ...

@disjoint_base
class StepMixture(Mixture):
    def __init__(
        self,
        columns: NDArray[np.float64],
        codes: NDArray[np.int32] | None,
        terms: NDArray[np.intp],
        weight: NDArray[np.float64] | None,
        bounds: NDArray[np.intp],
        entry: NDArray[np.int32] | None,
        low: NDArray[np.int32],
        high: NDArray[np.int32],
        candidates: int,
    ) -> None: ...
    def use(self, baseline: StepBaseline, terms: NDArray[np.float64]) -> None: ...
    def jump_sums(
        self, terms: NDArray[np.float64], slope: float, exposure: float, window: float
    ) -> NDArray[np.float64]: ...
    def border(
        self, terms: NDArray[np.float64], node: NDArray[np.int32]
    ) -> NDArray[np.float64]: ...
