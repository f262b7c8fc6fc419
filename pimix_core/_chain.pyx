"""The information matrix of a step function, in the sparse form it has in cumulative coordinates.

It is the Laplacian of a graph on nodes 0 to size, with node 0 held at zero: an edge (low, high,
weight) adds weight * (sum of jumps[low:high])^2 to the quadratic form. Systems are solved by
conjugate gradients. The preconditioner is a Cholesky factor of the edges near the diagonal, as
many as a fixed budget allows, so that small and narrow systems are solved in one step.
"""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from pimix_core._dispatch cimport current_lanes
from pimix_core._steps cimport check_indices
from pimix_core._tiles cimport Lanes

from pimix_core._steps import merge_rows


cdef inline double short_dot(
    const Lanes* lanes, const double* x, const double* y, Py_ssize_t n
) noexcept nogil:
    cdef double total = 0.0
    cdef Py_ssize_t i
    if n >= 16:
        return lanes.dot(x, y, n)
    for i in range(n):
        total += x[i] * y[i]
    return total


cdef class Chain:
    """A positive definite matrix over jumps, given by its edges."""

    def __init__(
        self,
        const int32_t[::1] low,
        const int32_t[::1] high,
        const double[::1] weight,
        Py_ssize_t size,
    ):
        cdef Py_ssize_t e
        cdef bint ordered = True
        check_indices(low, weight.shape[0], size)
        check_indices(high, weight.shape[0], size)
        self.low, self.high, self.weight, self.size = low, high, weight, size
        self.degree = np.zeros(size + 1)
        with nogil:
            for e in range(weight.shape[0]):
                ordered &= low[e] < high[e]
                self.degree[low[e]] += weight[e]
                self.degree[high[e]] += weight[e]
        if not ordered:
            raise ValueError("every edge must have low < high")

    def diagonal(self):
        """Return the diagonal with respect to the function's values after each jump."""
        return np.array(self.degree[1:])

    def restrict(self, keep):
        """Return the matrix of the jumps that the boolean array keep marks."""
        node = np.zeros(self.size + 1, dtype=np.int32)
        np.cumsum(keep, out=node[1:])
        return Chain(*merge_rows(self.low, self.high, self.weight, node, False), node[self.size])

    cdef int factorise(self) except -1:
        # Row i of the factor holds columns first[i] to i; column j is at factor[offset[i] + j].
        # The last node, which right-censored rows share, keeps all its edges.
        cdef const Lanes* lanes = current_lanes()
        cdef Py_ssize_t e, i, j, start, size = self.size, stored = 0, band = self.size
        cdef double work, pivot
        cdef double* row
        cdef double* other
        self.first = np.empty(size + 1, dtype=np.intp)
        self.offset = np.empty(size + 1, dtype=np.intp)
        while True:
            work = 0.0
            with nogil:
                for i in range(size + 1):
                    self.first[i] = i
                for e in range(self.weight.shape[0]):
                    i, j = self.high[e], self.low[e]
                    if j > 0 and (i - j <= band or i == size):
                        self.first[i] = min(self.first[i], j)
                for i in range(1, size):
                    work += <double>(i - self.first[i]) * (i - self.first[i])
            if band <= 8 or work <= 2e6 + 64.0 * size:
                break
            band = 8
        for i in range(1, size + 1):
            self.offset[i] = stored - self.first[i]
            stored += i - self.first[i] + 1
        self.factor = np.zeros(stored + 1)
        with nogil:
            for e in range(self.weight.shape[0]):
                i, j = self.high[e], self.low[e]
                if j >= self.first[i]:
                    self.factor[self.offset[i] + j] -= self.weight[e]
            for i in range(1, size + 1):
                row = &self.factor[0] + self.offset[i]
                for j in range(self.first[i], i):
                    other = &self.factor[0] + self.offset[j]
                    start = max(self.first[i], self.first[j])
                    row[j] -= short_dot(lanes, row + start, other + start, j - start)
                    row[j] *= other[j]
                start = self.first[i]
                pivot = self.degree[i] - short_dot(lanes, row + start, row + start, i - start)
                if not pivot > 1e-15 * self.degree[i]:
                    pivot = self.degree[i]
                row[i] = 1.0 / sqrt(pivot) if pivot > 0.0 else 0.0  # the reciprocal is stored
        self.factored = True
        return 0

    cdef void multiply(self, const double* x, double* out) noexcept nogil:
        cdef const int32_t* low = &self.low[0]
        cdef const int32_t* high = &self.high[0]
        cdef const double* weight = &self.weight[0]
        cdef Py_ssize_t e
        cdef int32_t current = 0
        cdef double flow, inflow = 0.0
        memset(out, 0, (self.size + 1) * sizeof(double))
        for e in range(self.weight.shape[0]):  # edges come in runs that share their upper node
            if high[e] != current:
                out[current] += inflow
                current, inflow = high[e], 0.0
            flow = weight[e] * (x[current] - x[low[e]])
            inflow += flow
            out[low[e]] -= flow
        out[current] += inflow
        out[0] = 0.0

    cdef void precondition(self, const double* x, double* out) noexcept nogil:
        cdef const Lanes* lanes = current_lanes()
        cdef Py_ssize_t i, j, start
        cdef const double* row
        out[0] = 0.0
        for i in range(1, self.size + 1):
            row, start = &self.factor[0] + self.offset[i], self.first[i]
            out[i] = (x[i] - short_dot(lanes, row + start, out + start, i - start)) * row[i]
        for i in range(self.size, 0, -1):
            row, start = &self.factor[0] + self.offset[i], self.first[i]
            out[i] *= row[i]
            if i - start >= 16:
                lanes.add_multiple(-out[i], row + start, out + start, i - start)
            else:
                for j in range(start, i):
                    out[j] -= out[i] * row[j]

    cdef void conjugate_gradients(self, double* work, double tolerance) noexcept nogil:
        # work holds four vectors over the nodes: the right-hand side, the solution, and scratch.
        cdef const Lanes* lanes = current_lanes()
        cdef Py_ssize_t i, _, n = self.size + 1
        cdef double* residual = work
        cdef double* solution = work + n
        cdef double* direction = work + 2 * n
        cdef double* image = work + 3 * n
        cdef double energy, goal, curvature, previous
        memset(solution, 0, n * sizeof(double))
        self.precondition(residual, image)
        memcpy(direction, image, n * sizeof(double))
        energy = lanes.dot(residual, image, n)
        goal = energy * tolerance * tolerance
        for _ in range(2000):
            if not energy > goal:
                break
            self.multiply(direction, image)
            curvature = lanes.dot(direction, image, n)
            if not curvature > 0.0:
                break
            lanes.add_multiple(energy / curvature, direction, solution, n)
            lanes.add_multiple(-energy / curvature, image, residual, n)
            self.precondition(residual, image)
            previous, energy = energy, lanes.dot(residual, image, n)
            for i in range(n):
                direction[i] = image[i] + energy / previous * direction[i]

    def times(self, const double[::1] jumps):
        """Return the product of the matrix and a vector of jumps."""
        cdef Py_ssize_t i, size = self.size
        cdef double total = 0.0
        if jumps.shape[0] != size:
            raise ValueError("jumps has the wrong length")
        result = np.empty(size + 1)
        cdef double[::1] out = result, level = np.zeros(size + 1)
        with nogil:
            for i in range(size):
                level[i + 1] = level[i] + jumps[i]
            self.multiply(&level[0], &out[0])
            for i in range(size, 0, -1):
                total += out[i]
                out[i] = total
        return result[1:]

    def solve(self, const double[:, :] targets, double tolerance):
        """Return the inverse of the matrix times each row of targets, to a relative tolerance."""
        cdef Py_ssize_t i, j, size = self.size
        if targets.shape[1] != size:
            raise ValueError("targets has the wrong shape")
        if not self.factored:
            self.factorise()
        result = np.empty((targets.shape[0], size))
        cdef double[:, ::1] out = result, work = np.zeros((4, size + 1))
        with nogil:
            for j in range(targets.shape[0]):
                for i in range(size):
                    work[0, i + 1] = targets[j, i] - (targets[j, i + 1] if i + 1 < size else 0.0)
                self.conjugate_gradients(&work[0, 0], tolerance)
                for i in range(size):
                    out[j, i] = work[1, i + 1] - work[1, i]
        return result
