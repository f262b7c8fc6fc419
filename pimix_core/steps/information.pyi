import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

@disjoint_base
class Edges:
    def __init__(
        self,
        low: NDArray[np.int32],
        high: NDArray[np.int32],
        weight: NDArray[np.float64],
        size: int,
    ) -> None: ...
    def degrees(self) -> NDArray[np.float64]: ...

@disjoint_base
class Envelope:
    def __init__(self, edges: Edges) -> None: ...

@disjoint_base
class Chain:
    def __init__(
        self,
        low: NDArray[np.int32],
        high: NDArray[np.int32],
        weight: NDArray[np.float64],
        size: int,
        exact: bool = ...,
    ) -> None: ...
    @property
    def size(self) -> int: ...
    def diagonal(self) -> NDArray[np.float64]: ...
    def edge_list(self) -> tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.float64]]: ...
    def restrict(self, keep: NDArray[np.bool_]) -> Chain: ...
    def times(self, jumps: NDArray[np.float64]) -> NDArray[np.float64]: ...
    def solve(self, targets: NDArray[np.float64], tolerance: float) -> NDArray[np.float64]: ...
    def approximate(self, target: NDArray[np.float64]) -> NDArray[np.float64]: ...
