import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from pimix_core.likelihood.mixture import Mixture
from pimix_core.rows.baseline_basis import Basis

@disjoint_base
class Move(Mixture):
    def __init__(
        self,
        values: NDArray[np.float64],
        codes: NDArray[np.int32] | None,
        terms: NDArray[np.intp],
        changing: NDArray[np.intp],
        by_period: NDArray[np.float64],
        family: int,
        leading: int,
    ) -> None: ...

@disjoint_base
class BasisMove(Move):
    def __init__(
        self,
        values: NDArray[np.float64],
        codes: NDArray[np.int32] | None,
        terms: NDArray[np.intp],
        changing: NDArray[np.intp],
        by_period: NDArray[np.float64],
        basis: Basis,
        odds: bool,
    ) -> None: ...
