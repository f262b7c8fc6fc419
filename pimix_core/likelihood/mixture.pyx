"""The prevalence-incidence log-likelihood of packed rows, in its four coordinates."""

from libc.string cimport memcpy, memset

from pimix_core.likelihood.design cimport COORDINATE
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
    log entry.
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
        self.family, self.weight, self.weighted = family, weight, weight is not None
        self.has_entry, self.varying, self.memory = has_entry, 4 if linear else 2, sizeof(Work)

    cdef void open(self, Sheet* sheet, const double* theta) noexcept nogil:
        cdef double[COORDINATES] shared = [0.0, 0.0, 0.0, 0.0]
        cdef Tile* t = <Tile*>sheet.own
        cdef Py_ssize_t j
        for j in range(self.terms.shape[0]):
            shared[self.terms[j, COORDINATE]] = theta[self.first[j]]
        prepare_law(&(<Work*>sheet.own).law, self.family, shared[2], shared[3])
        sheet.at, sheet.value = t.log_odds, t.value
        sheet.score, sheet.information = t.score[0], t.information[0]
        t.has_prevalence, t.has_entry = self.has_prevalence, self.has_entry
        memset(t.score[0], 0, sizeof(t.score[0]))
        for j in range(TILE):
            t.weight[j] = 1.0

    cdef void next_tile(self, Sheet* sheet, Py_ssize_t row, Py_ssize_t stop) noexcept nogil:
        cdef Tile* t = <Tile*>sheet.own
        t.kind = 0
        while self.bounds[t.kind + 1] <= row:
            t.kind += 1
        sheet.count = t.count = min(<Py_ssize_t>TILE, min(stop, self.bounds[t.kind + 1]) - row)
        sheet.scored, sheet.linked = self.scored[t.kind], self.linked[t.kind]

    cdef void row_terms(self, Sheet* sheet, Py_ssize_t row) noexcept nogil:
        cdef Work* work = <Work*>sheet.own
        cdef Tile* t = &work.tile
        cdef Py_ssize_t length = t.count * sizeof(double)
        if self.weighted:
            memcpy(t.weight, &self.weight[row], length)
        if self.family != PROPORTIONAL:
            if t.kind == CENSORED or t.kind == INTERVAL or t.kind == EXACT:
                memcpy(t.left, &self.columns[0, row], length)
                read_ahead(&self.columns[0, row] + TILE)
            if t.kind >= FIRST and t.kind != EXACT:
                memcpy(t.right, &self.columns[1, row], length)
                read_ahead(&self.columns[1, row] + TILE)
            if self.has_entry:
                memcpy(t.entry, &self.columns[2, row], length)
        current_lanes().row_terms(family_of(self.family), &work.law, t)
