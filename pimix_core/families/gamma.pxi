# The log of a gamma variate whose log shape is s. It is Prentice's law at q = exp(-s / 2) and
# w = (z - s) / q.

from libc.math cimport exp


cdef void gamma_prepare(Law* law) noexcept nogil:
    prepare_log_gamma(law, exp(-0.5 * law.shape), legendre)


cdef inline void from_prentice(
    const Law* law, Standard* f, Py_ssize_t count, bint density
) noexcept nogil:
    cdef double d[6]
    cdef double q = law.skew, w, w_s, q_s = -0.5 * law.skew
    cdef Py_ssize_t i
    for i in range(count):
        w = (f.at[i] - law.shape) / q
        if density:
            log_gamma_density(law, w, d)
        else:
            log_gamma_hazard(law, w, d)
        w_s = 0.5 * w - 1.0 / q
        d[5] = (
            d[2] * w_s * w_s + 2.0 * d[4] * w_s * q_s + d[5] * q_s * q_s
            + d[1] * (0.25 * w - 1.0 / q) + 0.25 * d[3] * q
        )
        d[4] = (d[2] * w_s + d[4] * q_s + 0.5 * d[1]) / q
        d[3] = d[1] * w_s + d[3] * q_s
        d[2] /= q * q
        d[1] /= q
        if density:
            d[0] -= 0.5 * law.shape
            d[3] -= 0.5
        store(f, i, d)


cdef void gamma_hazard(const Law* law, Standard* f, Py_ssize_t count) noexcept nogil:
    from_prentice(law, f, count, False)


cdef void gamma_density(const Law* law, Standard* f, Py_ssize_t count) noexcept nogil:
    from_prentice(law, f, count, True)


declare("gamma", gamma_hazard, gamma_density, gamma_prepare, {"shape": "log"}, False)
