"""The prevalence-incidence likelihood under proportional hazards over a step baseline."""

import numpy as np

from libc.string cimport memcpy

from pimix_core._dispatch cimport current_lanes
from pimix_core._steps cimport as_levels, check_indices, rise
from pimix_core._tiles cimport (
    CENSORED,
    EXACT,
    FIRST,
    KINDS,
    PROPORTIONAL,
    TILE,
    UNKNOWN,
    Lanes,
    Law,
    Tile,
    pair,
)

from pimix_core._steps import prefix_sums


cdef class StepBaseline:
    """Jumps on a support, where node[j] counts the support points before candidate j."""

    def __init__(self, const int32_t[::1] node, const double[::1] jumps):
        self.node = node
        self.levels = prefix_sums(jumps)
        self.level = as_levels(self.levels, node)


cdef class StepMixture(Mixture):
    """Rows sorted by kind that survive the candidates entry to low, and have onset in low to high.

    A row with an exact time survives through its own jump too, which gives Breslow's handling of
    ties. The other arguments are those of Mixture, with parameters in coordinates 0 and 1 only.
    """

    def __init__(
        self,
        const double[:, ::1] columns,
        const double[::1] weight,
        const Py_ssize_t[::1] bounds,
        const Py_ssize_t[::1] coordinate,
        const Py_ssize_t[::1] source,
        const int32_t[::1] entry,
        const int32_t[::1] low,
        const int32_t[::1] high,
        Py_ssize_t candidates,
    ):
        Mixture.__init__(self, PROPORTIONAL, columns, weight, bounds, coordinate, source, False)
        if self.size and coordinate[self.size - 1] > 1:
            raise ValueError("parameters must lie in coordinates 0 and 1")
        check_indices(low, columns.shape[1], candidates)
        check_indices(high, columns.shape[1], candidates)
        if entry is not None:
            check_indices(entry, columns.shape[1], candidates)
        self.entry, self.low, self.high, self.candidates = entry, low, high, candidates
        self.delayed = entry is not None

    cdef int check_terms(self, const double[:, ::1] terms) except -1:
        if terms.shape[0] < ROW_TERMS or terms.shape[1] != self.bounds[KINDS]:
            raise ValueError("terms has the wrong shape")
        return 0

    cdef const int32_t* survived(self, int kind) noexcept nogil:
        return &self.high[0] if kind == EXACT else &self.low[0]

    def evaluate(
        self,
        Py_ssize_t start,
        Py_ssize_t stop,
        const double[::1] theta,
        StepBaseline baseline not None,
        double[:, ::1] terms,
        double[::1] sums,
    ):
        """Add the value and the coefficients' score and lower information triangle into sums.

        Each row's derivatives go into terms. If terms has a further row for each coefficient,
        the row's score goes there.
        """
        cdef const Lanes* lanes = current_lanes()
        cdef const int32_t* node = &baseline.node[0]
        cdef const double* slopes = &theta[0] if theta.shape[0] else NULL
        cdef const int32_t* end
        cdef Law law
        cdef Tile t
        cdef Py_ssize_t i, j, length
        self.check(start, stop, theta.shape[0])
        self.check_terms(terms)
        if sums.shape[0] != 1 + self.size * (1 + self.size):
            raise ValueError("sums has the wrong length")
        if baseline.node.shape[0] != self.candidates + 1:
            raise ValueError("the baseline has other candidates")
        with nogil:
            self.set_law(&law, slopes)
            while start < stop:
                self.load(lanes, &t, slopes, start, stop)
                if t.kind >= CENSORED:
                    end = self.survived(t.kind) + start
                    for i in range(t.count):
                        j = node[self.entry[start + i]] if self.delayed else 0
                        t.left[i] = rise(baseline.level, j, node[end[i]])
                if t.kind >= FIRST:
                    for i in range(t.count):
                        t.right[i] = rise(
                            baseline.level, node[self.low[start + i]], node[self.high[start + i]]
                        )
                lanes.row_terms(&law, &t)
                self.contract(lanes, &t, start, &sums[0])
                length = t.count * sizeof(double)
                if t.kind >= CENSORED:
                    memcpy(&terms[EXPOSURE, start], t.information[pair(2, 1)], length)
                if t.kind >= FIRST:
                    memcpy(&terms[SLOPE, start], t.score[3], length)
                    memcpy(&terms[CURVATURE, start], t.information[pair(3, 3)], length)
                    memcpy(&terms[BY_PREDICTOR, start], t.information[pair(3, 1)], length)
                if t.kind == UNKNOWN:
                    memcpy(&terms[BY_LOG_ODDS, start], t.information[pair(3, 0)], length)
                for j in range(min(self.size, terms.shape[0] - ROW_TERMS)):
                    lanes.multiply(
                        t.score[self.coordinate[j]],
                        self.column(j, start),
                        &terms[ROW_TERMS + j, start],
                        t.count,
                    )
                start += t.count

    def jump_sums(self, const double[:, ::1] terms, double slope, double exposure, double window):
        """Return, at every candidate, a combination of three sums over the rows.

        They are the slopes of rows whose interval covers it, the exposures of rows that survive
        it, and the exposures of rows whose interval, not an exact time, covers it. The derivative
        is (1, -1, 0). Poisson EM multiplies a jump by (1, 0, 1) over (0, 1, 1).
        """
        cdef Py_ssize_t i
        cdef int kind
        cdef const int32_t* end
        cdef double inside, before, share
        self.check_terms(terms)
        result = np.zeros(self.candidates + 1)
        cdef double[::1] out = result
        with nogil:
            for kind in range(CENSORED, KINDS):
                end = self.survived(kind)
                share = 0.0 if kind == EXACT else window
                for i in range(self.bounds[kind], self.bounds[kind + 1]):
                    before = exposure * terms[EXPOSURE, i]
                    out[end[i]] -= before
                    if self.delayed:
                        out[self.entry[i]] += before
                    if kind >= FIRST:
                        inside = slope * terms[SLOPE, i] + share * terms[EXPOSURE, i]
                        out[self.low[i]] += inside
                        out[self.high[i]] -= inside
            reverse_total(&out[0], self.candidates)
        return result[: self.candidates]

    def border(
        self, const double[:, ::1] terms, const int32_t[::1] node, Py_ssize_t first, Py_ssize_t last
    ):
        """Return the information between coefficients first to last - 1 and a support's jumps."""
        cdef Py_ssize_t i, j, size, row, count
        cdef int kind
        cdef const int32_t* end
        cdef const double* x
        cdef const double* cross
        cdef double* out
        cdef int32_t[TILE] low, high, origin
        self.check_terms(terms)
        self.check(0, 0, self.size if 0 <= first <= last <= self.size else -1)
        check_indices(node, self.candidates + 1, node[node.shape[0] - 1])
        size = node[self.candidates]
        result = np.zeros((last - first, size + 1))
        cdef double[:, ::1] sums = result
        with nogil:
            for kind in range(CENSORED, KINDS):
                end = &high[0] if kind == EXACT else &low[0]
                row = self.bounds[kind]
                while row < self.bounds[kind + 1]:
                    count = min(<Py_ssize_t>TILE, self.bounds[kind + 1] - row)
                    for i in range(count):
                        low[i], high[i] = node[self.low[row + i]], node[self.high[row + i]]
                        origin[i] = node[self.entry[row + i]] if self.delayed else 0
                    for j in range(first, last):
                        x, out = self.column(j, row), &sums[j - first, 0]
                        if self.coordinate[j] == 1:
                            scatter(&terms[EXPOSURE, row], x, end, -1.0, count, out)
                            if self.delayed:
                                scatter(&terms[EXPOSURE, row], x, origin, 1.0, count, out)
                        if kind == UNKNOWN or (self.coordinate[j] == 1 and FIRST <= kind < EXACT):
                            cross = &terms[BY_PREDICTOR if self.coordinate[j] else BY_LOG_ODDS, row]
                            scatter(cross, x, low, 1.0, count, out)
                            scatter(cross, x, high, -1.0, count, out)
                    row += count
            for j in range(last - first):
                reverse_total(&sums[j, 0], size)
        return result[:, :size]


cdef inline void scatter(
    const double* a, const double* b, const int32_t* index, double sign, Py_ssize_t n, double* out
) noexcept nogil:
    # Adds sign * a * b at index. Sorted rows often share one index, and then a sum is faster.
    cdef Py_ssize_t i
    cdef int32_t differs = 0
    for i in range(n):
        differs |= index[i] ^ index[0]
    if differs:
        for i in range(n):
            out[index[i]] += sign * a[i] * b[i]
    else:
        out[index[0]] += sign * current_lanes().dot(a, b, n)


cdef void reverse_total(double* x, Py_ssize_t n) noexcept nogil:
    # Given n + 1 differences that add up to zero, writes their first n running totals. It works
    # from the end, where few rows are at risk and the totals are small, and never reads x[0].
    cdef Py_ssize_t i
    cdef double total = 0.0, following = x[n]
    for i in range(n - 1, -1, -1):
        total -= following
        following = x[i]
        x[i] = total
