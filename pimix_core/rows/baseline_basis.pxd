cimport cython


@cython.final
cdef class Basis:
    cdef const double[::1] starts
    cdef const double[::1] opens
    cdef const double[:, :, ::1] polynomials
    cdef const double[::1] totals
    cdef readonly Py_ssize_t size

    cdef Py_ssize_t span_of(self, double time) noexcept nogil
    cdef void write_rises(
        self, const double* begin, const double* end, Py_ssize_t count, double* out,
        Py_ssize_t stride,
    ) noexcept nogil
    cdef void write_slopes(
        self, const double* time, Py_ssize_t count, double* out, Py_ssize_t stride
    ) noexcept nogil
