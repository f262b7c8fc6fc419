"""The prevalence-incidence likelihood under proportional hazards over a step baseline."""

import numpy as np

from libc.string cimport memcpy

from pimix_core.likelihood.design cimport COORDINATE
from pimix_core.simd.dispatch cimport current_lanes
from pimix_core.steps.passes cimport as_levels, check_indices, rise
from pimix_core.simd.tiles cimport (
    CENSORED,
    EXACT,
    FIRST,
    KINDS,
    PROPORTIONAL,
    TILE,
    UNKNOWN,
    Tile,
    pair,
)

from pimix_core.steps.passes import prefix_sums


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
        const int32_t[:, ::1] codes,
        const Py_ssize_t[:, ::1] terms,
        const double[::1] weight,
        const Py_ssize_t[::1] bounds,
        const int32_t[::1] entry,
        const int32_t[::1] low,
        const int32_t[::1] high,
        Py_ssize_t candidates,
    ):
        Mixture.__init__(self, columns, codes, terms, PROPORTIONAL, weight, bounds, False)
        if np.max(terms[:, COORDINATE], initial=0) > 1:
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
        if self.low.shape[0] == 0:
            return NULL
        return &self.high[0] if kind == EXACT else &self.low[0]

    def use(self, StepBaseline baseline not None, double[:, ::1] terms):
        """Set the baseline of the next passes, and the array for each row's derivatives."""
        self.check_terms(terms)
        if baseline.node.shape[0] != self.candidates + 1:
            raise ValueError("the baseline has other candidates")
        self.baseline, self.derivatives = baseline, terms

    cdef int check(self, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t size) except -1:
        if self.baseline is None:
            raise ValueError("there is no baseline yet")
        return Mixture.check(self, start, stop, size)

    cdef void row_terms(self, Sheet* sheet, Py_ssize_t row) noexcept nogil:
        cdef Tile* t = <Tile*>sheet.work
        cdef const int32_t* node = &self.baseline.node[0]
        cdef const Level* level = self.baseline.level
        cdef const int32_t* end = self.survived(t.kind) + row
        cdef Py_ssize_t i, j, length = t.count * sizeof(double)
        if t.kind >= CENSORED:
            for i in range(t.count):
                j = node[self.entry[row + i]] if self.delayed else 0
                t.left[i] = rise(level, j, node[end[i]])
        if t.kind >= FIRST:
            for i in range(t.count):
                t.right[i] = rise(level, node[self.low[row + i]], node[self.high[row + i]])
        Mixture.row_terms(self, sheet, row)
        if t.kind >= CENSORED:
            memcpy(&self.derivatives[EXPOSURE, row], t.information[pair(2, 1)], length)
        if t.kind >= FIRST:
            memcpy(&self.derivatives[SLOPE, row], t.score[3], length)
            memcpy(&self.derivatives[CURVATURE, row], t.information[pair(3, 3)], length)
            memcpy(&self.derivatives[BY_PREDICTOR, row], t.information[pair(3, 1)], length)
        if t.kind == UNKNOWN:
            memcpy(&self.derivatives[BY_LOG_ODDS, row], t.information[pair(3, 0)], length)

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

    def border(self, const double[:, ::1] terms, const int32_t[::1] node):
        """Return the information between the coefficients and a support's jumps."""
        cdef Py_ssize_t i, j, size, row, count
        cdef int kind
        cdef bint incident
        cdef const int32_t* end
        cdef const double* cross
        cdef int32_t[TILE] low, high, origin
        cdef Target to
        self.check_terms(terms)
        check_indices(node, self.candidates + 1, node[node.shape[0] - 1])
        size = node[self.candidates]
        result = np.zeros((self.size, size + 1))
        cdef double[:, ::1] sums = result
        to.stride = size + 1
        with nogil:
            for kind in range(CENSORED, KINDS):
                end = &high[0] if kind == EXACT else &low[0]
                row = self.bounds[kind]
                while row < self.bounds[kind + 1]:
                    count = min(<Py_ssize_t>TILE, self.bounds[kind + 1] - row)
                    for i in range(count):
                        low[i], high[i] = node[self.low[row + i]], node[self.high[row + i]]
                        origin[i] = node[self.entry[row + i]] if self.delayed else 0
                    for j in range(self.terms.shape[0]):
                        to.x, to.code = self.column(j, row), self.code(j, row)
                        to.out, incident = &sums[self.first[j], 0], self.terms[j, COORDINATE]
                        if incident:
                            scatter(&terms[EXPOSURE, row], end, -1.0, count, &to)
                            if self.delayed:
                                scatter(&terms[EXPOSURE, row], origin, 1.0, count, &to)
                        if kind == UNKNOWN or (incident and FIRST <= kind < EXACT):
                            cross = &terms[BY_PREDICTOR if incident else BY_LOG_ODDS, row]
                            scatter(cross, low, 1.0, count, &to)
                            scatter(cross, high, -1.0, count, &to)
                    row += count
            for j in range(self.size):
                reverse_total(&sums[j, 0], size)
        return result[:, :size]


cdef struct Target:
    # A term's values and codes over a tile, and its rows of the border.
    const double* x
    const int32_t* code
    double* out
    Py_ssize_t stride


cdef inline void scatter(
    const double* a, const int32_t* index, double sign, Py_ssize_t n, const Target* to
) noexcept nogil:
    # Adds sign * a * x at index. Sorted rows often share one index, and then a sum is faster.
    cdef Py_ssize_t i
    cdef int32_t differs = 0
    if to.code != NULL:
        for i in range(n):
            to.out[to.code[i] * to.stride + index[i]] += sign * a[i] * to.x[i]
        return
    for i in range(n):
        differs |= index[i] ^ index[0]
    if differs:
        for i in range(n):
            to.out[index[i]] += sign * a[i] * to.x[i]
    else:
        to.out[index[0]] += sign * current_lanes().dot(a, to.x, n)


cdef void reverse_total(double* x, Py_ssize_t n) noexcept nogil:
    # Given n + 1 differences that add up to zero, writes their first n running totals. It works
    # from the end, where few rows are at risk and the totals are small, and never reads x[0].
    cdef Py_ssize_t i
    cdef double total = 0.0, following = x[n]
    for i in range(n - 1, -1, -1):
        total -= following
        following = x[i]
        x[i] = total
