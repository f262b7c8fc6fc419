import numpy as np
from numpy.typing import NDArray

def group_rows(
    key: NDArray[np.int32], keys: int, time: NDArray[np.float64] | None
) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.float64]]: ...
def search_spans(
    time: NDArray[np.float64],
    low: NDArray[np.intp],
    high: NDArray[np.intp],
    limit: NDArray[np.float64],
    past: bool,
) -> NDArray[np.intp]: ...
def find_flags(
    flag: NDArray[np.uint8], low: NDArray[np.intp], high: NDArray[np.intp], last: bool
) -> NDArray[np.intp]: ...
