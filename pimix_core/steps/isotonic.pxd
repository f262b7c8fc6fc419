cdef void pool_adjacent_violators(
    double* y, double* weight, Py_ssize_t* starts, Py_ssize_t n
) noexcept nogil
