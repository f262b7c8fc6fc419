"""Sums over risk sets, for rows by falling time: the passes of Cox's partial likelihood."""

import numpy as np

from libc.stdint cimport int32_t
from libc.string cimport memset

from pimix_core.likelihood.design cimport Likelihood, Sheet
from pimix_core.rows.ragged cimport check_starts
from pimix_core.simd.dispatch cimport current_lanes
from pimix_core.simd.tiles cimport TILE, Lanes
from pimix_core.steps.passes cimport check_indices


cdef class RiskSets(Likelihood):
    """The terms of one predictor. As a sum over rows, it is the Poisson likelihood of `use`."""

    cdef const double[::1] events
    cdef const double[::1] expected
    cdef unsigned char always

    def __init__(
        self,
        const double[:, ::1] columns,
        const int32_t[:, ::1] codes,
        const Py_ssize_t[:, ::1] terms,
    ):
        Likelihood.__init__(self, columns, codes, terms, 1)
        self.always = 1

    def use(self, const double[::1] events not None, const double[::1] expected not None):
        """Set the rows' weighted events, seen and expected. The value is the first's predictors."""
        if not events.shape[0] == expected.shape[0] == self.columns.shape[1]:
            raise ValueError("the arrays differ in length")
        self.events, self.expected, self.memory = events, expected, 3 * TILE * sizeof(double)

    cdef void open(self, Sheet* sheet, const double* theta) noexcept nogil:
        sheet.at = <double*>sheet.work
        sheet.value, sheet.score = sheet.at + TILE, sheet.at + 2 * TILE
        sheet.scored = sheet.linked = &self.always

    cdef void next_tile(self, Sheet* sheet, Py_ssize_t row, Py_ssize_t stop) noexcept nogil:
        sheet.count = min(<Py_ssize_t>TILE, stop - row)

    cdef void row_terms(self, Sheet* sheet, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t i
        cdef const double* events = &self.events[row]
        cdef double* expected = <double*>&self.expected[row]
        current_lanes().multiply(events, sheet.at, sheet.value, sheet.count)
        for i in range(sheet.count):
            sheet.score[i] = events[i] - expected[i]
        sheet.information = expected

    def relative(self, const double[::1] theta):
        """Return exp of each row's predictor."""
        cdef Py_ssize_t tile, row, n = self.columns.shape[1]
        cdef double[TILE] predictor
        cdef Sheet sheet
        if theta.shape[0] != self.size:
            raise ValueError("the number of parameters is wrong")
        result = np.empty(n)
        cdef double[::1] out = result
        cdef Py_ssize_t[::1] columns = np.empty(self.terms.shape[0] + 1, np.intp)
        sheet.at, sheet.scored, sheet.columns = predictor, &self.always, <const double**>&columns[0]
        with nogil:
            for tile in range((n + TILE - 1) // TILE):
                row = tile * TILE
                self.next_tile(&sheet, row, n)
                self.point_at(&sheet, row)
                self.load(&sheet, &theta[0] if self.size else NULL)
                current_lanes().exp(predictor, &out[row], sheet.count)
        return result

    def by_bucket(self, const double[::1] amount, const int32_t[::1] bucket, Py_ssize_t buckets):
        """Return the sum of amount times each parameter's term, in each bucket."""
        cdef Py_ssize_t i, j, tile, row, count, own, parameter, n = self.columns.shape[1]
        cdef double total
        cdef const int32_t* code
        cdef const double* x
        check_indices(bucket, n, buckets - 1)
        check_indices(bucket, amount.shape[0], buckets - 1)
        result = np.zeros((self.size, buckets))
        cdef double[:, ::1] out = result
        with nogil:
            for tile in range((n + TILE - 1) // TILE):
                row = tile * TILE
                for j in range(self.terms.shape[0]):
                    x, code = self.column(j, row), self.code(j, row)
                    count, i = min(<Py_ssize_t>TILE, n - row), 0
                    while i < count:
                        own, total = bucket[row + i], amount[row + i] * x[i]
                        parameter = self.first[j] + (code[i] if code else 0)
                        i += 1
                        while code == NULL and i < count and bucket[row + i] == own:
                            total += amount[row + i] * x[i]
                            i += 1
                        out[parameter, own] += total
        return result

    def nested_products(
        self, const double[::1] amount, const double[::1] scaled, const Py_ssize_t[::1] starts
    ):
        """Return M + M', where M adds scaled[i] x[i] (amount[j] x[j])' over j <= i in each run.

        The pair j = i counts half. A pass costs rows times terms times parameters, however many
        the risk sets.
        """
        cdef const Lanes* lanes = current_lanes()
        cdef Py_ssize_t i, j, run, tile, row, count, size = self.size, n = self.columns.shape[1]
        cdef Py_ssize_t plain = self.runs[self.runs.shape[0] - 1]
        cdef double total, step
        if not amount.shape[0] == scaled.shape[0] == n:
            raise ValueError("the arrays differ in length")
        check_starts(starts, n, 0)
        result = np.zeros((size, size))
        if not size:
            return result
        cdef double[:, ::1] out = result, before = np.empty((plain + 1, TILE))
        cdef double[::1] totals = np.empty(size)
        cdef Py_ssize_t[::1] pointers = np.empty(2 * plain + 1, np.intp)
        cdef const double** x = <const double**>&pointers[0]
        with nogil:
            for run in range(starts.shape[0] - 1):
                memset(&totals[0], 0, size * sizeof(double))
                for tile in range((starts[run + 1] - starts[run] + TILE - 1) // TILE):
                    row = starts[run] + tile * TILE
                    count = min(<Py_ssize_t>TILE, starts[run + 1] - row)
                    for j in range(plain):
                        x[j], x[plain + j], total = self.column(j, row), &before[j, 0], totals[j]
                        for i in range(count):
                            step = amount[row + i] * x[j][i]
                            before[j, i] = total + 0.5 * step
                            total += step
                        totals[j] = total
                    if plain > 3:
                        lanes.products(
                            x, plain, x + plain, plain, &scaled[row], count, &out[0, 0], size
                        )
                    for j in range(plain * (plain <= 3)):
                        lanes.multiply(x[j], &scaled[row], &before[plain, 0], count)
                        for i in range(plain):
                            out[j, i] += lanes.dot(&before[plain, 0], &before[i, 0], count)
                    for i in range(count * (plain < size)):
                        self.add_coded(&totals[0], 0.5 * amount[row + i], row, i)
                        self.add_row(out, &totals[0], &before[0, i], scaled[row + i], row, i)
                        self.add_coded(&totals[0], 0.5 * amount[row + i], row, i)
        return result + result.T

    cdef void add_coded(
        self, double* totals, double amount, Py_ssize_t row, Py_ssize_t i
    ) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.runs[self.runs.shape[0] - 1], self.terms.shape[0]):
            totals[self.first[j] + self.code(j, row)[i]] += amount * self.column(j, row)[i]

    cdef void add_row(
        self, double[:, ::1] out, const double* totals, const double* before, double scaled,
        Py_ssize_t row, Py_ssize_t i,
    ) noexcept nogil:
        # One row's products in which either term has codes.
        cdef Py_ssize_t j, k, plain = self.runs[self.runs.shape[0] - 1]
        cdef double value
        cdef double* own
        for j in range(self.terms.shape[0]):
            value = scaled * self.column(j, row)[i]
            own = &out[self.first[j] + (self.code(j, row)[i] if j >= plain else 0), 0]
            current_lanes().add_multiple(value, totals + plain, own + plain, self.size - plain)
            for k in range(plain * (j >= plain)):
                own[k] += value * before[k * TILE]


def running_sums(const double[::1] x, const Py_ssize_t[::1] starts, bint backwards):
    """Return the cumulative sums within each run, from its start or from its end."""
    cdef Py_ssize_t i, run, place
    cdef double total
    check_starts(starts, x.shape[0], 0)
    result = np.zeros(x.shape[0])
    cdef double[::1] out = result
    with nogil:
        for run in range(starts.shape[0] - 1):
            total = 0.0
            for i in range(starts[run + 1] - starts[run]):
                place = starts[run + 1] - 1 - i if backwards else starts[run] + i
                total += x[place]
                out[place] = total
    return result


def swept(
    const double[::1] amount,
    const int32_t[::1] place,
    const Py_ssize_t[::1] starts,
    Py_ssize_t places,
):
    """Return at each place its run's total of the amounts down to there, or 1 if none is there."""
    cdef Py_ssize_t i, run
    cdef double total
    check_indices(place, amount.shape[0], places - 1)
    check_starts(starts, amount.shape[0], 0)
    result = np.ones(places)
    cdef double[::1] out = result
    with nogil:
        for run in range(starts.shape[0] - 1):
            total = 0.0
            for i in range(starts[run], starts[run + 1]):
                total += amount[i]
                out[place[i]] = total
    return result


def times_levels(const double[::1] amount, const double[::1] level, const int32_t[::1] place):
    """Return each amount times the level at its place."""
    cdef Py_ssize_t i
    check_indices(place, amount.shape[0], level.shape[0] - 1)
    result = np.empty(amount.shape[0])
    cdef double[::1] out = result
    with nogil:
        for i in range(amount.shape[0]):
            out[i] = amount[i] * level[place[i]]
    return result
