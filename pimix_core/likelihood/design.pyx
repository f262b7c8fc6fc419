"""From each row's terms in its coordinates to the score and information of the parameters.

A model has any number of coordinates, each linear in some parameters. A category stays an array of
codes, so a pass costs rows times pairs of terms, whatever the number of categories.
"""

import numpy as np

from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from pimix_core.simd.dispatch cimport current_lanes
from pimix_core.simd.tiles cimport TILE, pair, read_ahead


cdef enum:
    BLOCKED = 40  # the fewest pairs of terms that repay a blocked product

cdef double[TILE] ones = np.ones(TILE).tolist()


cdef class Likelihood:
    """A sum over rows. A subclass supplies `open`, `next_tile` and `row_terms`.

    A term adds theta times its column to its coordinate. If it has codes, each row takes the
    parameter that its code picks. Such terms come last, and the others are in order of coordinate.
    The first `varying` coordinates differ by row; a model reads any later ones from theta itself.
    """

    def __init__(
        self,
        const double[:, ::1] columns,
        const int32_t[:, ::1] codes,
        const Py_ssize_t[:, ::1] terms,
        Py_ssize_t coordinates,
    ):
        cdef Py_ssize_t j, i, count = terms.shape[0], runs = 0
        cdef Py_ssize_t coded = 0 if codes is None else codes.shape[0]
        cdef bint valid = terms.shape[1] == 4 and not (coded and codes.shape[1] != columns.shape[1])
        self.columns, self.codes, self.terms, self.varying = columns, codes, terms, coordinates
        self.has_codes = coded > 0
        self.first, self.runs = np.zeros((2, count + 1), dtype=np.intp)
        for j in range(count * valid):
            valid &= 0 <= terms[j, COORDINATE] < coordinates and -1 <= terms[j, CODE] < coded
            valid &= -1 <= terms[j, SOURCE] < columns.shape[0]
            self.first[j + 1] = self.first[j] + terms[j, SIZE]
            if valid and terms[j, CODE] >= 0:
                for i in range(codes.shape[1]):
                    valid &= 0 <= codes[terms[j, CODE], i] < terms[j, SIZE]
            elif j and (terms[j - 1, CODE] >= 0 or terms[j, COORDINATE] < terms[j - 1, COORDINATE]):
                valid = False
            else:  # a run is the plain terms of one coordinate
                valid &= terms[j, SIZE] == 1
                runs += not j or terms[j, COORDINATE] != terms[j - 1, COORDINATE]
                self.runs[runs] = j + 1
        if not valid:
            raise ValueError("a term is out of range or out of order")
        self.size, self.runs = self.first[count], self.runs[: runs + 1]

    cdef void open(self, Sheet* sheet, const double* theta) noexcept nogil:
        # Points the sheet's arrays into its `memory` bytes of working memory, before a pass.
        pass

    cdef void next_tile(self, Sheet* sheet, Py_ssize_t row, Py_ssize_t stop) noexcept nogil:
        # Sets the count, `scored` and `linked` of the tile that starts at a row.
        pass

    cdef void row_terms(self, Sheet* sheet, Py_ssize_t row) noexcept nogil:
        # Fills in the weighted value, score and information at the coordinates `at`.
        pass

    cdef int check(self, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t size) except -1:
        if not 0 <= start <= stop <= self.columns.shape[1] or size != self.size or not self.memory:
            raise ValueError("the row range or the number of parameters is wrong")
        return 0

    cdef const double* column(self, Py_ssize_t term, Py_ssize_t row) noexcept nogil:
        if self.terms[term, SOURCE] < 0:
            return ones
        return &self.columns[self.terms[term, SOURCE], row]

    cdef const int32_t* code(self, Py_ssize_t term, Py_ssize_t row) noexcept nogil:
        return NULL if self.terms[term, CODE] < 0 else &self.codes[self.terms[term, CODE], row]

    cdef void point_at(self, Sheet* sheet, Py_ssize_t row) noexcept nogil:
        # Lets the sheet read the stored columns and codes from a row on.
        sheet.stride = self.columns.shape[1]
        sheet.table = &self.columns[0, row] if self.columns.shape[0] else NULL
        sheet.codes = &self.codes[0, row] if self.has_codes else NULL

    cdef void load(self, Sheet* sheet, const double* theta) noexcept nogil:
        # Works out the coordinates of the sheet's rows.
        cdef const Lanes* lanes = current_lanes()
        cdef const int32_t* code
        cdef const double* x
        cdef const double* slopes
        cdef double* at
        cdef Py_ssize_t i, j, r, a, set_up_to = 0, plain = self.runs[self.runs.shape[0] - 1]
        for j in range(self.terms.shape[0]):
            sheet.columns[j] = ones
            if self.terms[j, SOURCE] >= 0:
                sheet.columns[j] = sheet.table + self.terms[j, SOURCE] * sheet.stride
                if sheet.stride > TILE and sheet.scored[self.terms[j, COORDINATE]]:
                    read_ahead(sheet.columns[j] + TILE)
        for r in range(self.runs.shape[0] - 1):
            j, a = self.runs[r], self.terms[self.runs[r], COORDINATE]
            if a < self.varying and sheet.scored[a]:
                memset(sheet.at + set_up_to * TILE, 0, (a - set_up_to) * TILE * sizeof(double))
                at, set_up_to = sheet.at + a * TILE, a + 1
                lanes.combine(theta + j, sheet.columns + j, self.runs[r + 1] - j, sheet.count, at)
        memset(sheet.at + set_up_to * TILE, 0, (self.varying - set_up_to) * TILE * sizeof(double))
        for j in range(plain, self.terms.shape[0]):
            a, x = self.terms[j, COORDINATE], sheet.columns[j]
            code = codes_of(sheet, self.terms[j, CODE])
            at, slopes = sheet.at + a * TILE, theta + self.first[j]
            if a < self.varying and sheet.scored[a]:
                for i in range(sheet.count):
                    at[i] += slopes[code[i]] * x[i]

    cdef void add_numbers(self, const Sheet* sheet, double* sums) noexcept nogil:
        # Adds the value, and the score and the lower information triangle of the plain terms.
        cdef const Lanes* lanes = current_lanes()
        cdef double scaled[TILE]
        cdef double* out = sums + 1 + self.size
        cdef const double** x = sheet.columns
        cdef const double* weight
        cdef const double* product
        cdef Py_ssize_t r, s, j, k, top, bottom, left, right, n = sheet.count, size = self.size
        cdef int a, b
        cdef bint across
        sums[0] += lanes.dot(sheet.value, ones, n)
        for r in range(self.runs.shape[0] - 1):
            top, bottom = self.runs[r], self.runs[r + 1]
            a = <int>self.terms[top, COORDINATE]
            if not sheet.scored[a]:
                continue
            lanes.dots(sheet.score + a * TILE, x + top, bottom - top, n, sums + 1 + top, 1)
            for s in range(r + 1):
                left, right = self.runs[s], self.runs[s + 1]
                b = <int>self.terms[left, COORDINATE]
                if not (sheet.curved and sheet.linked[pair(a, b)]):
                    continue
                weight = sheet.information + pair(a, b) * TILE
                if (bottom - top) * (right - left) >= BLOCKED * (1 + (r == s)) and right - left > 2:
                    lanes.products(
                        x + top, bottom - top, x + left, right - left, weight, n,
                        out + top * size + left, size,
                    )
                    continue
                across = r == s or bottom - top < right - left  # the shorter run takes the weight
                for j in range(top if across else left, bottom if across else right):
                    product = weight
                    if self.terms[j, SOURCE] >= 0:
                        lanes.multiply(weight, x[j], scaled, n)
                        product = scaled
                    if across:
                        k = min(right, j + 1) - left
                        lanes.dots(product, x + left, k, n, out + j * size + left, 1)
                    else:
                        lanes.dots(product, x + top, bottom - top, n, out + top * size + j, size)

    cdef void add_categories(self, const Sheet* sheet, double* sums) noexcept nogil:
        # The same for the terms with codes, whose every sum is a scatter.
        cdef double scaled[TILE]
        cdef double* out
        cdef const double* x
        cdef const int32_t* code
        cdef const int32_t* other
        cdef Py_ssize_t i, j, k, n = sheet.count, size = self.size
        cdef int a, b, ready
        for j in range(self.runs[self.runs.shape[0] - 1], self.terms.shape[0]):
            a = <int>self.terms[j, COORDINATE]
            code = codes_of(sheet, self.terms[j, CODE])
            ready = -1
            if not sheet.scored[a]:
                continue
            x, out = sheet.columns[j], sums + 1 + self.first[j]
            for i in range(n):
                out[code[i]] += sheet.score[a * TILE + i] * x[i]
            for k in range(j + 1):
                b = <int>self.terms[k, COORDINATE]
                if not (sheet.curved and sheet.linked[pair(a, b)]):
                    continue
                if b != ready:
                    ready, x = b, sheet.information + pair(a, b) * TILE
                    current_lanes().multiply(x, sheet.columns[j], scaled, n)
                x, other = sheet.columns[k], codes_of(sheet, self.terms[k, CODE])
                out = sums + 1 + size + self.first[j] * size + self.first[k]
                if other == NULL:
                    for i in range(n):
                        out[code[i] * size] += scaled[i] * x[i]
                else:
                    for i in range(n):
                        out[code[i] * size + other[i]] += scaled[i] * x[i]

    cdef void write_scores(
        self, const Sheet* sheet, Py_ssize_t row, double* out, Py_ssize_t stride
    ) noexcept nogil:
        cdef const int32_t* code
        cdef const double* score
        cdef double* target
        cdef Py_ssize_t i, j, n = sheet.count
        memcpy(out + row, sheet.value, n * sizeof(double))
        for j in range(self.terms.shape[0]):
            target, code = out + (1 + self.first[j]) * stride + row, self.code(j, row)
            score = sheet.score + self.terms[j, COORDINATE] * TILE
            if code == NULL:
                current_lanes().multiply(score, sheet.columns[j], target, n)
                continue
            for i in range(self.terms[j, SIZE]):
                memset(target + i * stride, 0, n * sizeof(double))
            for i in range(n):
                target[code[i] * stride + i] = score[i] * sheet.columns[j][i]

    cdef int run(
        self, Py_ssize_t start, Py_ssize_t stop, const double[::1] theta, double* out,
        Py_ssize_t stride, bint curved,
    ) except -1:
        # Adds sums into out or, given the stride of its rows, writes each row's scores there.
        cdef Sheet sheet
        cdef const double* slopes = &theta[0] if theta.shape[0] else NULL
        self.check(start, stop, theta.shape[0])
        cdef char* memory = <char*>malloc(self.memory + 64 + self.terms.shape[0] * sizeof(void*))
        if memory == NULL:
            raise MemoryError
        sheet.curved, sheet.work = curved, memory + 64 - <size_t>memory % 64
        sheet.columns = <const double**>(memory + 64 + self.memory)
        with nogil:
            self.open(&sheet, slopes)
            while start < stop:
                self.next_tile(&sheet, start, stop)
                self.point_at(&sheet, start)
                self.load(&sheet, slopes)
                self.row_terms(&sheet, start)
                if stride:
                    self.write_scores(&sheet, start, out, stride)
                else:
                    self.add_numbers(&sheet, out)
                    self.add_categories(&sheet, out)
                start += sheet.count
        free(memory)
        return 0

    def accumulate(
        self, Py_ssize_t start, Py_ssize_t stop, const double[::1] theta, double[::1] sums
    ):
        """Add a row range's value, score and flattened information into sums.

        Only the information's lower triangle is right. If sums has no room for it, it is left out.
        """
        cdef bint curved = sums.shape[0] != 1 + self.size
        if curved and sums.shape[0] != 1 + self.size * (1 + self.size):
            raise ValueError("sums has the wrong length")
        self.run(start, stop, theta, &sums[0], 0, curved)

    def row_scores(
        self, Py_ssize_t start, Py_ssize_t stop, const double[::1] theta, double[:, ::1] out
    ):
        """Write each row's weighted log-likelihood, and then its score, into a column of out."""
        if out.shape[0] != 1 + self.size or out.shape[1] < stop:
            raise ValueError("out has the wrong shape")
        if stop:
            self.run(start, stop, theta, &out[0, 0], out.shape[1], False)


cdef class Given(Likelihood):
    """A likelihood whose row terms were worked out beforehand.

    The rows of `given` are the value, each coordinate's score, and each pair's information. With
    one column, every row of the data has the same.
    """

    def __init__(
        self,
        const double[:, ::1] columns,
        const int32_t[:, ::1] codes,
        const Py_ssize_t[:, ::1] terms,
        Py_ssize_t coordinates,
        const double[:, ::1] given,
    ):
        Likelihood.__init__(self, columns, codes, terms, coordinates)
        if given.shape[0] != pair(<int>coordinates + 1, 0) or (
            given.shape[1] != 1 and given.shape[1] != columns.shape[1]
        ):
            raise ValueError("given has the wrong shape")
        used = np.any(given, axis=1).astype(np.uint8)
        used[: 1 + coordinates] = 1
        self.given, self.used, self.varying = given, used, 0
        self.memory = given.shape[0] * TILE * sizeof(double)

    cdef void open(self, Sheet* sheet, const double* theta) noexcept nogil:
        cdef Py_ssize_t i, coordinates = 0
        while pair(<int>coordinates + 1, 0) < self.given.shape[0]:
            coordinates += 1
        sheet.at = sheet.value = <double*>sheet.work
        sheet.score = sheet.value + TILE
        sheet.information = sheet.score + coordinates * TILE
        sheet.scored, sheet.linked = &self.used[0] + 1, &self.used[0] + 1 + coordinates
        if self.given.shape[1] == 1:
            for i in range(self.given.shape[0] * TILE):
                sheet.value[i] = self.given[i // TILE, 0]

    cdef void next_tile(self, Sheet* sheet, Py_ssize_t row, Py_ssize_t stop) noexcept nogil:
        sheet.count = min(<Py_ssize_t>TILE, stop - row)

    cdef void row_terms(self, Sheet* sheet, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t j
        if self.given.shape[1] > 1:
            for j in range(self.given.shape[0]):
                memcpy(sheet.value + j * TILE, &self.given[j, row], sheet.count * sizeof(double))
