from libc.stdint cimport int32_t


cdef class Linearisation:
    cdef const int32_t[:, ::1] index
    cdef const double[:, ::1] piece
    cdef const double[:, ::1] terms
    cdef const int32_t[::1] offset
    cdef const double[::1] score
    cdef const double[:, :, ::1] information
    cdef const double[::1] curvature
    cdef const double[:, :, ::1] jacobian
    cdef Py_ssize_t jumps
    cdef Py_ssize_t slopes

    cdef void spread(
        self, const double* level, const double* shift, double* predictor, double* out
    ) noexcept nogil
