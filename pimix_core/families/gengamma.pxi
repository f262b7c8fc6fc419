# Prentice's log-gamma law. A shape of 1 is the extreme value law, and 0 the normal.

from numpy.polynomial.legendre import leggauss

from pimix_core.likelihood.log_gamma cimport (
    log_gamma_density,
    log_gamma_hazard,
    prepare_log_gamma,
)
from pimix_core.simd.tiles cimport NODES

cdef double[2 * NODES] legendre = list(
    [*(leggauss(NODES)[0] + 1.0) / 2.0, *leggauss(NODES)[1] / 2.0]
)


cdef void gengamma_prepare(Law* law) noexcept nogil:
    prepare_log_gamma(law, law.shape, legendre)


cdef void gengamma_hazard(const Law* law, Standard* f, Py_ssize_t count) noexcept nogil:
    log_gamma_hazard(law, f.at, f, count)


cdef void gengamma_density(const Law* law, Standard* f, Py_ssize_t count) noexcept nogil:
    log_gamma_density(law, f.at, f, count)


declare(
    "gengamma",
    gengamma_hazard,
    gengamma_density,
    gengamma_prepare,
    {"scale": "log", "shape": "identity"},
    False,
)
