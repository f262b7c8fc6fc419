import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from pimix_core.likelihood.design import Likelihood

def standard_hazard(
    family: int, shape: float, z: NDArray[np.float64], out: NDArray[np.float64]
) -> None: ...

@disjoint_base
class Mixture(Likelihood):
    def __init__(
        self,
        columns: NDArray[np.float64],
        codes: NDArray[np.int32] | None,
        terms: NDArray[np.intp],
        family: int,
        weight: NDArray[np.float64] | None,
        bounds: NDArray[np.intp],
        has_entry: bool,
    ) -> None: ...
