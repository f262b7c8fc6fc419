import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from pimix_core.likelihood.design import Likelihood

@disjoint_base
class RiskSets(Likelihood):
    def __init__(
        self, columns: NDArray[np.float64], codes: NDArray[np.int32] | None, terms: NDArray[np.intp]
    ) -> None: ...
    def use(self, events: NDArray[np.float64], expected: NDArray[np.float64]) -> None: ...
    def relative(self, theta: NDArray[np.float64]) -> NDArray[np.float64]: ...
    def by_bucket(
        self, amount: NDArray[np.float64], bucket: NDArray[np.int32], buckets: int
    ) -> NDArray[np.float64]: ...
    def nested_products(
        self, amount: NDArray[np.float64], scaled: NDArray[np.float64], starts: NDArray[np.intp]
    ) -> NDArray[np.float64]: ...

def running_sums(
    x: NDArray[np.float64], starts: NDArray[np.intp], backwards: bool
) -> NDArray[np.float64]: ...
def swept(
    amount: NDArray[np.float64], place: NDArray[np.int32], starts: NDArray[np.intp], places: int
) -> NDArray[np.float64]: ...
def times_levels(
    amount: NDArray[np.float64], level: NDArray[np.float64], place: NDArray[np.int32]
) -> NDArray[np.float64]: ...
