# The logistic law, whose cumulative hazard is log(1 + exp(z)).


cdef void loglogistic_hazard(const Law* law, Standard* f, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    cdef double rising, falling
    shrunk(f.at, f.value, count)
    for i in range(count):
        f.value[i] = softplus_from(f.at[i], f.value[i], &rising, &falling)
        f.z[i] = rising
        f.zz[i] = rising * falling


cdef void loglogistic_density(const Law* law, Standard* f, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    cdef double rising, falling
    shrunk(f.at, f.value, count)
    for i in range(count):
        f.value[i] = 2.0 * softplus_from(f.at[i], f.value[i], &rising, &falling) - f.at[i]
        f.z[i] = rising - falling
        f.zz[i] = 2.0 * rising * falling


declare("loglogistic", loglogistic_hazard, loglogistic_density, NULL, {"scale": "log"}, False)
