"""Weighted isotonic regression, and the iterative convex minorant step built on it."""

import numpy as np


cdef void pool_adjacent_violators(
    double* y, double* weight, Py_ssize_t* starts, Py_ssize_t n
) noexcept nogil:
    # Replaces y by its non-decreasing least-squares fit. weight and starts are overwritten.
    cdef Py_ssize_t i, pools = 0, start
    cdef double level, total
    for i in range(n):
        level, total, start = y[i], weight[i], i
        while pools > 0 and y[pools - 1] >= level:
            pools -= 1
            total += weight[pools]
            level += (y[pools] - level) * weight[pools] / total
            start = starts[pools]
        y[pools], weight[pools], starts[pools] = level, total, start
        pools += 1
    for i in range(n - 1, -1, -1):
        if i < starts[pools - 1]:
            pools -= 1
        y[i] = y[pools - 1]


def convex_minorant_step(
    const double[::1] jumps, const double[::1] derivative, const double[::1] curvature
):
    """Return the jumps that maximise a diagonal quadratic model of a non-decreasing function.

    derivative is taken with respect to the jumps. curvature is the positive diagonal of the
    information with respect to the function's values after each jump.
    """
    cdef Py_ssize_t i, n = jumps.shape[0]
    cdef double level = 0.0, following
    if derivative.shape[0] != n or curvature.shape[0] != n:
        raise ValueError("the arrays differ in length")
    result = np.empty(n)
    if n == 0:
        return result
    cdef double[::1] y = result
    cdef double[::1] weight = np.array(curvature)
    cdef Py_ssize_t[::1] starts = np.empty(n, dtype=np.intp)
    with nogil:
        for i in range(n):
            level += jumps[i]
            following = derivative[i + 1] if i + 1 < n else 0.0
            y[i] = level + (derivative[i] - following) / curvature[i]
        pool_adjacent_violators(&y[0], &weight[0], &starts[0], n)
        level = 0.0
        for i in range(n):
            following = max(y[i], 0.0)
            y[i] = following - level
            level = following
    return result
