"""Weighted time at risk in each interval of a piecewise constant rate, from one row per spell."""

import numpy as np

from libc.string cimport memset

from pimix_core.simd.dispatch cimport current_lanes
from pimix_core.steps.passes cimport check_indices
from pimix_core.simd.tiles cimport TILE, Lanes


cdef class Exposure:
    """Spells with covariates in `columns`.

    The first row of `time` holds their ends and a second, if there is one, their starts, which are
    otherwise breaks[0]. `interval` holds the number of the interval that each time lies in.
    """

    def __init__(
        self,
        const double[:, ::1] columns,
        const double[::1] weight,
        const double[:, ::1] time,
        const int32_t[:, ::1] interval,
        const double[::1] breaks,
    ):
        cdef Py_ssize_t end, rows = weight.shape[0]
        if not (
            columns.shape[1] == time.shape[1] == rows
            and 1 <= time.shape[0] == interval.shape[0] <= 2
        ):
            raise ValueError("the shapes do not agree")
        for end in range(interval.shape[0]):
            check_indices(interval[end], rows, breaks.shape[0] - 2)
        self.columns, self.weight, self.time, self.interval = columns, weight, time, interval
        self.breaks = breaks

    def accumulate(
        self,
        Py_ssize_t start,
        Py_ssize_t stop,
        const double[::1] beta,
        const double[::1] rate,
        double[::1] sums,
    ):
        """Add sums over a range of spells, each weighted by weight * exp(beta x).

        They are, for each interval, the time at risk and then that times each covariate; and
        after those the lower triangle of x x' times the hazard that `rate` accumulates.
        """
        cdef const Lanes* lanes = current_lanes()
        cdef Py_ssize_t i, j, k, end, count, size = self.columns.shape[0], width = size + 1
        cdef Py_ssize_t intervals = self.breaks.shape[0] - 1
        cdef double[TILE] relative, hazard, scaled
        cdef double sign, part, share, outlasting
        cdef double* cell
        if not (
            0 <= start <= stop <= self.weight.shape[0] and beta.shape[0] == size
            and rate.shape[0] == intervals and sums.shape[0] == intervals * width + size * size
        ):
            raise ValueError("the row range or a length is wrong")
        # For the spells that end in each interval: their weight, and their weighted time in it.
        cdef double[:, ::1] ending = np.zeros((intervals, 2 * width))
        cdef double[::1] reached = np.zeros(intervals)
        with nogil:
            for k in range(1, intervals):
                reached[k] = reached[k - 1] + rate[k - 1] * (self.breaks[k] - self.breaks[k - 1])
            while start < stop:
                count = min(<Py_ssize_t>TILE, stop - start)
                memset(scaled, 0, sizeof(scaled))
                for j in range(size):
                    lanes.add_multiple(beta[j], &self.columns[j, start], scaled, count)
                lanes.exp(scaled, hazard, count)
                lanes.multiply(hazard, &self.weight[start], relative, count)
                memset(hazard, 0, sizeof(hazard))
                for end in range(self.time.shape[0]):
                    sign = -1.0 if end else 1.0
                    for i in range(count):
                        k = self.interval[end, start + i]
                        part, share = self.time[end, start + i] - self.breaks[k], sign * relative[i]
                        hazard[i] += share * (reached[k] + rate[k] * part)
                        cell = &ending[k, 0]
                        cell[0] += share
                        cell[1] += share * part
                        for j in range(size):
                            cell[2 * j + 2] += share * self.columns[j, start + i]
                            cell[2 * j + 3] += share * self.columns[j, start + i] * part
                for j in range(size):
                    lanes.multiply(hazard, &self.columns[j, start], scaled, count)
                    for k in range(j + 1):
                        sums[intervals * width + j * size + k] += lanes.dot(
                            scaled, &self.columns[k, start], count
                        )
                start += count
            for j in range(width):
                outlasting = 0.0
                for k in range(intervals - 1, -1, -1):
                    sums[k * width + j] += ending[k, 2 * j + 1]
                    if k < intervals - 1:
                        sums[k * width + j] += outlasting * (self.breaks[k + 1] - self.breaks[k])
                    outlasting += ending[k, 2 * j]
