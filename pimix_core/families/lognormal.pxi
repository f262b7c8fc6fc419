# The normal law.


cdef void lognormal_hazard(const Law* law, Standard* f, Py_ssize_t count) noexcept nogil:
    # Above the median, the Gaussian factor cancels or joins the log, so nothing underflows.
    cdef Py_ssize_t i
    cdef double z, scaled, bell, tail, survival, hazard
    cdef double[TILE] rest
    for i in range(count):
        f.z[i] = scaled_normal_tail(fabs(f.at[i]))
    for i in range(count):
        f.zz[i] = vexp(-0.5 * f.at[i] * f.at[i])
    for i in range(count):
        z, scaled, bell = f.at[i], f.z[i], f.zz[i]
        tail = scaled * bell
        survival = scaled if z > 0.0 else 1.0 - tail
        hazard = 0.3989422804014327 * (1.0 if z > 0.0 else bell) / survival
        # With this correction, log(1 - tail) keeps its digits however small the tail.
        f.value[i] = 0.5 * z * z if z > 0.0 else tail - (1.0 - survival)
        rest[i] = survival
        f.z[i] = hazard
        f.zz[i] = hazard * (hazard - z)
    for i in range(count):
        f.value[i] -= vlog(rest[i])


cdef void lognormal_density(const Law* law, Standard* f, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        f.value[i] = 0.5 * f.at[i] * f.at[i] + 0.9189385332046727
        f.z[i] = f.at[i]
        f.zz[i] = 1.0


declare("lognormal", lognormal_hazard, lognormal_density, NULL, {"scale": "log"}, False)
