from libc.stdint cimport int32_t


cdef class Chain:
    cdef readonly Py_ssize_t size
    cdef const int32_t[::1] low
    cdef const int32_t[::1] high
    cdef const double[::1] weight
    cdef double[::1] degree
    cdef double[::1] factor
    cdef Py_ssize_t[::1] first
    cdef Py_ssize_t[::1] offset
    cdef bint factored

    cdef int factorise(self) except -1
    cdef void multiply(self, const double* x, double* out) noexcept nogil
    cdef void precondition(self, const double* x, double* out) noexcept nogil
    cdef void conjugate_gradients(self, double* work, double tolerance) noexcept nogil
