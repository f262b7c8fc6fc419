from libc.stdint cimport int32_t


cdef struct Level:
    # A prefix sum with its rounding error, so that a difference of two keeps its precision.
    double sum
    double error


cdef inline double rise(const Level* level, Py_ssize_t low, Py_ssize_t high) noexcept nogil:
    return (level[high].sum - level[low].sum) + (level[high].error - level[low].error)


cdef int check_indices(const int32_t[::1] index, Py_ssize_t length, Py_ssize_t limit) except -1
cdef const Level* as_levels(const double[:, ::1] levels, const int32_t[::1] node) except NULL
