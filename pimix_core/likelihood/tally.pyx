"""Fits to a small table of counts by cell of time, from which a spline's knots are chosen."""

import numpy as np

from libc.math cimport expm1, log

from pimix_core.simd.dispatch cimport current_lanes
from pimix_core.simd.tiles cimport Lanes


cdef class CellCounts:
    """The weights `survived` and `exact` in each cell, and windows of onset from `low` to `high`.

    With the cumulative hazard H and the hazard h at each cell, the log-likelihood is

        sum_c (exact_c log h_c - survived_c H_c) + sum_w weight_w log(1 - exp(H_low - H_high))
    """

    cdef const double[::1] survived, exact, weight
    cdef const Py_ssize_t[::1] low, high

    def __init__(
        self,
        const double[::1] survived,
        const double[::1] exact,
        const Py_ssize_t[::1] low,
        const Py_ssize_t[::1] high,
        const double[::1] weight,
    ):
        cdef Py_ssize_t w
        cdef bint valid = low.shape[0] == high.shape[0] == weight.shape[0]
        for w in range(low.shape[0] * valid):
            valid &= 0 <= low[w] < high[w] < survived.shape[0]
        if not valid or exact.shape[0] != survived.shape[0]:
            raise ValueError("the arrays do not agree")
        self.survived, self.exact = survived, exact
        self.low, self.high, self.weight = low, high, weight

    def quadratic(
        self, const double[:, ::1] levels, const double[:, ::1] rates, const double[::1] x
    ):
        """Return the value, score and information in x, for H = levels x and h = rates x."""
        cdef Py_ssize_t cells = self.survived.shape[0], size = x.shape[0], c, w, i, j
        cdef const Lanes* lanes = current_lanes()
        cdef double value = 0.0, rate, rest, slope, curvature
        if not levels.shape[0] == rates.shape[0] == cells or not (
            0 < size == levels.shape[1] == rates.shape[1]
        ):
            raise ValueError("the shapes do not agree")
        score, information = np.zeros(size), np.zeros((size, size))
        cdef double[::1] u = score, hazard = np.empty(cells), by_level = -np.asarray(self.survived)
        cdef double[:, ::1] info = information, across = np.zeros((cells, size))
        with nogil:
            for c in range(cells):
                hazard[c] = lanes.dot(&levels[c, 0], &x[0], size)
                value -= self.survived[c] * hazard[c]
            for w in range(self.weight.shape[0]):
                rest = -expm1(hazard[self.low[w]] - hazard[self.high[w]])
                value += self.weight[w] * log(rest)
                slope = self.weight[w] * (1.0 - rest) / rest
                by_level[self.high[w]] += slope
                by_level[self.low[w]] -= slope
                for j in range(size):
                    curvature = slope / rest * (levels[self.high[w], j] - levels[self.low[w], j])
                    across[self.high[w], j] += curvature
                    across[self.low[w], j] -= curvature
            for c in range(cells):
                rate = 1.0
                if self.exact[c] > 0.0:
                    rate = lanes.dot(&rates[c, 0], &x[0], size)
                    value += self.exact[c] * log(rate)
                slope = self.exact[c] / rate
                for i in range(size):
                    u[i] += by_level[c] * levels[c, i] + slope * rates[c, i]
                    for j in range(i + 1):
                        info[i, j] += levels[c, i] * across[c, j]
                        info[i, j] += slope / rate * rates[c, i] * rates[c, j]
                        info[j, i] = info[i, j]
        return value, score, information

    def events(self, const double[::1] first_masses, int steps):
        """Return the onsets in each cell, after some steps of Turnbull's algorithm.

        The masses have one more element, for onset after the last cell.
        """
        cdef Py_ssize_t cells = self.survived.shape[0], c, w
        cdef double slope, within, later, total
        cdef int _
        if first_masses.shape[0] != cells + 1:
            raise ValueError("there must be a mass for each cell, and one more")
        result = np.array(self.exact)
        cdef double[::1] events = result, masses = np.array(first_masses)
        cdef double[::1] censored = np.subtract(self.survived, self.exact)
        cdef double[::1] below = np.empty(cells + 1), change = np.empty(cells + 1)
        with nogil:
            for w in range(self.weight.shape[0]):
                censored[self.low[w]] -= self.weight[w]
            for _ in range(steps * (self.weight.shape[0] > 0)):
                total = within = later = 0.0
                for c in range(cells + 1):
                    total += masses[c]
                    below[c], change[c] = total, 0.0
                for w in range(self.weight.shape[0]):
                    slope = self.weight[w] / max(below[self.high[w]] - below[self.low[w]], 1e-300)
                    change[self.low[w] + 1] += slope
                    change[self.high[w] + 1] -= slope
                for c in range(cells):
                    within += change[c]
                    events[c] = masses[c] * max(within, 0.0) + self.exact[c]
                    masses[c] = events[c] + masses[c] * later + 1e-12 * total
                    later += max(censored[c], 0.0) / max(total - below[c], 1e-300)
                masses[cells] = masses[cells] * later + 1e-12 * total
        return result
