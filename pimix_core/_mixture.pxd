from pimix_core._tiles cimport KINDS, Lanes, Law, Tile


cdef void prepare_law(Law* law, int code, double log_scale, double shape) noexcept nogil


cdef class Mixture:
    cdef const double[:, ::1] columns
    cdef const double[::1] weight
    cdef const Py_ssize_t[::1] coordinate
    cdef const Py_ssize_t[::1] source
    cdef Py_ssize_t bounds[KINDS + 1]
    cdef Py_ssize_t size
    cdef int code
    cdef int dimension
    cdef bint weighted
    cdef bint has_prevalence
    cdef bint has_entry

    cdef int check(self, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t size) except -1
    cdef void set_law(self, Law* law, const double* theta) noexcept nogil
    cdef const double* column(self, Py_ssize_t parameter, Py_ssize_t row) noexcept nogil
    cdef void load(
        self, const Lanes* lanes, Tile* t, const double* theta, Py_ssize_t row, Py_ssize_t stop
    ) noexcept nogil
    cdef void contract(
        self, const Lanes* lanes, const Tile* t, Py_ssize_t row, double* sums
    ) noexcept nogil
