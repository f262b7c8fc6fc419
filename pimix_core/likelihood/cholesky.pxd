cdef bint cholesky_solve(double* a, double* x, Py_ssize_t n) noexcept nogil
