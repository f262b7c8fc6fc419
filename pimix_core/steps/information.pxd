from libc.stdint cimport int32_t


cdef class Edges:
    cdef const int32_t[::1] low
    cdef const int32_t[::1] high
    cdef const double[::1] weight
    cdef Py_ssize_t size

    cdef void multiply(self, const double* x, double* out) noexcept nogil


cdef class Envelope:
    cdef Py_ssize_t[::1] first
    cdef Py_ssize_t[::1] offset
    cdef double[::1] entries
    cdef Py_ssize_t size
    cdef Py_ssize_t stored
    cdef double work

    cdef int fill(self, Edges edges, const double[::1] diagonal) except -1
    cdef void multiply(self, const double* x, double* out) noexcept nogil
    cdef void factorise(self) noexcept nogil
    cdef void substitute(self, const double* x, double* out) noexcept nogil


cdef class Chain:
    cdef readonly Py_ssize_t size
    cdef Edges edges
    cdef Envelope dense
    cdef bint is_dense
    cdef const int32_t[::1] node
    cdef bint is_restricted
    cdef Edges near
    cdef double[::1] far
    cdef Envelope factor

    cdef int prepare(self) except -1
    cdef void multiply(self, const double* x, double* out, double* scratch) noexcept nogil
    cdef void conjugate_gradients(
        self, double* work, double* scratch, double tolerance
    ) noexcept nogil
