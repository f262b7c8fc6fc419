"""Newton's step by Cholesky's method, where a call to LAPACK through NumPy is mostly overhead."""

import numpy as np

from libc.math cimport fabs, sqrt

from pimix_core.simd.dispatch cimport current_lanes
from pimix_core.simd.tiles cimport TILE, Lanes


cdef enum:
    PANEL = 24


cdef bint cholesky_solve(double* a, double* x, Py_ssize_t n) noexcept nogil:
    # Overwrites the lower triangle of a with its factor, and x with the solution.
    cdef Py_ssize_t i, j, k
    cdef double rest
    for i in range(n):
        for j in range(i + 1):
            rest = a[i * n + j]
            for k in range(j):
                rest -= a[i * n + k] * a[j * n + k]
            if j == i and not rest > 0.0:
                return False
            a[i * n + j] = sqrt(rest) if j == i else rest / a[j * n + j]
        for k in range(i):
            x[i] -= a[i * n + k] * x[k]
        x[i] /= a[i * n + i]
    for i in range(n - 1, -1, -1):
        x[i] /= a[i * n + i]
        if not fabs(x[i]) < 1e100:
            return False
        for k in range(i):
            x[k] -= a[i * n + k] * x[i]
    return True


def positive_solve(matrix, target):
    """Solve a symmetric system. Return None unless it is positive definite and well scaled."""
    result = np.array(target, dtype=np.float64)
    cdef double[:, ::1] a = np.array(matrix, dtype=np.float64, order="C")
    cdef double[::1] x = result
    cdef bint solved = True
    if a.shape[0] != x.shape[0] or a.shape[1] != x.shape[0]:
        raise ValueError("the matrix must be square, and as long as the target")
    if x.shape[0]:
        with nogil:
            solved = cholesky_solve(&a[0, 0], &x[0], x.shape[0])
    return result if solved else None


def reflected_solve(matrix, target):
    """Solve a large symmetric system, taking each pivot's size where it is not positive.

    That gives an uphill step where a few parameters have the wrong curvature. Return None if the
    step is not well scaled.
    """
    result = np.array(target, dtype=np.float64)
    cdef double[:, ::1] a = np.array(matrix, dtype=np.float64, order="C")
    cdef double[::1] x = result, minus = np.full(TILE, -1.0), least = 1e-13 * np.abs(np.diag(a))
    cdef const Lanes* lanes = current_lanes()
    cdef const double* rows[PANEL]
    cdef const double* columns[PANEL]
    cdef Py_ssize_t n = x.shape[0], i, j, k, top, left, height, width, depth
    cdef double rest
    if a.shape[0] != n or a.shape[1] != n:
        raise ValueError("the matrix must be square, and as long as the target")
    with nogil:
        for top from 0 <= top < n by PANEL:
            height = min(<Py_ssize_t>PANEL, n - top)
            for left from 0 <= left < top + 1 by PANEL:
                width = min(<Py_ssize_t>PANEL, n - left)
                for k from 0 <= k < left by TILE:
                    depth = min(<Py_ssize_t>TILE, left - k)
                    for i in range(height):
                        rows[i] = &a[top + i, k]
                    for j in range(width):
                        columns[j] = &a[left + j, k]
                    lanes.products(rows, height, columns, width, &minus[0], depth, &a[top, left], n)
                for j in range(left, left + width):
                    for i in range(max(top, j), top + height):
                        rest = a[i, j]
                        for k in range(left, j):
                            rest -= a[i, k] * a[j, k]
                        if i == j:
                            a[i, j] = 1.0 / sqrt(max(fabs(rest), least[i] + 1e-200))
                        else:
                            a[i, j] = rest * a[j, j]
        for i in range(n):
            x[i] = (x[i] - lanes.dot(&a[i, 0], &x[0], i)) * a[i, i]
        for i in range(n - 1, -1, -1):
            x[i] *= a[i, i]
            lanes.add_multiple(-x[i], &a[i, 0], &x[0], i)
    return result if np.abs(result).max(initial=0.0) < 1e100 else None


def mirror(lower):
    """Copy a square matrix's lower triangle into its upper one, and return it."""
    cdef double[:, ::1] a = lower
    cdef Py_ssize_t i, j, top, n = a.shape[0]
    if a.shape[1] != n:
        raise ValueError("the matrix must be square")
    with nogil:
        for top from 0 <= top < n by PANEL:
            for i in range(top + 1, n):
                for j in range(top, min(top + PANEL, i)):
                    a[j, i] = a[i, j]
    return lower


def bounded_step(
    const double[:, :] information,
    const double[:] gradient,
    const double[:] floor,
    const double[:] ceiling,
    solve,
    Py_ssize_t most,
):
    """Climb a quadratic model from 0, holding each variable at the first bound that it meets.

    `solve(matrix, target)` gives the step where over `most` are free, or Cholesky's method fails.
    """
    cdef Py_ssize_t n = gradient.shape[0], count = 0, i, j, first
    cdef double share, least, remaining = 1.0
    if not information.shape[0] == information.shape[1] == floor.shape[0] == ceiling.shape[0] == n:
        raise ValueError("the shapes do not agree")
    result = np.zeros(n)
    cdef double[::1] step = result, work = np.empty(n * (n + 1) + 1), move
    cdef Py_ssize_t[::1] free = np.empty(n, np.intp)
    for i in range(n):
        if not (floor[i] >= 0.0 >= gradient[i] or ceiling[i] <= 0.0 <= gradient[i]):
            free[count] = i
            count += 1
    while count:
        move = work[:count]
        for i in range(count):
            move[i] = remaining * gradient[free[i]]
            for j in range((i + 1) * (count <= most)):
                work[n + i * count + j] = information[free[i], free[j]]
        if count > most or not cholesky_solve(&work[n], &move[0], count):
            chosen = np.asarray(free[:count])
            target = remaining * np.asarray(gradient)[chosen]
            move = solve(np.asarray(information)[chosen][:, chosen], target)
        least, first = 1.0, -1
        for i in range(count):
            j = free[i]
            share = ((floor[j] if move[i] < 0.0 else ceiling[j]) - step[j]) / move[i]
            if move[i] != 0.0 and share < least:
                least, first = share, i
        for i in range(count):
            step[free[i]] += least * move[i]
        if first < 0:
            break
        step[free[first]] = floor[free[first]] if move[first] < 0.0 else ceiling[free[first]]
        remaining *= 1.0 - least
        count -= 1
        for i in range(first, count):
            free[i] = free[i + 1]
    return result


def within_bounds(
    const double[:] x, const double[:] step, const double[:] lower, const double[:] upper
):
    """Take a step, landing exactly on any bound that it reaches but for rounding."""
    cdef Py_ssize_t i, n = x.shape[0]
    cdef double reach
    if not step.shape[0] == lower.shape[0] == upper.shape[0] == n:
        raise ValueError("the shapes do not agree")
    result = np.empty(n)
    cdef double[::1] out = result
    for i in range(n):
        reach = x[i] + step[i] * (1.0 + 1e-12)
        out[i] = x[i] + step[i]
        if reach <= lower[i] or reach >= upper[i]:
            out[i] = lower[i] if reach <= lower[i] else upper[i]
    return result
