import numpy as np
from numpy.typing import NDArray

def prefix_sums(jumps: NDArray[np.float64]) -> NDArray[np.float64]: ...
def innermost_intervals(
    lefts: NDArray[np.float64], rights: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
def count_at_most(ends: NDArray[np.float64], x: NDArray[np.float64]) -> NDArray[np.int32]: ...
def covering_support(
    low: NDArray[np.int32], high: NDArray[np.int32], candidates: int
) -> NDArray[np.intp]: ...
def enlarge_support(
    derivative: NDArray[np.float64], support: NDArray[np.intp], least: float
) -> NDArray[np.intp]: ...
def merge_rows(
    low: NDArray[np.int32],
    high: NDArray[np.int32],
    weight: NDArray[np.float64],
    node: NDArray[np.int32],
    keep_empty: bool,
) -> tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.float64]]: ...
def covered_mass(
    low: NDArray[np.int32], high: NDArray[np.int32], jumps: NDArray[np.float64]
) -> NDArray[np.float64]: ...
def scatter_slopes(
    low: NDArray[np.int32],
    high: NDArray[np.int32],
    weight: NDArray[np.float64],
    node: NDArray[np.int32],
    jumps: NDArray[np.float64],
    squared: bool,
    out: NDArray[np.float64],
) -> None: ...
def gather_slopes(
    parts: NDArray[np.float64],
    weight: NDArray[np.float64],
    node: NDArray[np.int32],
    slope: NDArray[np.float64],
) -> NDArray[np.float64]: ...
def self_consistent_step(
    low: NDArray[np.int32],
    high: NDArray[np.int32],
    weight: NDArray[np.float64],
    masses: NDArray[np.float64],
) -> NDArray[np.float64]: ...
def nodes(support: NDArray[np.intp], candidates: int) -> NDArray[np.int32]: ...
