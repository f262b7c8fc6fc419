cdef void spline_basis_at(
    const double* knots, Py_ssize_t count, double t, bint integrated, double* out, Py_ssize_t stride
) noexcept nogil
