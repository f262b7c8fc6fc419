"""Newton's step for a few parameters, where a call to LAPACK through NumPy is mostly overhead."""

import numpy as np

from libc.math cimport fabs, sqrt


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
