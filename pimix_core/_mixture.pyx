"""The prevalence-incidence log-likelihood, with its derivatives, over a range of packed rows."""

import numpy as np
from numpy.polynomial.legendre import leggauss

from libc.math cimport exp, log1p
from libc.string cimport memcpy, memset

from pimix_core._dispatch cimport current_lanes
from pimix_core._tiles cimport (
    COORDINATES,
    FREE,
    GAMMA,
    LOG_GAMMA,
    NODES,
    PROPORTIONAL,
    TERMS,
    TILE,
    UNKNOWN,
    Standard,
    pair,
)

cdef double[TILE] ones = np.ones(TILE).tolist()
cdef double[NODES] legendre_node = ((leggauss(NODES)[0] + 1.0) / 2.0).tolist()
cdef double[NODES] legendre_weight = (leggauss(NODES)[1] / 2.0).tolist()


cdef void set_log_gamma_constant(Law* law) noexcept nogil:
    # c(q) = -log(2 pi) / 2 - R(1 / q^2), where R is the remainder of Stirling's formula.
    cdef double[6] stirling = [
        1.0 / 12, -1.0 / 360, 1.0 / 1260, -1.0 / 1680, 1.0 / 1188, -691.0 / 360360
    ]
    cdef double q = law.skew, u = q * q, r0 = 0.0, r1 = 0.0, r2 = 0.0, k, power
    cdef int n, degree
    if 15.0 * u <= 1.0:  # the series, in powers of q
        power = 1.0
        for n in range(6):
            degree = 4 * n + 2
            r0 += stirling[n] * power * u
            r1 += stirling[n] * power * q * degree
            r2 += stirling[n] * power * degree * (degree - 1)
            power *= u * u
    else:  # raise the index until the series holds; derivatives are in the index at first
        k = 1.0 / u
        while k < 15.0:
            r0 += (k + 0.5) * log1p(1.0 / k) - 1.0
            r1 += log1p(1.0 / k) - (k + 0.5) / (k * (k + 1.0))
            r2 += 0.5 / (k * k * (k + 1.0) * (k + 1.0))
            k += 1.0
        power = 1.0 / k
        for n in range(6):
            degree = 2 * n + 1
            r0 += stirling[n] * power
            r1 -= stirling[n] * power * degree / k
            r2 += stirling[n] * power * degree * (degree + 1) / (k * k)
            power /= k * k
        r2 = r2 * 4.0 / (u * u * u) + r1 * 6.0 / (u * u)
        r1 *= -2.0 / (u * q)
    law.constant[0] = -0.9189385332046727 - r0
    law.constant[1] = -r1
    law.constant[2] = -r2


cdef void prepare_law(Law* law, int code, double log_scale, double shape) noexcept nogil:
    # shape is the log index of the gamma law, or q of the log-gamma law.
    cdef double u, harmonic = 0.0, squares = 0.0
    cdef int n
    law.code = code
    law.log_scale = log_scale
    law.dimension = 3 if code >= GAMMA else 2
    if code != GAMMA and code != LOG_GAMMA:
        return
    law.log_index = shape
    law.skew = exp(-0.5 * shape) if code == GAMMA else shape
    set_log_gamma_constant(law)
    memcpy(law.node, legendre_node, sizeof(legendre_node))
    memcpy(law.node_weight, legendre_weight, sizeof(legendre_weight))
    u = law.skew * law.skew
    if 30.0 * u >= 0.5:
        for n in range(1, TERMS):
            law.ratio[n] = 1.0 / (1.0 / u + n)
            harmonic += law.ratio[n]
            squares += law.ratio[n] * law.ratio[n]
            law.drift[n] = 2.0 * harmonic / (u * law.skew)
            law.bend[n] = (4.0 * squares / u - 6.0 * harmonic) / (u * u)


def standard_hazard(int code, double shape, const double[::1] z, double[:, ::1] out):
    """Write a law's cumulative hazard at z, and its derivatives in z and shape, into out's rows."""
    cdef Law law
    cdef Standard f
    cdef Py_ssize_t row = 0, count, n = z.shape[0]
    if not 0 <= code < PROPORTIONAL or out.shape[0] != 3 or out.shape[1] != n:
        raise ValueError("expected a law's code, and three rows as long as z")
    with nogil:
        prepare_law(&law, code, 0.0, shape)
        memset(f.s, 0, sizeof(f.s))
        while row < n:
            count = min(<Py_ssize_t>TILE, n - row)
            memcpy(f.at, &z[row], count * sizeof(double))
            current_lanes().hazard(&law, &f, count)
            memcpy(&out[0, row], f.value, count * sizeof(double))
            memcpy(&out[1, row], f.z, count * sizeof(double))
            memcpy(&out[2, row], f.s, count * sizeof(double))
            row += count


cdef class Mixture:
    """A likelihood over rows that are sorted by kind.

    Rows of kind k are bounds[k] to bounds[k + 1]. Parameter j multiplies columns[source[j]], or 1
    where source[j] is -1, and adds to coordinate[j]; coordinates do not decrease. For a law of
    accelerated time, the first columns are log left, log right and, if has_entry, log entry.
    """

    def __init__(
        self,
        int code,
        const double[:, ::1] columns,
        const double[::1] weight,
        const Py_ssize_t[::1] bounds,
        const Py_ssize_t[::1] coordinate,
        const Py_ssize_t[::1] source,
        bint has_entry,
    ):
        cdef Py_ssize_t j, rows = columns.shape[1]
        cdef Py_ssize_t times = 0 if code == PROPORTIONAL else 2 + has_entry
        if not 0 <= code <= PROPORTIONAL or columns.shape[0] < times:
            raise ValueError("unknown law, or too few columns for it")
        if weight is not None and weight.shape[0] != rows:
            raise ValueError("weight and columns differ in length")
        if bounds.shape[0] != KINDS + 1 or bounds[0] != 0 or bounds[KINDS] != rows:
            raise ValueError("bounds must run from 0 to the number of rows")
        if source.shape[0] != coordinate.shape[0]:
            raise ValueError("source and coordinate differ in length")
        for j in range(KINDS + 1):
            self.bounds[j] = bounds[j]
            if j and bounds[j] < bounds[j - 1]:
                raise ValueError("bounds must not decrease")
        self.dimension = 3 if code >= GAMMA else 2
        for j in range(source.shape[0]):
            if not -1 <= source[j] < columns.shape[0] or not 0 <= coordinate[j] <= self.dimension:
                raise ValueError("a source or a coordinate is out of range")
            if j and coordinate[j] < coordinate[j - 1]:
                raise ValueError("coordinates must not decrease")
        self.code = code
        self.columns = columns
        self.weight = weight
        self.weighted = weight is not None
        self.coordinate = coordinate
        self.source = source
        self.size = source.shape[0]
        self.has_prevalence = self.size > 0 and coordinate[0] == 0
        self.has_entry = has_entry

    cdef int check(self, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t size) except -1:
        if not 0 <= start <= stop <= self.bounds[KINDS] or size != self.size:
            raise ValueError("the row range or the number of parameters is wrong")
        return 0

    cdef void set_law(self, Law* law, const double* theta) noexcept nogil:
        cdef double[COORDINATES] shared = [0.0, 0.0, 0.0, 0.0]
        cdef Py_ssize_t j
        for j in range(self.size):
            shared[self.coordinate[j]] = theta[j]
        prepare_law(law, self.code, shared[2], shared[3])

    cdef const double* column(self, Py_ssize_t parameter, Py_ssize_t row) noexcept nogil:
        if self.source[parameter] < 0:
            return ones
        return &self.columns[self.source[parameter], row]

    cdef void load(
        self, const Lanes* lanes, Tile* t, const double* theta, Py_ssize_t row, Py_ssize_t stop
    ) noexcept nogil:
        # Fills in the inputs of the longest tile that starts at row.
        cdef double* targets[COORDINATES]
        cdef Py_ssize_t j, length
        cdef int linear = COORDINATES if self.code == PROPORTIONAL else 2
        t.kind = 0
        while self.bounds[t.kind + 1] <= row:
            t.kind += 1
        t.count = min(<Py_ssize_t>TILE, min(stop, self.bounds[t.kind + 1]) - row)
        t.has_prevalence = self.has_prevalence
        t.has_entry = self.has_entry
        length = t.count * sizeof(double)
        memcpy(t.weight, &self.weight[row] if self.weighted else <const double*>ones, length)
        targets[0] = t.log_odds
        targets[1] = t.predictor
        targets[2] = t.left
        targets[3] = t.right
        for j in range(linear):
            memset(targets[j], 0, length)
        for j in range(self.size):
            if self.coordinate[j] < linear:
                lanes.add_multiple(
                    theta[j], self.column(j, row), targets[self.coordinate[j]], t.count
                )
        if self.code != PROPORTIONAL:
            memcpy(t.left, &self.columns[0, row], length)
            memcpy(t.right, &self.columns[1, row], length)
            if self.has_entry:
                memcpy(t.entry, &self.columns[2, row], length)

    cdef void contract(
        self, const Lanes* lanes, const Tile* t, Py_ssize_t row, double* sums
    ) noexcept nogil:
        # Adds the value, the score and the lower triangle of the information.
        cdef double scaled[TILE]
        cdef double* information = sums + 1 + self.size
        cdef const double* x
        cdef const double* product = NULL
        cdef Py_ssize_t j, k
        cdef int a, b, previous
        sums[0] += lanes.dot(t.value, ones, t.count)
        for j in range(self.size):
            a = <int>self.coordinate[j]
            if a > 0 and t.kind <= FREE:
                break
            x = self.column(j, row)
            sums[1 + j] += lanes.dot(t.score[a], x, t.count)
            previous = -1
            for k in range(j + 1):
                b = <int>self.coordinate[k]
                if a > 0 and b == 0 and t.kind != UNKNOWN:
                    continue
                if self.code == PROPORTIONAL and (b == 2 or (a == 2 and b == 0)):
                    continue
                if b != previous:
                    product = t.information[pair(a, b)]
                    if self.source[j] >= 0:
                        lanes.multiply(product, x, scaled, t.count)
                        product = scaled
                    previous = b
                information[j * self.size + k] += lanes.dot(product, self.column(k, row), t.count)

    def accumulate(
        self, Py_ssize_t start, Py_ssize_t stop, const double[::1] theta, double[::1] sums
    ):
        """Add the value, the score and the flattened information of a row range into sums."""
        cdef const Lanes* lanes = current_lanes()
        cdef Law law
        cdef Tile t
        cdef Py_ssize_t j, k, size = self.size
        self.check(start, stop, theta.shape[0])
        if sums.shape[0] != 1 + size + size * size:
            raise ValueError("sums has the wrong length")
        with nogil:
            self.set_law(&law, &theta[0])
            while start < stop:
                self.load(lanes, &t, &theta[0], start, stop)
                lanes.row_terms(&law, &t)
                self.contract(lanes, &t, start, &sums[0])
                start += t.count
            for j in range(size):
                for k in range(j):
                    sums[1 + size + k * size + j] = sums[1 + size + j * size + k]

    def row_scores(
        self, Py_ssize_t start, Py_ssize_t stop, const double[::1] theta, double[:, ::1] out
    ):
        """Write each row's weighted log-likelihood, and then its score, into a column of out."""
        cdef const Lanes* lanes = current_lanes()
        cdef Law law
        cdef Tile t
        cdef Py_ssize_t j
        self.check(start, stop, theta.shape[0])
        if out.shape[0] != 1 + self.size or out.shape[1] < stop:
            raise ValueError("out has the wrong shape")
        with nogil:
            self.set_law(&law, &theta[0])
            while start < stop:
                self.load(lanes, &t, &theta[0], start, stop)
                lanes.row_terms(&law, &t)
                memcpy(&out[0, start], t.value, t.count * sizeof(double))
                for j in range(self.size):
                    lanes.multiply(
                        t.score[self.coordinate[j]],
                        self.column(j, start),
                        &out[1 + j, start],
                        t.count,
                    )
                start += t.count
