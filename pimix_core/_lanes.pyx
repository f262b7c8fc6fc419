"""The vectorised loops. The build compiles this file once for each instruction set."""

from cpython.pycapsule cimport PyCapsule_New

from pimix_core._distributions cimport cumulative_hazard
from pimix_core._row_terms cimport row_terms
from pimix_core._tiles cimport Lanes
from pimix_core._vecmath cimport vexp, vlog


cdef void exp_loop(const double* x, double* out, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = vexp(x[i])


cdef void log_loop(const double* x, double* out, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = vlog(x[i])


cdef void add_multiple(double a, const double* x, double* out, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] += a * x[i]


cdef void multiply(const double* x, const double* y, double* out, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = x[i] * y[i]


cdef double dot(const double* x, const double* y, Py_ssize_t count) noexcept nogil:
    # Sixteen running sums: the order of addition is the same at every vector width.
    cdef double sums[16]
    cdef double rest = 0.0
    cdef Py_ssize_t j
    for j in range(16):
        sums[j] = 0.0
    while count >= 16:
        for j in range(16):
            sums[j] += x[j] * y[j]
        x += 16
        y += 16
        count -= 16
    for j in range(count):
        rest += x[j] * y[j]
    for j in range(8):
        sums[j] += sums[j + 8]
    for j in range(4):
        sums[j] += sums[j + 4]
    return (sums[0] + sums[2]) + (sums[1] + sums[3]) + rest


cdef Lanes lanes
lanes.exp = exp_loop
lanes.log = log_loop
lanes.add_multiple = add_multiple
lanes.multiply = multiply
lanes.dot = dot
lanes.hazard = cumulative_hazard
lanes.row_terms = row_terms

table = PyCapsule_New(&lanes, b"pimix_core.Lanes", NULL)
