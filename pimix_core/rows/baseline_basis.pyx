"""The rising functions b_j of a baseline cumulative hazard, as polynomials between knots."""

cimport cython
from libc.string cimport memset

cdef enum:
    COEFFICIENTS = 5  # of a quartic


cdef inline double value_at(const double* c, double u) noexcept nogil:
    return c[0] + u * (c[1] + u * (c[2] + u * (c[3] + u * c[4])))


@cython.final
cdef class Basis:
    """Functions of which a few neighbours rise in each span of time.

    Span s begins at starts[s], and holds the times above opens[s]. polynomials[s, k] has the
    coefficients, in the time since that start, of the k-th function that rises there. The first
    of those is function s, or an earlier one if too few follow it. Function j ends at totals[j].
    """

    def __init__(
        self,
        const double[::1] starts,
        const double[::1] opens,
        const double[:, :, ::1] polynomials,
        const double[::1] totals,
    ):
        if not (
            0 < starts.shape[0] == opens.shape[0] == polynomials.shape[0]
            and 0 < polynomials.shape[1] <= totals.shape[0]
            and polynomials.shape[2] == COEFFICIENTS
        ):
            raise ValueError("the shapes do not agree")
        self.starts = starts
        self.opens = opens
        self.polynomials = polynomials
        self.totals = totals
        self.size = totals.shape[0]

    cdef Py_ssize_t span_of(self, double time) noexcept nogil:
        cdef Py_ssize_t span = 0, length = self.opens.shape[0], half
        while length > 1:
            half = length // 2
            span += half * (self.opens[span + half] < time)
            length -= half
        return span

    cdef void write_rises(
        self, const double* begin, const double* end, Py_ssize_t count, double* out,
        Py_ssize_t stride,
    ) noexcept nogil:
        # Writes b_j(end[i]) - b_j(begin[i]) to out[j * stride + i]. A begin of NULL is time 0.
        cdef Py_ssize_t i, j, k, span, first, early, early_first
        cdef Py_ssize_t width = self.polynomials.shape[1]
        cdef double since, before, rise
        for j in range(self.size):
            memset(out + j * stride, 0, count * sizeof(double))
        for i in range(count):
            span = self.span_of(end[i])
            first = min(span, self.size - width)
            since = max(end[i] - self.starts[span], 0.0)
            for k in range(width):
                out[(first + k) * stride + i] = value_at(&self.polynomials[span, k, 0], since)
            if begin == NULL or begin[i] <= self.starts[0]:
                for j in range(first):
                    out[j * stride + i] = self.totals[j]
                continue
            early = self.span_of(begin[i])
            early_first = min(early, self.size - width)
            for j in range(early_first, first):
                out[j * stride + i] = self.totals[j]
            since = begin[i] - self.starts[early]
            for k in range(width):
                before = value_at(&self.polynomials[early, k, 0], since)
                rise = out[(early_first + k) * stride + i] - before
                # Rounding must not give an impossible interval a chance.
                out[(early_first + k) * stride + i] = rise if rise > 2e-15 * before else 0.0

    cdef void write_slopes(
        self, const double* time, Py_ssize_t count, double* out, Py_ssize_t stride
    ) noexcept nogil:
        # Writes the derivatives at each time in the same way.
        cdef Py_ssize_t i, j, k, span, first, width = self.polynomials.shape[1]
        cdef const double* c
        cdef double u, slope
        for j in range(self.size):
            memset(out + j * stride, 0, count * sizeof(double))
        for i in range(count):
            span = self.span_of(time[i])
            first = min(span, self.size - width)
            u = max(time[i] - self.starts[span], 0.0)
            for k in range(width):
                c = &self.polynomials[span, k, 0]
                slope = c[1] + u * (2.0 * c[2] + u * (3.0 * c[3] + u * 4.0 * c[4]))
                out[(first + k) * stride + i] = slope if slope > 2e-15 * c[1] else 0.0

    def rises(self, const double[::1] begin, const double[::1] end, double[:, :] out):
        """Write each function's rise over (begin, end] into a row of out. None begins at 0."""
        cdef Py_ssize_t count = end.shape[0], stride = row_stride(out, self.size, count)
        cdef bint is_late = begin is not None
        if is_late and begin.shape[0] != count:
            raise ValueError("begin and end differ in length")
        if count:
            with nogil:
                self.write_rises(&begin[0] if is_late else NULL, &end[0], count, &out[0, 0], stride)

    def slopes(self, const double[::1] time, double[:, :] out):
        """Write each function's derivative at some times into a row of out."""
        cdef Py_ssize_t count = time.shape[0], stride = row_stride(out, self.size, count)
        if count:
            with nogil:
                self.write_slopes(&time[0], count, &out[0, 0], stride)


cdef Py_ssize_t row_stride(double[:, :] out, Py_ssize_t rows, Py_ssize_t count) except? -1:
    if out.shape[0] != rows or out.shape[1] != count:
        raise ValueError("out has the wrong shape")
    if count > 1 and out.strides[1] != sizeof(double):
        raise ValueError("the rows of out must be contiguous")
    return out.strides[0] // <Py_ssize_t>sizeof(double)
