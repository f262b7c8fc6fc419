"""Conjugate gradients for a matrix that is known only by its products."""

from collections.abc import Callable

import numpy as np

from pimix._types import Floats

Operator = Callable[[Floats], Floats]


def inner(x: Floats, y: Floats) -> float:
    """Return a dot product without BLAS, whose result can depend on its own threads."""
    return float(np.einsum("i,i->", x, y))


def conjugate_gradients(
    times: Operator, approximate_inverse: Operator, target: Floats, tolerance: float
) -> Floats:
    """Solve to a relative tolerance. If curvature turns negative, go uphill along it and stop."""
    solution, residual = np.zeros_like(target), target
    direction = approximate_inverse(residual)
    energy = inner(residual, direction)
    goal = energy * tolerance**2
    for _ in range(500):
        if not energy > goal:
            break
        image = times(direction)
        curvature = inner(direction, image)
        if not curvature > 0:
            return solution + direction * min(1.0, energy / max(-curvature, 1e-300))
        solution = solution + energy / curvature * direction
        residual = residual - energy / curvature * image
        guess, previous = approximate_inverse(residual), energy
        energy = inner(residual, guess)
        direction = guess + energy / previous * direction
    return solution
