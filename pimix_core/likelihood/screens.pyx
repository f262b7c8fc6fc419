"""Likelihoods of screening histories under an imperfect test: the sum in Witte (2).

A subject has K negative screens since the last definitive result, and so K + 2 points in time:
that result, the screens, and the diagnosis or infinity. Onset between points k and k + 1 means k
screens were rightly clear and K - k missed the disease.
"""

import numpy as np

cimport cython

from pimix_core.steps.passes cimport Level, as_levels, check_indices, rise
from pimix_core.rows.ragged cimport check_starts

from pimix_core.steps.passes import prefix_sums


@cython.final
cdef class Accuracy:
    """The powers of 1 - sensitivity and of specificity up to `most`, with their derivatives."""

    def __init__(self, double sensitivity, double specificity, Py_ssize_t most):
        cdef Py_ssize_t k
        self.most = max(most, 0)
        self.missed, self.cleared = np.zeros((2, 3, self.most + 1))
        self.missed[0, 0] = self.cleared[0, 0] = 1.0
        for k in range(1, most + 1):
            self.missed[0, k] = self.missed[0, k - 1] * (1.0 - sensitivity)
            self.missed[1, k] = -k * self.missed[0, k - 1]
            self.missed[2, k] = -k * self.missed[1, k - 1]
            self.cleared[0, k] = self.cleared[0, k - 1] * specificity
            self.cleared[1, k] = k * self.cleared[0, k - 1]
            self.cleared[2, k] = k * self.cleared[1, k - 1]

    cdef inline double chance(
        self, int order, Py_ssize_t cleared, Py_ssize_t missed
    ) noexcept nogil:
        # Of so many right and wrong negative screens; 0 for a gap before or after all points.
        cdef int a = (order == BY_A or order == BY_AB) + 2 * (order == BY_AA)
        cdef int b = (order == BY_B or order == BY_AB) + 2 * (order == BY_BB)
        if cleared < 0 or missed < 0:
            return 0.0
        return self.missed[a, missed] * self.cleared[b, cleared]


cdef inline double step(
    Accuracy accuracy, int order, Py_ssize_t point, Py_ssize_t screens
) noexcept nogil:
    # The factor of the survival at a point: the chance of the gap after it less that before it.
    return accuracy.chance(order, point, screens - point) - accuracy.chance(
        order, point - 1, screens - point + 1
    )


cdef class ScreenedMasses:
    """Histories whose points are indices into candidate masses."""

    def __init__(
        self,
        const Py_ssize_t[::1] starts,
        const int32_t[::1] index,
        const double[::1] weight,
        Py_ssize_t candidates,
    ):
        self.longest = check_starts(starts, index.shape[0], 2)
        check_indices(index, index.shape[0], candidates)
        if weight.shape[0] != starts.shape[0] - 1:
            raise ValueError("weight must have an element for each subject")
        self.starts, self.index, self.weight, self.candidates = starts, index, weight, candidates

    cdef int check(self, Accuracy accuracy, const double[:, ::1] chances) except -1:
        if accuracy.most + 2 < self.longest:
            raise ValueError("accuracy has too few powers")
        if chances.shape[0] not in (1, ORDERS) or chances.shape[1] != self.weight.shape[0]:
            raise ValueError("chances has the wrong shape")
        return 0

    def chances(
        self,
        Accuracy accuracy not None,
        const int32_t[::1] node,
        const double[::1] masses,
        bint derivatives,
    ):
        """Return each history's chance as a row, and on request five rows of its derivatives."""
        cdef const double[:, ::1] levels = prefix_sums(masses)
        cdef const Level* level = as_levels(levels, node)
        cdef Py_ssize_t i, k, first, screens
        cdef int32_t low, high
        cdef double mass, total
        result = np.zeros((ORDERS if derivatives else 1, self.weight.shape[0]))
        cdef double[:, ::1] out = result
        self.check(accuracy, out)
        check_indices(node, self.candidates + 1, masses.shape[0])
        with nogil:
            for i in range(out.shape[1]):
                first, total = self.starts[i], 0.0
                screens, high = self.starts[i + 1] - first - 2, node[self.index[first]]
                for k in range(screens + 1):
                    low, high = high, node[self.index[first + k + 1]]
                    mass = rise(level, low, high)
                    total += mass * accuracy.chance(VALUE, k, screens - k)
                    if derivatives:
                        out[BY_A, i] += mass * accuracy.chance(BY_A, k, screens - k)
                        out[BY_B, i] += mass * accuracy.chance(BY_B, k, screens - k)
                        out[BY_AA, i] += mass * accuracy.chance(BY_AA, k, screens - k)
                        out[BY_AB, i] += mass * accuracy.chance(BY_AB, k, screens - k)
                        out[BY_BB, i] += mass * accuracy.chance(BY_BB, k, screens - k)
                out[VALUE, i] = total
        return result

    def slopes(self, Accuracy accuracy not None, const double[:, ::1] chances, bint squared):
        """Differentiate the log-likelihood in the distribution function, as scatter_slopes does."""
        cdef Py_ssize_t i, k, first, screens
        cdef double inverse, slope
        self.check(accuracy, chances)
        result = np.zeros(self.candidates + 1)
        cdef double[::1] out = result
        with nogil:
            for i in range(chances.shape[1]):
                first, inverse = self.starts[i], 1.0 / chances[VALUE, i]
                screens, slope = self.starts[i + 1] - first - 2, 0.0
                for k in range(screens + 2):
                    slope += step(accuracy, VALUE, k, screens) * inverse
                    if k > screens or self.index[first + k + 1] != self.index[first + k]:
                        out[self.index[first + k]] += self.weight[i] * slope * (
                            slope if squared else 1.0
                        )
                        slope = 0.0
        return result

    def information(
        self, Accuracy accuracy not None, const double[:, ::1] chances, const int32_t[::1] node
    ):
        """Return the information in the survival function at a support's nodes.

        The first array holds it below its diagonal. The second holds that between the accuracies
        and the nodes, if chances has derivatives.
        """
        cdef Py_ssize_t i, j, k, first, screens, count, size
        cdef double inverse, slope, scaled
        cdef int32_t at
        cdef int order
        self.check(accuracy, chances)
        check_indices(node, self.candidates + 1, node[node.shape[0] - 1])
        size = node[self.candidates] + 1
        matrices = np.zeros((size, size)), np.zeros((2, size))
        cdef double[:, ::1] lower = matrices[0], border = matrices[1]
        cdef double[::1] slopes = np.empty(self.longest)
        cdef int32_t[::1] nodes = np.empty(self.longest, dtype=np.int32)
        with nogil:
            for i in range(chances.shape[1]):
                first, inverse, count = self.starts[i], 1.0 / chances[VALUE, i], 0
                screens = self.starts[i + 1] - first - 2
                for k in range(screens + 2):  # points that share a node act as one
                    at, slope = node[self.index[first + k]], step(accuracy, VALUE, k, screens)
                    if count and nodes[count - 1] == at:
                        slopes[count - 1] += slope * inverse
                    else:
                        nodes[count], slopes[count] = at, slope * inverse
                        count += 1
                    for order in range(BY_A, BY_AA if chances.shape[0] > 1 else BY_A):
                        border[order - BY_A, at] += self.weight[i] * inverse * (
                            slope * inverse * chances[order, i] - step(accuracy, order, k, screens)
                        )
                for k in range(1, count):
                    scaled = self.weight[i] * slopes[k]
                    for j in range(k):
                        lower[nodes[k], nodes[j]] += scaled * slopes[j]
        return matrices

    def em_step(
        self, Accuracy accuracy not None, const int32_t[::1] node, const double[::1] masses
    ):
        """Return the weight that each mass expects: Witte (3) to (5), times the total weight."""
        slopes = self.slopes(accuracy, self.chances(accuracy, node, masses, False), False)
        derivative = np.cumsum(np.bincount(node, slopes))[: masses.shape[0]]
        return np.maximum(derivative, 0.0) * masses
