# The normal law.


cdef void lognormal_hazard(const Law* law, Standard* f, Py_ssize_t count) noexcept nogil:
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


cdef void lognormal_density(const Law* law, Standard* f, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        f.value[i] = 0.5 * f.at[i] * f.at[i] + 0.9189385332046727
        f.z[i] = f.at[i]
        f.zz[i] = 1.0


declare("lognormal", lognormal_hazard, lognormal_density, NULL, {"scale": "log"}, False)
