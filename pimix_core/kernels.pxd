# The public C interface of pimix. None of these needs the GIL, and none checks its arguments.

cdef enum:
    WEIBULL = 0
    LOGLOGISTIC = 1
    LOGNORMAL = 2
    GAMMA = 3
    GENGAMMA = 4


# Replaces y by its weighted isotonic fit. Overwrites weight, and the n elements of scratch.
cdef void isotonic(double* y, double* weight, Py_ssize_t* scratch, Py_ssize_t n) noexcept nogil

# For rows that cover the masses low[i] to high[i] - 1, replaces the masses by one EM step, and
# returns the log-likelihood before it. scratch has 2 * (size + 1) elements.
cdef double em_step(
    const Py_ssize_t* low, const Py_ssize_t* high, const double* weight, Py_ssize_t rows,
    double* masses, Py_ssize_t size, double* scratch,
) noexcept nogil

# Returns one row's prevalence-incidence log-likelihood, or NaN if the row is impossible. `at` holds
# the log odds of prevalence, the incidence predictor, the log scale and the shape (its log for the
# gamma). Writes the 4 derivatives, and the 16 elements of minus the Hessian.
cdef double mixture_row(
    int family, double prevalent, double left, double right, const double* at, double* score,
    double* information,
) noexcept nogil

# Returns log E(u^count exp(-u exposure) (1 - exp(-u window))) for log u ~ N(0, deviation^2), with
# no last factor where window is 0. Writes the posterior means of u and of u / (1 - exp(-u window)),
# which times a jump are its Poissonised expectations outside and inside the window.
cdef double frailty_integral(
    double count, double exposure, double window, double deviation, double* means
) noexcept nogil
