from pimix_core.kernels import (
    em_update,
    frailty_quadrature,
    greatest_convex_minorant,
    isotonic_regression,
    mixture_likelihood,
    poisson_expectations,
)
from pimix_core.simd.dispatch import instruction_set, instruction_sets, use_instruction_set

__all__ = [
    "em_update",
    "frailty_quadrature",
    "greatest_convex_minorant",
    "instruction_set",
    "instruction_sets",
    "isotonic_regression",
    "mixture_likelihood",
    "poisson_expectations",
    "use_instruction_set",
]
