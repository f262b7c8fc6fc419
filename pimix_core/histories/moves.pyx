"""One move between states, as a likelihood of rows that are made a tile at a time and not kept.

A row survived gives -(H(end) - H(begin)), and an event gives log h(end), where H is the move's
cumulative hazard and h its derivative. A new kind of hazard supplies `write_times` and `row_terms`.
"""

import numpy as np

from libc.math cimport log, log1p
from libc.stdlib cimport malloc
from libc.string cimport memset

from pimix_core.likelihood.design cimport CODE, SIZE
from pimix_core.simd.dispatch cimport current_lanes
from pimix_core.simd.tiles cimport (
    CENSORED,
    COORDINATES,
    EXACT,
    FREE,
    KINDS,
    PREVALENT,
    PROPORTIONAL,
    TILE,
    Tile,
    pair,
)
from pimix_core.simd.vector_math cimport capped_exp


cdef class Move(Mixture):
    """A hazard of accelerated time or, if its terms are in coordinate 0, the prevalence.

    A tile's table has `leading` columns that depend on time, and then a column for each row of
    `values`, which like `codes` has an element for each spell. If k = changing[j] is not -1, column
    j is multiplied by by_period[k, period, 0], and gains by_period[k, period, 1].
    """

    def __init__(
        self,
        const double[:, ::1] values,
        const int32_t[:, ::1] codes,
        const Py_ssize_t[:, ::1] terms,
        const Py_ssize_t[::1] changing,
        const double[:, :, ::1] by_period,
        int family,
        Py_ssize_t leading,
    ):
        cdef Py_ssize_t j
        self.code_rows = 0 if codes is None else codes.shape[0]
        table = np.empty((leading + values.shape[0], 0))
        no_codes = np.empty((self.code_rows, 0), np.int32)
        no_rows = np.zeros(KINDS + 1, np.intp)
        Mixture.__init__(self, table, no_codes, terms, family, None, no_rows, True)
        if changing.shape[0] != values.shape[0] or by_period.shape[2] != 2:
            raise ValueError("the shapes do not agree")
        if family != PROPORTIONAL and leading != 3:
            raise ValueError("a family needs three leading columns")
        for j in range(changing.shape[0]):
            if changing[j] >= by_period.shape[0]:
                raise ValueError("a changing column is out of range")
        check_codes(codes, terms, values.shape[1])
        self.values = values
        self.spell_codes = codes
        self.changing = changing
        self.by_period = by_period
        self.leading = leading
        self.kinds[0] = FREE if self.has_prevalence else CENSORED
        self.kinds[1] = PREVALENT if self.has_prevalence else EXACT

    cdef int take_odds(self) except -1:
        # Makes the baseline that of the odds of onset; see `odds_terms`.
        cdef int kind, a
        self.is_odds = True
        for kind in range(CENSORED, KINDS):
            for a in range(1, COORDINATES):
                self.scored[kind][a] = True
                self.linked[kind][pair(a, 1)] = self.linked[kind][pair(a, a)] = True
        return 0

    cdef Sheet* new_sheet(self, const double* theta) except NULL nogil:
        # Returns one block of memory with a sheet and all that it points to. The caller frees it.
        cdef size_t table = self.columns.shape[0] * TILE * sizeof(double)
        cdef size_t pointers = self.terms.shape[0] * sizeof(void*)
        cdef size_t codes = self.code_rows * TILE * sizeof(int32_t)
        cdef size_t size = sizeof(Sheet) + 64 + table + self.memory + pointers + codes
        cdef char* block = <char*>malloc(size)
        if block == NULL:
            with gil:
                raise MemoryError
        cdef Sheet* sheet = <Sheet*>block
        block += sizeof(Sheet)
        block += 64 - <size_t>block % 64
        sheet.table = <double*>block
        sheet.work = block + table
        sheet.columns = <const double**>(block + table + self.memory)
        sheet.codes = <int32_t*>(block + table + self.memory + pointers)
        sheet.stride = TILE
        self.open(sheet, theta)
        return sheet

    cdef void evaluate(
        self, Sheet* sheet, const double* theta, const Row* rows, Py_ssize_t count, bint are_events
    ) noexcept nogil:
        # Fills a sheet with the value, score and information of some rows, for a weight of 1.
        cdef Tile* t = <Tile*>sheet.work
        cdef double* column
        cdef const double* values
        cdef const double* factors
        cdef Py_ssize_t i, j
        t.kind = self.kinds[are_events]
        t.count = sheet.count = count
        sheet.scored = self.scored[t.kind]
        sheet.linked = self.linked[t.kind]
        self.write_times(<double*>sheet.table, rows, count, are_events)
        for j in range(self.values.shape[0]):
            column = <double*>sheet.table + (self.leading + j) * TILE
            values = &self.values[j, 0]
            for i in range(count):
                column[i] = values[rows[i].spell]
            if self.changing[j] >= 0:
                factors = &self.by_period[self.changing[j], 0, 0]
                for i in range(count):
                    column[i] *= factors[2 * rows[i].period]
                    column[i] += factors[2 * rows[i].period + 1]
        for j in range(self.code_rows):
            for i in range(count):
                (<int32_t*>sheet.codes)[j * TILE + i] = self.spell_codes[j, rows[i].spell]
        self.load(sheet, theta)
        self.row_terms(sheet, 0)

    cdef void write_times(
        self, double* table, const Row* rows, Py_ssize_t count, bint are_events
    ) noexcept nogil:
        # An event is an exact time whose entry is that same time: density over survival.
        cdef Py_ssize_t i
        if self.family == PROPORTIONAL:
            return
        for i in range(count):
            table[i] = rows[i].end
            table[2 * TILE + i] = rows[i].begin
        current_lanes().log(table, table, count)
        current_lanes().log(table + 2 * TILE, table + 2 * TILE, count)

    cdef void row_terms(self, Sheet* sheet, Py_ssize_t row) noexcept nogil:
        if self.is_odds:
            odds_terms(<Tile*>sheet.work)
        else:
            Mixture.row_terms(self, sheet, row)


cdef class BasisMove(Move):
    """Proportional hazards or odds over a baseline B(t) = sum_j weight_j b_j(t).

    The leading columns hold the basis twice, for coordinates 2 and 3. Under proportional hazards
    they are B(end) - B(begin), and an event's slope of B.
    """

    def __init__(self, values, codes, terms, changing, by_period, Basis basis not None, bint odds):
        Move.__init__(self, values, codes, terms, changing, by_period, PROPORTIONAL, 2 * basis.size)
        self.basis = basis
        if odds:
            self.take_odds()

    cdef void write_times(
        self, double* table, const Row* rows, Py_ssize_t count, bint are_events
    ) noexcept nogil:
        cdef double[TILE] begin, end
        cdef double* second = table + self.basis.size * TILE
        cdef Py_ssize_t i
        for i in range(count):
            begin[i] = rows[i].begin
            end[i] = rows[i].end
        if self.is_odds:
            self.basis.write_rises(NULL, end, count, table, TILE)
        elif are_events:
            memset(table, 0, self.basis.size * TILE * sizeof(double))
        else:
            self.basis.write_rises(begin, end, count, table, TILE)
        if are_events:
            self.basis.write_slopes(end, count, second, TILE)
        elif self.is_odds:
            self.basis.write_rises(NULL, begin, count, second, TILE)


cdef int check_codes(
    const int32_t[:, ::1] codes, const Py_ssize_t[:, ::1] terms, Py_ssize_t spells
) except -1:
    cdef Py_ssize_t i, j
    cdef bint valid = codes is None or codes.shape[1] == spells
    for j in range(terms.shape[0]):
        for i in range(spells * (valid and terms[j, CODE] >= 0)):
            valid &= 0 <= codes[terms[j, CODE], i] < terms[j, SIZE]
    if not valid:
        raise ValueError("a code is out of range")
    return 0


cdef void odds_terms(Tile* t) noexcept nogil:
    # With r = exp(predictor), H(t) = log(1 + r B(t)) and h(t) = r B'(t) / (1 + r B(t)).
    # Coordinate 2 is B(end). Coordinate 3 is B(begin) or, for an event, B'(end).
    cdef double[TILE] ratios
    cdef double ratio, spared, at_begin, rise
    cdef Py_ssize_t i
    for i in range(t.count):
        ratios[i] = capped_exp(t.predictor[i])
    for i in range(t.count):
        ratio = ratios[i]
        spared = 1.0 / (1.0 + ratio * t.left[i])
        t.score[2][i] = -ratio * spared
        t.information[pair(1, 1)][i] = spared * spared * ratio * t.left[i]
        t.information[pair(2, 1)][i] = ratio * spared * spared
        t.information[pair(2, 2)][i] = -ratio * ratio * spared * spared
        if t.kind == EXACT:
            t.value[i] = log(ratio * t.right[i] * spared)
            t.score[1][i] = spared
            t.score[3][i] = 1.0 / t.right[i]
            t.information[pair(3, 1)][i] = 0.0
            t.information[pair(3, 3)][i] = 1.0 / (t.right[i] * t.right[i])
            continue
        at_begin = 1.0 / (1.0 + ratio * t.right[i])
        rise = ratio * (t.left[i] - t.right[i]) * at_begin
        t.value[i] = -log1p(rise)
        t.score[1][i] = -rise * spared
        t.score[3][i] = ratio * at_begin
        t.information[pair(1, 1)][i] -= at_begin * at_begin * ratio * t.right[i]
        t.information[pair(3, 1)][i] = -ratio * at_begin * at_begin
        t.information[pair(3, 3)][i] = ratio * ratio * at_begin * at_begin
