"""The information matrix of a step function, in the sparse form it has in cumulative coordinates.

It is the Laplacian of a graph on nodes 0 to size, with node 0 held at zero: an edge (low, high,
weight) adds weight * (sum of jumps[low:high])^2 to the quadratic form. Systems are solved by
conjugate gradients. The preconditioner is the Cholesky factor of the whole matrix where that is
cheap, and otherwise of its short edges, with the long ones kept on the diagonal.
"""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memset

from pimix_core.simd.dispatch cimport current_lanes
from pimix_core.steps.passes cimport check_indices
from pimix_core.simd.tiles cimport Lanes

from pimix_core.steps.passes import merge_rows


cdef enum:
    SHORT = 6  # the longest edge that an approximate factor holds


cdef inline double short_dot(const double* x, const double* y, Py_ssize_t n) noexcept nogil:
    cdef double total = 0.0
    cdef Py_ssize_t i
    if n >= 16:
        return current_lanes().dot(x, y, n)
    for i in range(n):
        total += x[i] * y[i]
    return total


cdef inline void short_add(double a, const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    if n >= 16:
        current_lanes().add_multiple(a, x, out, n)
    else:
        for i in range(n):
            out[i] += a * x[i]


cdef class Edges:
    """A Laplacian as a list of edges."""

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
        for e in range(weight.shape[0]):
            ordered &= low[e] < high[e]
        if not ordered:
            raise ValueError("every edge must have low < high")
        self.low, self.high, self.weight, self.size = low, high, weight, size

    def degrees(self):
        """Return the total weight at each node."""
        cdef Py_ssize_t e
        result = np.zeros(self.size + 1)
        cdef double[::1] degree = result
        with nogil:
            for e in range(self.weight.shape[0]):
                degree[self.low[e]] += self.weight[e]
                degree[self.high[e]] += self.weight[e]
        return result

    cdef void multiply(self, const double* x, double* out) noexcept nogil:
        memset(out, 0, (self.size + 1) * sizeof(double))
        if self.weight.shape[0] == 0:
            return
        cdef const int32_t* low = &self.low[0]
        cdef const int32_t* high = &self.high[0]
        cdef const double* weight = &self.weight[0]
        cdef Py_ssize_t e
        cdef double flow
        for e in range(self.weight.shape[0]):
            flow = weight[e] * (x[high[e]] - x[low[e]])
            out[high[e]] += flow
            out[low[e]] -= flow
        out[0] = 0.0


cdef class Envelope:
    """A lower triangle whose row i holds columns first[i] to i, at entries[offset[i] + column]."""

    def __init__(self, Edges edges not None):
        cdef Py_ssize_t e, i, length
        self.size = edges.size
        self.first = np.arange(edges.size + 1, dtype=np.intp)
        self.offset = np.zeros(edges.size + 1, dtype=np.intp)
        with nogil:
            for e in range(edges.weight.shape[0]):
                i = edges.high[e]
                if 0 < edges.low[e] < self.first[i]:
                    self.first[i] = edges.low[e]
            for i in range(1, self.size + 1):
                length = i - self.first[i]
                self.offset[i] = self.stored - self.first[i]
                self.stored += length + 1
                # One long last row, which right-censored rows make, adds little to a factor's cost.
                self.work += <double>length * length if i < self.size else 0.0

    cdef int fill(self, Edges edges, const double[::1] diagonal) except -1:
        cdef Py_ssize_t e, i
        self.entries = np.zeros(self.stored + 1)
        with nogil:
            for e in range(edges.weight.shape[0]):
                if edges.low[e] > 0:
                    self.entries[self.offset[edges.high[e]] + edges.low[e]] -= edges.weight[e]
            for i in range(1, self.size + 1):
                self.entries[self.offset[i] + i] = diagonal[i]
        return 0

    cdef void multiply(self, const double* x, double* out) noexcept nogil:
        cdef Py_ssize_t i, start
        cdef const double* row
        out[0] = 0.0
        for i in range(1, self.size + 1):
            row, start = &self.entries[0] + self.offset[i], self.first[i]
            out[i] = short_dot(row + start, x + start, i + 1 - start)
            short_add(x[i], row + start, out + start, i - start)

    cdef void factorise(self) noexcept nogil:
        # Cholesky in place, with reciprocals on the diagonal. A pivot lost to rounding is
        # replaced, so the result is always a valid preconditioner.
        cdef Py_ssize_t i, j, start
        cdef double pivot
        cdef double* row
        cdef double* other
        for i in range(1, self.size + 1):
            row = &self.entries[0] + self.offset[i]
            for j in range(self.first[i], i):
                other = &self.entries[0] + self.offset[j]
                start = max(self.first[i], self.first[j])
                row[j] = (row[j] - short_dot(row + start, other + start, j - start)) * other[j]
            start = self.first[i]
            pivot = row[i] - short_dot(row + start, row + start, i - start)
            if not pivot > 1e-15 * row[i]:
                pivot = row[i]
            row[i] = 1.0 / sqrt(pivot) if pivot > 0.0 else 0.0

    cdef void substitute(self, const double* x, double* out) noexcept nogil:
        cdef Py_ssize_t i, start
        cdef const double* row
        out[0] = 0.0
        for i in range(1, self.size + 1):
            row, start = &self.entries[0] + self.offset[i], self.first[i]
            out[i] = (x[i] - short_dot(row + start, out + start, i - start)) * row[i]
        for i in range(self.size, 0, -1):
            row, start = &self.entries[0] + self.offset[i], self.first[i]
            out[i] *= row[i]
            short_add(-out[i], row + start, out + start, i - start)


cdef class Chain:
    """A positive definite matrix over jumps, given by its edges.

    If some weights are negative, no part of it need be definite: ask for the `exact` factor.
    """

    def __init__(self, low, high, weight, Py_ssize_t size, bint exact=False):
        self.size = size
        self.near = self.edges = Edges(low, high, weight, size)
        self.far = np.zeros(size + 1)
        cdef Envelope whole = Envelope(self.edges)
        if exact or whole.work <= 1e6 + 64.0 * size:
            return
        degrees = self.edges.degrees()
        kept = np.flatnonzero((high - low <= SHORT) | (high == size))
        self.near = Edges(low[kept], high[kept], weight[kept], size)
        self.far = np.maximum(degrees - self.near.degrees(), 0.0)
        if whole.stored <= 6 * len(weight):  # vector loops beat the list of edges
            whole.fill(self.edges, degrees)
            self.dense, self.is_dense = whole, True

    def diagonal(self):
        """Return the diagonal with respect to the function's values after each jump."""
        return (self.near.degrees() + self.far)[1:]

    def edge_list(self):
        """Return the low ends, high ends and weights of the matrix's edges."""
        cdef Edges edges = self.edges
        if self.is_restricted:
            return merge_rows(edges.low, edges.high, edges.weight, self.node, False)
        return np.asarray(edges.low), np.asarray(edges.high), np.asarray(edges.weight)

    def restrict(self, keep):
        """Return the matrix of the jumps that the boolean array keep marks."""
        cdef Chain part = Chain.__new__(Chain)
        node = np.zeros(self.size + 1, dtype=np.int32)
        np.cumsum(keep, out=node[1:])
        part.size = node[self.size]
        part.edges, part.dense, part.is_dense = self.edges, self.dense, self.is_dense
        part.node = node[self.node] if self.is_restricted else node
        part.is_restricted = True
        near = merge_rows(self.near.low, self.near.high, self.near.weight, node, False)
        part.near = Edges(*near, part.size)
        part.far = np.bincount(node, self.far)
        return part

    cdef void multiply(self, const double* x, double* out, double* scratch) noexcept nogil:
        # A restricted matrix acts through the whole one. scratch holds two vectors of that size.
        cdef Py_ssize_t i, whole = self.edges.size + 1
        cdef double* image = scratch + whole if self.is_restricted else out
        if self.is_restricted:
            for i in range(whole):
                scratch[i] = x[self.node[i]]
            x = scratch
        if self.is_dense:
            self.dense.multiply(x, image)
        else:
            self.edges.multiply(x, image)
        if self.is_restricted:
            memset(out, 0, (self.size + 1) * sizeof(double))
            for i in range(whole):
                out[self.node[i]] += image[i]
            out[0] = 0.0

    cdef void conjugate_gradients(
        self, double* work, double* scratch, double tolerance
    ) noexcept nogil:
        # work holds four vectors over the nodes: the right-hand side, the solution, and two more.
        cdef const Lanes* lanes = current_lanes()
        cdef Py_ssize_t i, _, n = self.size + 1
        cdef double* residual = work
        cdef double* solution = work + n
        cdef double* direction = work + 2 * n
        cdef double* image = work + 3 * n
        cdef double energy, goal, curvature, previous
        memset(solution, 0, n * sizeof(double))
        self.factor.substitute(residual, direction)
        energy = lanes.dot(residual, direction, n)
        goal = energy * tolerance * tolerance
        for _ in range(1000):
            if not energy > goal:
                break
            self.multiply(direction, image, scratch)
            curvature = lanes.dot(direction, image, n)
            if not curvature > 0.0:
                break
            lanes.add_multiple(energy / curvature, direction, solution, n)
            lanes.add_multiple(-energy / curvature, image, residual, n)
            self.factor.substitute(residual, image)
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
        cdef double[::1] scratch = np.empty(2 * self.edges.size + 2)
        with nogil:
            for i in range(size):
                level[i + 1] = level[i] + jumps[i]
            self.multiply(&level[0], &out[0], &scratch[0])
            for i in range(size, 0, -1):
                total += out[i]
                out[i] = total
        return result[1:]

    cdef int prepare(self) except -1:
        cdef Envelope factor
        if self.factor is None:
            factor = Envelope(self.near)
            factor.fill(self.near, self.near.degrees() + self.far)
            with nogil:
                factor.factorise()
            self.factor = factor
        return 0

    def approximate(self, const double[::1] target):
        """Return the preconditioner's solution, which is linear in the target."""
        cdef Py_ssize_t i, size = self.size
        if target.shape[0] != size:
            raise ValueError("target has the wrong length")
        self.prepare()
        result = np.empty(2 * size + 2)
        cdef double[::1] work = result
        with nogil:
            for i in range(size):
                work[i + 1] = target[i] - (target[i + 1] if i + 1 < size else 0.0)
            self.factor.substitute(&work[0], &work[size + 1])
            for i in range(size):
                work[i] = work[size + i + 2] - work[size + i + 1]
        return result[:size]

    def solve(self, const double[:, :] targets, double tolerance):
        """Return the inverse of the matrix times each row of targets, to a relative tolerance."""
        cdef Py_ssize_t i, j, size = self.size
        if targets.shape[1] != size:
            raise ValueError("targets has the wrong shape")
        self.prepare()
        result = np.empty((targets.shape[0], size))
        cdef double[:, ::1] out = result, work = np.zeros((4, size + 1))
        cdef double[::1] scratch = np.empty(2 * self.edges.size + 2)
        with nogil:
            for j in range(targets.shape[0]):
                for i in range(size):
                    work[0, i + 1] = targets[j, i] - (targets[j, i + 1] if i + 1 < size else 0.0)
                self.conjugate_gradients(&work[0, 0], &scratch[0], tolerance)
                for i in range(size):
                    out[j, i] = work[1, i + 1] - work[1, i]
        return result
