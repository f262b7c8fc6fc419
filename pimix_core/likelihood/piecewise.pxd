from libc.stdint cimport int32_t


cdef class Exposure:
    cdef const double[:, ::1] columns
    cdef const double[::1] weight
    cdef const double[:, ::1] time
    cdef const int32_t[:, ::1] interval
    cdef const double[::1] breaks
