from libc.stdint cimport int32_t, uint8_t

from pimix_core.simd.tiles cimport Lanes


# The columns of the table of terms.
cdef enum:
    COORDINATE = 0
    SOURCE = 1  # its row of `columns`, or -1 for ones
    CODE = 2    # its row of `codes`, or -1 if it is a single parameter
    SIZE = 3

# One tile of rows, as a model and its design hand it to each other. An array has TILE elements
# for each coordinate, or for each pair of them in a lower triangle stored by rows.
cdef struct Sheet:
    Py_ssize_t count
    double* at
    double* value
    double* score
    double* information
    const uint8_t* scored  # the coordinates whose score may not be 0 in this tile
    const uint8_t* linked  # the same for the pairs' information
    bint curved  # whether the information is wanted
    const double* table  # the tile's part of the first column; the others follow at `stride`
    const int32_t* codes  # the same for the codes
    Py_ssize_t stride
    const double** columns  # each term's, in this tile
    void* work  # the model's working memory


cdef class Likelihood:
    cdef const double[:, ::1] columns
    cdef const int32_t[:, ::1] codes
    cdef const Py_ssize_t[:, ::1] terms
    cdef Py_ssize_t[::1] first
    cdef Py_ssize_t[::1] runs
    cdef readonly Py_ssize_t size
    cdef Py_ssize_t varying
    cdef bint has_codes
    cdef size_t memory

    # What a model supplies
    cdef void open(self, Sheet* sheet, const double* theta) noexcept nogil
    cdef void next_tile(self, Sheet* sheet, Py_ssize_t row, Py_ssize_t stop) noexcept nogil
    cdef void row_terms(self, Sheet* sheet, Py_ssize_t row) noexcept nogil

    cdef int check(self, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t size) except -1
    cdef const double* column(self, Py_ssize_t term, Py_ssize_t row) noexcept nogil
    cdef const int32_t* code(self, Py_ssize_t term, Py_ssize_t row) noexcept nogil
    cdef void point_at(self, Sheet* sheet, Py_ssize_t row) noexcept nogil
    cdef void load(self, Sheet* sheet, const double* theta) noexcept nogil
    cdef void add_numbers(self, const Sheet* sheet, double* sums) noexcept nogil
    cdef void add_categories(self, const Sheet* sheet, double* sums) noexcept nogil
    cdef void write_scores(
        self, const Sheet* sheet, Py_ssize_t row, double* out, Py_ssize_t stride
    ) noexcept nogil
    cdef int run(
        self, Py_ssize_t start, Py_ssize_t stop, const double[::1] theta, double* out,
        Py_ssize_t stride, bint curved,
    ) except -1


cdef class Given(Likelihood):
    cdef const double[:, ::1] given
    cdef const uint8_t[::1] used


cdef inline const int32_t* codes_of(const Sheet* sheet, Py_ssize_t code) noexcept nogil:
    # A term's codes in a tile, given their row of the codes, or NULL if it has none.
    if code < 0:
        return NULL
    return sheet.codes + code * sheet.stride
