"""Cubic B-splines scaled to unit area, and their integrals, which rise from 0 to 1."""


cdef void spline_basis_at(
    const double* knots, Py_ssize_t count, double t, bint integrated, double* out, Py_ssize_t stride
) noexcept nogil:
    # Writes the count + 2 functions at t. They are 0 before the first knot. Past the last, the
    # B-splines keep their final values, so the integrals go on in straight lines.
    cdef double value[5]
    cdef double below[5]
    cdef double above[5]
    cdef double carried, share, total = 0.0, beyond = max(t - knots[count - 1], 0.0)
    cdef Py_ssize_t span = 0, j, degree
    t = min(max(t, knots[0]), knots[count - 1])
    for j in range(1, count - 1):
        span += knots[j] <= t
    value[0] = 1.0
    for degree in range(1, 5):  # the Cox-de Boor recurrence, with the end knots repeated
        below[degree] = t - knots[max(span + 1 - degree, 0)]
        above[degree] = knots[min(span + degree, count - 1)] - t
        carried = 0.0
        for j in range(degree):
            share = value[j] / (above[j + 1] + below[degree - j])
            if degree == 4 and not integrated:
                value[j] = 4.0 * share
            else:
                value[j] = carried + above[j + 1] * share
                carried = below[degree - j] * share
        value[degree] = carried
    for j in range(count + 2):
        out[j * stride] = 1.0 if integrated and j < span else 0.0
    for j in range(3, -1, -1):  # an integral is the sum of the quartic B-splines after it
        total += value[j + 1]
        out[(span + j) * stride] = total if integrated else value[j]
    if integrated:
        out[(count + 1) * stride] += 4.0 * beyond / (knots[count - 1] - knots[count - 2])


def spline_basis(
    const double[::1] knots, const double[::1] times, bint integrated, double[:, :] out
):
    """Write the basis at each time into a column of out. The knots must increase."""
    cdef Py_ssize_t i, count = knots.shape[0], stride = out.strides[0] // <Py_ssize_t>sizeof(double)
    if count < 2 or out.shape[0] != count + 2 or out.shape[1] != times.shape[0]:
        raise ValueError("expected two knots or more, and a row of out for each function")
    with nogil:
        for i in range(times.shape[0]):
            spline_basis_at(&knots[0], count, times[i], integrated, &out[0, i], stride)
