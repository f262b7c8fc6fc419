import numpy as np
from numpy.typing import NDArray

def classify(
    status: NDArray[np.float64] | None,
    left: NDArray[np.float64],
    right: NDArray[np.float64],
    kind: NDArray[np.int8],
    clean_left: NDArray[np.float64],
    clean_right: NDArray[np.float64],
) -> None: ...
def sort_by_key(
    key: NDArray[np.int8] | NDArray[np.int32], keys: int
) -> tuple[NDArray[np.intp], NDArray[np.intp]]: ...
def place(
    x: NDArray[np.float64],
    position: NDArray[np.intp],
    centre: float,
    scale: float,
    out: NDArray[np.float64],
) -> None: ...
def centre_and_spread(
    x: NDArray[np.float64], weight: NDArray[np.float64] | None, centred: bool
) -> tuple[float, float]: ...
def refine_groups(group: NDArray[np.int32], x: NDArray[np.float64], limit: int) -> int: ...
def largest_finite(x: NDArray[np.float64]) -> float: ...
def systematic(chance: NDArray[np.float64]) -> NDArray[np.intp]: ...
