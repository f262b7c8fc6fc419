"""Progression at the rate a against clearance at the rate b, over a background rate g.

With c = a + b, and q(t) the logistic function of y(t) = log(a / b) - c t,

    H(t) = g t + softplus(y(0)) - softplus(y(t))        h(t) = g + c q(t)

The coordinates 1 to 3 are log a, log b and g.
"""

from pimix_core.histories.moves cimport Move
from pimix_core.histories.paths cimport Row
from pimix_core.likelihood.design cimport Sheet
from pimix_core.simd.tiles cimport CENSORED, COORDINATES, EXACT, PROPORTIONAL, TILE, Tile, pair
from pimix_core.simd.vector_math cimport capped_exp, log1p_unit, softplus, vexpm1, vlog


cdef class ClearanceMove(Move):
    """The leading columns are each row's begin and end, and the `unit` of the background rate."""

    cdef double unit

    def __init__(self, values, codes, terms, changing, by_period, double unit):
        cdef int a, b
        Move.__init__(self, values, codes, terms, changing, by_period, PROPORTIONAL, 3)
        self.unit = unit
        for a in range(1, COORDINATES):
            self.scored[CENSORED][a] = True
            for b in range(1, a + 1):
                self.linked[CENSORED][pair(a, b)] = a < 3
                self.linked[EXACT][pair(a, b)] = True

    cdef void write_times(
        self, double* table, const Row* rows, Py_ssize_t count, bint are_events
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            table[i] = rows[i].begin
            table[TILE + i] = rows[i].end
            table[2 * TILE + i] = self.unit

    cdef void row_terms(self, Sheet* sheet, Py_ssize_t row) noexcept nogil:
        cdef Tile* t = <Tile*>sheet.work
        cdef double[TILE] a, b
        cdef Py_ssize_t i
        for i in range(t.count):
            a[i] = capped_exp(t.predictor[i])
            b[i] = capped_exp(t.left[i])
        if t.kind == EXACT:
            log_hazards(t, a, b, sheet.table + TILE)
        else:
            survivals(t, a, b, sheet.table, sheet.table + TILE)


cdef struct Logistic:
    # softplus(y) at one time: its value, q, 1 - q, and the slopes of y in log a and log b.
    double value
    double q
    double rest
    double by_a
    double by_b


cdef inline Logistic logistic_at(double log_ratio, double a, double b, double time) noexcept nogil:
    cdef Logistic at
    at.value = softplus(log_ratio - (a + b) * time, &at.q, &at.rest)
    at.by_a = 1.0 - a * time
    at.by_b = -1.0 - b * time
    return at


cdef void survivals(
    Tile* t, const double* a, const double* b, const double* begin, const double* end
) noexcept nogil:
    cdef Logistic first, last
    cdef double width, fall, spread, later_spread
    cdef Py_ssize_t i
    for i in range(t.count):
        first = logistic_at(t.predictor[i] - t.left[i], a[i], b[i], begin[i])
        last = logistic_at(t.predictor[i] - t.left[i], a[i], b[i], end[i])
        width = end[i] - begin[i]
        fall = first.q * vexpm1(-(a[i] + b[i]) * width)  # a small difference keeps its digits so
        t.value[i] = log1p_unit(fall) if fall > -0.25 else last.value - first.value
        t.value[i] -= t.right[i] * width
        t.score[1][i] = last.q * last.by_a - first.q * first.by_a
        t.score[2][i] = last.q * last.by_b - first.q * first.by_b
        t.score[3][i] = -width
        spread = first.q * first.rest
        later_spread = last.q * last.rest
        t.information[pair(1, 1)][i] = (
            spread * first.by_a * first.by_a - later_spread * last.by_a * last.by_a
            + a[i] * (last.q * end[i] - first.q * begin[i])
        )
        t.information[pair(2, 1)][i] = (
            spread * first.by_a * first.by_b - later_spread * last.by_a * last.by_b
        )
        t.information[pair(2, 2)][i] = (
            spread * first.by_b * first.by_b - later_spread * last.by_b * last.by_b
            + b[i] * (last.q * end[i] - first.q * begin[i])
        )


cdef void log_hazards(Tile* t, const double* a, const double* b, const double* time) noexcept nogil:
    cdef Logistic at
    cdef double c, inverse, q_a, q_b, spread, skew, by_a, by_b
    cdef Py_ssize_t i
    for i in range(t.count):
        at = logistic_at(t.predictor[i] - t.left[i], a[i], b[i], time[i])
        c = a[i] + b[i]
        inverse = 1.0 / (t.right[i] + c * at.q)
        spread = at.q * at.rest
        skew = c * spread * (at.rest - at.q)
        q_a = spread * at.by_a
        q_b = spread * at.by_b
        by_a = (a[i] * at.q + c * q_a) * inverse
        by_b = (b[i] * at.q + c * q_b) * inverse
        t.value[i] = -vlog(inverse)
        t.score[1][i] = by_a
        t.score[2][i] = by_b
        t.score[3][i] = inverse
        t.information[pair(1, 1)][i] = by_a * by_a - inverse * (
            a[i] * (at.q + 2.0 * q_a - c * spread * time[i]) + skew * at.by_a * at.by_a
        )
        t.information[pair(2, 1)][i] = by_a * by_b - inverse * (
            a[i] * q_b + b[i] * q_a + skew * at.by_a * at.by_b
        )
        t.information[pair(2, 2)][i] = by_b * by_b - inverse * (
            b[i] * (at.q + 2.0 * q_b - c * spread * time[i]) + skew * at.by_b * at.by_b
        )
        t.information[pair(3, 1)][i] = by_a * inverse
        t.information[pair(3, 2)][i] = by_b * inverse
        t.information[pair(3, 3)][i] = inverse * inverse
