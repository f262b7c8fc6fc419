# The log of a gamma variate whose log shape is s. It is Prentice's law at q = exp(-s / 2) and
# w = (z - s) / q.

from libc.math cimport exp


cdef void gamma_prepare(Law* law) noexcept nogil:
    prepare_log_gamma(law, exp(-0.5 * law.shape), legendre)


cdef inline void from_prentice(
    const Law* law, Standard* f, Py_ssize_t count, bint density
) noexcept nogil:
    cdef double[TILE] w
    cdef double q = law.skew, shape = law.shape, w_s, q_s = -0.5 * law.skew, inverse = 1.0 / q
    cdef double stretch = 0.5 * density
    cdef Py_ssize_t i
    for i in range(count):
        w[i] = (f.at[i] - shape) * inverse
    if density:
        log_gamma_density(law, w, f, count)
    else:
        log_gamma_hazard(law, w, f, count)
    for i in range(count):
        w_s = 0.5 * w[i] - inverse
        f.ss[i] = (
            f.zz[i] * w_s * w_s + 2.0 * f.zs[i] * w_s * q_s + f.ss[i] * q_s * q_s
            + f.z[i] * (0.25 * w[i] - inverse) + 0.25 * f.s[i] * q
        )
        f.zs[i] = (f.zz[i] * w_s + f.zs[i] * q_s + 0.5 * f.z[i]) * inverse
        f.s[i] = f.z[i] * w_s + f.s[i] * q_s - stretch
        f.zz[i] *= inverse * inverse
        f.z[i] *= inverse
        f.value[i] -= stretch * shape


cdef void gamma_hazard(const Law* law, Standard* f, Py_ssize_t count) noexcept nogil:
    from_prentice(law, f, count, False)


cdef void gamma_density(const Law* law, Standard* f, Py_ssize_t count) noexcept nogil:
    from_prentice(law, f, count, True)


declare("gamma", gamma_hazard, gamma_density, gamma_prepare, {"shape": "log"}, False)
