"""Newton's step for non-negative jumps and free coefficients together."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pimix._types import Codes, Floats
from pimix.solvers.krylov import conjugate_gradients, inner
from pimix.solvers.newton import WIDE, damped_solve
from pimix_core.steps.information import Chain

_DENSE = 2_000  # the most jumps whose information is factorised as a dense matrix


class System(NamedTuple):
    """The information for jumps (`chain`), coefficients, and between them (`border`).

    Where there is a `product` with the true information, the rest is only an approximation.
    """

    chain: Chain
    border: Floats  # coefficients by jumps
    information: Floats
    score: Floats
    product: Callable[[Floats, Floats], tuple[Floats, Floats]] | None = None


def joint_step(system: System, jumps: Floats, gradient: Floats) -> tuple[Floats, Floats]:
    """Maximise the quadratic model over jumps that stay non-negative, by block pivoting.

    The coefficients, whose step costs a solve each, are held while jumps are being dropped.
    """
    free, chain, held = np.ones(len(jumps), dtype=bool), system.chain, False
    shift = np.zeros_like(system.score)
    for pivot in range(200):
        change = np.where(free, 0.0, -jumps)
        target = gradient - system.chain.times(change) if change.any() else gradient
        if held:
            target = target - np.einsum("jk,j->k", system.border, shift)
            change[free] = chain.solve(target[None, free], 1e-3)[0]
        else:
            score = system.score - np.einsum("jk,k->j", system.border, change)
            border = system.border[:, free]
            change[free], shift = _bordered_solve(system, chain, border, target[free], score)
        negative = jumps + change < 0
        if negative.any():
            chain, held = chain.restrict(~negative[free]), len(jumps) > 200
            free &= ~negative
            continue
        # A jump that was positive is forced to zero only if the model wants it there.
        wanted = ~free & (jumps > 0) & (pivot < 12)
        if wanted.any():
            pull = np.einsum("jk,j->k", system.border, shift)
            wanted &= gradient - system.chain.times(change) - pull > 0
        if wanted.any():
            free |= wanted
            chain = system.chain.restrict(free)
        elif held and len(shift):
            held = False
        else:
            break
    return change, shift


def coupled_step(system: System, jumps: Floats, gradient: Floats) -> tuple[Floats, Floats]:
    """Take a Newton-CG step, on the jumps that the approximate information leaves positive."""
    product, size = system.product, len(jumps)
    assert product is not None
    alone = System(system.chain, np.zeros((0, size)), np.zeros((0, 0)), np.zeros(0))
    rough = joint_step(alone, jumps, gradient)[0]
    ridge = 1e-12 * np.trace(system.information) + 1e-200
    inverse = np.linalg.inv(system.information + ridge * np.eye(len(system.score)))
    steered = inverse @ system.score
    promise = abs(inner(gradient, rough)) + inner(system.score, steered)
    # Far from the maximum, the approximation says which jumps stay. Near it, only the truth may.
    far, tolerance = promise > 3, float(np.clip(promise**0.5, 3e-3, 0.05))
    free = (jumps + rough > 0) | ((jumps > 0) & (not far))
    needed = far & (jumps > 0) & (rough > -0.5 * jumps)

    def times(x: Floats) -> Floats:
        change = np.zeros(size)
        change[free] = x[:count]
        by_jump, by_coefficient = product(change, x[count:])
        return np.concatenate([by_jump[free], by_coefficient])

    def approximate(x: Floats) -> Floats:
        return np.concatenate([chain.approximate(x[:count]), inverse @ x[count:]])

    for _ in range(8):
        chain, count = system.chain if free.all() else system.chain.restrict(free), int(free.sum())
        change, pull = np.where(free, 0.0, -jumps), (0 * jumps, 0 * steered)
        pull = product(change, pull[1]) if change.any() else pull
        target = np.concatenate([(gradient - pull[0])[free], system.score - pull[1]])
        change[free], shift = np.split(
            conjugate_gradients(times, approximate, target, tolerance), [count]
        )
        negative = (jumps + change < 0) & ~needed  # for those, the line search shortens the step
        if not negative.any():
            break
        free &= ~negative
    change = np.maximum(change, -jumps) if negative.any() else change
    uphill = inner(gradient, change) + inner(system.score, shift) > 0
    return (change, shift) if uphill else (rough, steered)


def laplacian(edges: tuple[Codes, Codes, Floats], size: int) -> Floats:
    """Return the information in the levels after each of `size` jumps, as a dense matrix."""
    low, high, weight = edges
    links = np.bincount(high * (size + 1) + low, weight, (size + 1) ** 2).reshape(size + 1, -1)
    links = links + links.T
    return np.asarray(np.diag(links.sum(axis=1) * (1 + 1e-12) + 1e-200) - links)[1:, 1:]


def eliminated(
    chain: Chain, border: Floats, information: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """Return the jumps' fall with each coefficient, and the information that is then left."""
    if len(border) > WIDE and 0 < chain.size <= _DENSE:  # one factor serves every coefficient
        from scipy.linalg import lapack, solve_triangular

        factor, failed = lapack.dpotrf(laplacian(chain.edge_list(), chain.size), lower=1)
        if not failed:
            solve = partial(solve_triangular, factor, lower=True, check_finite=False)
            half = solve(-np.diff(border, append=0.0).T)
            return np.diff(solve(half, trans=1).T, prepend=0.0), information - half.T @ half
    response = chain.solve(border, tolerance)
    profile = information - np.einsum("ik,jk->ij", border, response, optimize=len(border) > WIDE)
    return response, (profile + profile.T) / 2


def _bordered_solve(
    system: System, chain: Chain, border: Floats, target: Floats, score: Floats
) -> tuple[Floats, Floats]:
    change = chain.solve(target[None], 1e-4)[0]
    if not len(score):
        return change, score
    response, profile = eliminated(chain, border, system.information, 1e-3)
    shift = damped_solve(profile, score - np.einsum("jk,k->j", border, change))
    return change - np.einsum("jk,j->k", response, shift), shift
