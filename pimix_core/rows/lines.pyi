import numpy as np
from numpy.typing import NDArray

def join_cells(
    columns: list[tuple[NDArray[np.int32], NDArray[np.uint8], NDArray[np.int32]]],
    rows: int,
    delimiter: int,
) -> NDArray[np.uint8]: ...
