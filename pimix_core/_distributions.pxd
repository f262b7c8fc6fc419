# Cumulative hazard and log density of each standardised law, over a tile.

from libc.math cimport fabs

from pimix_core._loggamma cimport log_gamma_density, log_gamma_hazard
from pimix_core._tiles cimport EXTREME_VALUE, GAMMA, LOGISTIC, NORMAL, Law, Standard
from pimix_core._vecmath cimport clamp, log1p_unit, scaled_normal_tail, softplus, vexp, vlog


cdef inline double capped_exp(double z) noexcept nogil:
    # Survival is 0 long before the cap, and squares of the result stay finite.
    return vexp(clamp(z, -1000.0, 300.0))


cdef inline void normal_hazard(Standard* f, Py_ssize_t count) noexcept nogil:
    # Above the median, the Gaussian factor cancels or joins the log, so nothing underflows.
    cdef Py_ssize_t i
    cdef double z, scaled, bell, tail, survival, hazard, by_log
    for i in range(count):
        z = f.at[i]
        scaled = scaled_normal_tail(fabs(z))
        bell = vexp(-0.5 * z * z)
        tail = scaled * bell
        survival = scaled if z > 0.0 else 1.0 - tail
        hazard = 0.3989422804014327 * (1.0 if z > 0.0 else bell) / survival
        by_log = (0.5 * z * z if z > 0.0 else 0.0) - vlog(survival)
        f.value[i] = -log1p_unit(-tail) if z < -1.0 else by_log
        f.z[i] = hazard
        f.zz[i] = hazard * (hazard - z)


cdef inline void gamma_laws(
    const Law* law, Standard* f, Py_ssize_t count, bint density
) noexcept nogil:
    # The gamma law with log index s is the log-gamma law at q = exp(-s / 2), w = (z - s) / q.
    cdef double d[6]
    cdef double q = law.skew, w, w_s, q_s = -0.5 * law.skew
    cdef Py_ssize_t i
    for i in range(count):
        w = (f.at[i] - law.log_index) / q if law.code == GAMMA else f.at[i]
        if density:
            log_gamma_density(law, w, d)
        else:
            log_gamma_hazard(law, w, d)
        if law.code == GAMMA:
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
                d[0] -= 0.5 * law.log_index
                d[3] -= 0.5
        f.value[i] = d[0]
        f.z[i] = d[1]
        f.zz[i] = d[2]
        f.s[i] = d[3]
        f.zs[i] = d[4]
        f.ss[i] = d[5]


cdef inline void cumulative_hazard(const Law* law, Standard* f, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    cdef double rising, falling
    if law.code == EXTREME_VALUE:
        for i in range(count):
            rising = capped_exp(f.at[i])
            f.value[i] = rising
            f.z[i] = rising
            f.zz[i] = rising
    elif law.code == LOGISTIC:
        for i in range(count):
            f.value[i] = softplus(f.at[i], &rising, &falling)
            f.z[i] = rising
            f.zz[i] = rising * falling
    elif law.code == NORMAL:
        normal_hazard(f, count)
    else:
        gamma_laws(law, f, count, False)


cdef inline void minus_log_density(const Law* law, Standard* f, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    cdef double rising, falling
    if law.code == EXTREME_VALUE:
        for i in range(count):
            rising = capped_exp(f.at[i])
            f.value[i] = rising - f.at[i] if f.at[i] < 300.0 else rising
            f.z[i] = rising - 1.0
            f.zz[i] = rising
    elif law.code == LOGISTIC:
        for i in range(count):
            f.value[i] = 2.0 * softplus(f.at[i], &rising, &falling) - f.at[i]
            f.z[i] = rising - falling
            f.zz[i] = 2.0 * rising * falling
    elif law.code == NORMAL:
        for i in range(count):
            f.value[i] = 0.5 * f.at[i] * f.at[i] + 0.9189385332046727
            f.z[i] = f.at[i]
            f.zz[i] = 1.0
    else:
        gamma_laws(law, f, count, True)
