from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Floats: TypeAlias = NDArray[np.float64]

def isotonic_regression(y: ArrayLike, weight: ArrayLike | None = ...) -> _Floats: ...
def greatest_convex_minorant(x: ArrayLike, y: ArrayLike) -> _Floats: ...
def em_update(
    low: ArrayLike, high: ArrayLike, masses: ArrayLike, weight: ArrayLike | None = ...
) -> tuple[_Floats, float]: ...
def mixture_likelihood(
    family: str,
    theta: ArrayLike,
    left: ArrayLike,
    right: ArrayLike,
    incidence: ArrayLike,
    prevalent: ArrayLike | None = ...,
    prevalence: ArrayLike | None = ...,
    weight: ArrayLike | None = ...,
) -> tuple[float, _Floats, _Floats]: ...
def frailty_quadrature(
    count: ArrayLike, exposure: ArrayLike, window: ArrayLike, deviation: float
) -> tuple[_Floats, _Floats, _Floats]: ...
def poisson_expectations(
    low: ArrayLike, high: ArrayLike, jumps: ArrayLike, relative: ArrayLike, deviation: float = ...
) -> tuple[_Floats, _Floats]: ...
