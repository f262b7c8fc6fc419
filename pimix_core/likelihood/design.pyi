import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

@disjoint_base
class Likelihood:
    def __init__(
        self,
        columns: NDArray[np.float64],
        codes: NDArray[np.int32] | None,
        terms: NDArray[np.intp],
        coordinates: int,
    ) -> None: ...
    @property
    def size(self) -> int: ...
    def accumulate(
        self, start: int, stop: int, theta: NDArray[np.float64], sums: NDArray[np.float64]
    ) -> None: ...
    def row_scores(
        self, start: int, stop: int, theta: NDArray[np.float64], out: NDArray[np.float64]
    ) -> None: ...

@disjoint_base
class Given(Likelihood):
    def __init__(
        self,
        columns: NDArray[np.float64],
        codes: NDArray[np.int32] | None,
        terms: NDArray[np.intp],
        coordinates: int,
        given: NDArray[np.float64],
    ) -> None: ...
