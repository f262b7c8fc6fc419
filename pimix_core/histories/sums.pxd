from pimix_core.histories.lists cimport List
from pimix_core.histories.paths cimport Batch, Observations, Path, Person, Row
from pimix_core.likelihood.design cimport Sheet


cdef class PathLikelihood:
    cdef Observations histories
    cdef tuple moves
    cdef const double[::1] weight
    cdef bint is_weighted
    cdef bint has_test
    cdef Py_ssize_t[::1] first
    cdef readonly Py_ssize_t size


cdef class Pass:
    cdef PathLikelihood likelihood
    cdef const double[::1] theta
    cdef double[::1] powers
    cdef Batch batch
    cdef int lists
    cdef void** moves
    cdef List* sheets
    cdef List gradients
    cdef Py_ssize_t stride

    cdef int run(self, Py_ssize_t start, Py_ssize_t stop) except -1
    cdef int evaluate_rows(self) except -1 nogil
    cdef void weigh_rows(self) noexcept nogil
    cdef int find_gradients(self) except -1 nogil
    cdef int collect(self) except -1 nogil


cdef class Totals(Pass):
    cdef double* sums
    cdef bint curved
    cdef double[:, ::1] of_moves
    cdef double[:, ::1] products
    cdef List outer_weights

    cdef int open(self, double[::1] sums) except -1
    cdef void close(self) noexcept
    cdef int add_totals(self) except -1 nogil
    cdef void add_rows(self, int index) noexcept nogil
    cdef int add_spread_of_paths(self) except -1 nogil


cdef inline Person* people_of(const Batch* batch) noexcept nogil:
    return <Person*>batch.people.items


cdef inline Path* paths_of(const Batch* batch) noexcept nogil:
    return <Path*>batch.paths.items


cdef inline Row* rows_of(const Batch* batch, int index) noexcept nogil:
    return <Row*>batch.rows[index].items


cdef inline Sheet* sheet_of(const List* sheets, Py_ssize_t tile) noexcept nogil:
    return (<Sheet**>sheets.items)[tile]
