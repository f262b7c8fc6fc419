from libc.stdint cimport int32_t, uint8_t

from pimix_core.likelihood.design cimport Likelihood, Sheet
from pimix_core.simd.tiles cimport COORDINATES, KINDS, Law


cdef void prepare_law(Law* law, int family, double log_scale, double shape) noexcept nogil


cdef class Mixture(Likelihood):
    cdef const double[::1] weight
    cdef Py_ssize_t bounds[KINDS + 1]
    cdef uint8_t scored[KINDS][COORDINATES]
    cdef uint8_t linked[KINDS][10]
    cdef int family
    cdef bint weighted
    cdef bint has_prevalence
    cdef bint has_entry
    cdef bint scaled
