"""The prevalence-incidence log-likelihood of packed rows, in its four coordinates."""

from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from pimix_core.likelihood.design cimport CODE, COORDINATE, SOURCE
from pimix_core.simd.dispatch cimport current_lanes
from pimix_core.simd.tiles cimport (
    CENSORED,
    EXACT,
    FIRST,
    FREE,
    INTERVAL,
    PROPORTIONAL,
    TILE,
    UNKNOWN,
    Family,
    Standard,
    Tile,
    pair,
    read_ahead,
)
from pimix_core.simd.vector_math cimport capped_exp

from pimix_core.simd.dispatch import families

cdef int FAMILIES = len(families())


cdef struct Work:
    Tile tile
    Law law


cdef inline const Family* family_of(int family) noexcept nogil:
    return NULL if family == PROPORTIONAL else &current_lanes().families[family]


cdef void prepare_law(Law* law, int family, double log_scale, double shape) noexcept nogil:
    cdef const Family* own = family_of(family)
    law.family, law.log_scale, law.shape = family, log_scale, shape
    law.dimension = 3 if own == NULL or own.has_shape else 2
    if own != NULL and own.prepare != NULL:
        own.prepare(law)


def standard_hazard(int family, double shape, const double[::1] z, double[:, ::1] out):
    """Write a law's cumulative hazard at z, and its derivatives in z and shape, into out's rows."""
    cdef Law law
    cdef Standard f
    cdef Py_ssize_t row = 0, count, n = z.shape[0]
    if not 0 <= family < FAMILIES or out.shape[0] != 3 or out.shape[1] != n:
        raise ValueError("expected a family's number, and three rows as long as z")
    with nogil:
        prepare_law(&law, family, 0.0, shape)
        memset(f.s, 0, sizeof(f.s))
        while row < n:
            count = min(<Py_ssize_t>TILE, n - row)
            memcpy(f.at, &z[row], count * sizeof(double))
            family_of(family).hazard(&law, &f, count)
            memcpy(&out[0, row], f.value, count * sizeof(double))
            memcpy(&out[1, row], f.z, count * sizeof(double))
            memcpy(&out[2, row], f.s, count * sizeof(double))
            row += count


cdef class Mixture(Likelihood):
    """A likelihood over rows that are sorted by kind: those of kind k start at bounds[k].

    For a family of accelerated time, the first columns are log left, log right and, if has_entry,
    log entry. Its log scale may differ by row.
    """

    def __init__(
        self,
        const double[:, ::1] columns,
        const int32_t[:, ::1] codes,
        const Py_ssize_t[:, ::1] terms,
        int family,
        const double[::1] weight,
        const Py_ssize_t[::1] bounds,
        bint has_entry,
    ):
        cdef Py_ssize_t j, rows = columns.shape[1]
        cdef bint linear = family == PROPORTIONAL
        cdef int kind, a, b, coordinates
        cdef Py_ssize_t times = 0 if linear else 2 + has_entry
        if not PROPORTIONAL <= family < FAMILIES or columns.shape[0] < times:
            raise ValueError("unknown family, or too few columns for it")
        if weight is not None and weight.shape[0] != rows:
            raise ValueError("weight and columns differ in length")
        if bounds.shape[0] != KINDS + 1 or bounds[0] != 0 or bounds[KINDS] != rows:
            raise ValueError("bounds must run from 0 to the number of rows")
        for j in range(KINDS + 1):
            self.bounds[j] = bounds[j]
            if j and bounds[j] < bounds[j - 1]:
                raise ValueError("bounds must not decrease")
        coordinates = 4 if linear or family_of(family).has_shape else 3
        Likelihood.__init__(self, columns, codes, terms, coordinates)
        for kind in range(KINDS):
            for a in range(COORDINATES):
                self.scored[kind][a] = a == 0 or kind >= (FIRST if linear and a == 3 else FREE + 1)
                for b in range(a + 1):
                    self.linked[kind][pair(a, b)] = (
                        self.scored[kind][a]
                        and (b or not a or kind == UNKNOWN)
                        and not (linear and (b == 2 or (a == 2 and b == 0)))
                    )
        for j in range(terms.shape[0]):
            self.has_prevalence |= terms[j, COORDINATE] == 0
            self.scaled |= terms[j, COORDINATE] == 2 and max(terms[j, SOURCE], terms[j, CODE]) >= 0
        self.scaled &= not linear
        self.family, self.weight, self.weighted = family, weight, weight is not None
        self.has_entry, self.memory = has_entry, sizeof(Work)
        self.varying = 4 if linear else 2 + self.scaled

    cdef void open(self, Sheet* sheet, const double* theta) noexcept nogil:
        cdef double[COORDINATES] shared = [0.0, 0.0, 0.0, 0.0]
        cdef Tile* t = <Tile*>sheet.work
        cdef Py_ssize_t j
        for j in range(self.terms.shape[0]):
            shared[self.terms[j, COORDINATE]] = theta[self.first[j]]
        prepare_law(&(<Work*>sheet.work).law, self.family, shared[2] * (not self.scaled), shared[3])
        sheet.at, sheet.value = t.log_odds, t.value
        sheet.score, sheet.information = t.score[0], t.information[0]
        t.has_prevalence, t.has_entry = self.has_prevalence, self.has_entry
        memset(t.score[0], 0, sizeof(t.score[0]))
        for j in range(TILE):
            t.weight[j] = 1.0

    cdef void next_tile(self, Sheet* sheet, Py_ssize_t row, Py_ssize_t stop) noexcept nogil:
        cdef Tile* t = <Tile*>sheet.work
        t.kind = 0
        while self.bounds[t.kind + 1] <= row:
            t.kind += 1
        sheet.count = t.count = min(<Py_ssize_t>TILE, min(stop, self.bounds[t.kind + 1]) - row)
        sheet.scored, sheet.linked = self.scored[t.kind], self.linked[t.kind]

    cdef void row_terms(self, Sheet* sheet, Py_ssize_t row) noexcept nogil:
        cdef Work* work = <Work*>sheet.work
        cdef Tile* t = &work.tile
        cdef Py_ssize_t length = t.count * sizeof(double)
        cdef bint scaled = self.scaled and t.kind >= CENSORED
        cdef double[TILE] log_scale, rate
        if self.weighted:
            memcpy(t.weight, &self.weight[row], length)
        if scaled:
            memcpy(log_scale, t.left, length)
        if self.family != PROPORTIONAL:
            if t.kind == CENSORED or t.kind == INTERVAL or t.kind == EXACT:
                memcpy(t.left, sheet.table, length)
                read_ahead(sheet.table + TILE)
            if t.kind >= FIRST and t.kind != EXACT:
                memcpy(t.right, sheet.table + sheet.stride, length)
                read_ahead(sheet.table + sheet.stride + TILE)
            if self.has_entry:
                memcpy(t.entry, sheet.table + 2 * sheet.stride, length)
                t.has_entry = is_any_late(t)
        if scaled:
            to_unit_scale(t, log_scale, rate)
        current_lanes().row_terms(family_of(self.family), &work.law, t)
        if scaled:
            from_unit_scale(t, log_scale, rate, sheet.table, work.law.dimension)


cdef bint is_any_late(const Tile* t) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(t.count):
        if t.entry[i] > -INFINITY:
            return True
    return False


cdef void to_unit_scale(Tile* t, const double* log_scale, double* rate) noexcept nogil:
    # Standardises each row's log times, so that its predictor is 0 and its scale is 1.
    cdef Py_ssize_t i
    for i in range(t.count):
        rate[i] = capped_exp(-log_scale[i])
        t.left[i] = (t.left[i] - t.predictor[i]) * rate[i]
        if t.kind >= FIRST and t.kind != EXACT:
            t.right[i] = (t.right[i] - t.predictor[i]) * rate[i]
        if t.has_entry:
            t.entry[i] = (t.entry[i] - t.predictor[i]) * rate[i]
        t.predictor[i] = 0.0


cdef void from_unit_scale(
    Tile* t, const double* log_scale, const double* rate, const double* log_time, int dimension
) noexcept nogil:
    cdef Py_ssize_t i
    cdef int a
    for i in range(t.count):
        t.score[1][i] *= rate[i]
        t.information[pair(1, 1)][i] *= rate[i]
        for a in range(t.kind != UNKNOWN, dimension + 1):
            t.information[pair(a, 1)][i] *= rate[i]
        if t.kind == EXACT:
            t.value[i] += t.weight[i] * (t.left[i] - log_scale[i] - log_time[i])
