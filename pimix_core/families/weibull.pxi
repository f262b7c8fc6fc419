# The extreme value law, whose cumulative hazard is exp(z).


cdef void weibull_hazard(const Law* law, Standard* f, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    cdef double hazard
    for i in range(count):
        hazard = capped_exp(f.at[i])
        f.value[i] = hazard
        f.z[i] = hazard
        f.zz[i] = hazard


cdef void weibull_density(const Law* law, Standard* f, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    cdef double hazard
    for i in range(count):
        hazard = capped_exp(f.at[i])
        f.value[i] = hazard - f.at[i] if f.at[i] < 300.0 else hazard
        f.z[i] = hazard - 1.0
        f.zz[i] = hazard


declare("weibull", weibull_hazard, weibull_density, NULL, {"scale": "log"}, True)
