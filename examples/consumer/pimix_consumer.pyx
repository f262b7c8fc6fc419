"""Calls each of pimix's C-level kernels without the GIL, on a case worked out on paper."""

from libc.math cimport INFINITY

from pimix_core.kernels cimport WEIBULL, em_step, frailty_integral, isotonic, mixture_row


def run():
    cdef double[3] y = [1.0, 3.0, 2.0], weight = [1.0, 1.0, 3.0]
    cdef Py_ssize_t[3] starts
    cdef Py_ssize_t[2] low = [0, 0], high = [1, 2]
    cdef double[2] ones = [1.0, 1.0], masses = [0.5, 0.5], means
    cdef double[4] at = [0.0, 0.0, 0.0, 0.0], score
    cdef double[16] scratch
    cdef double censored, integral
    with nogil:
        isotonic(y, weight, starts, 3)
        em_step(low, high, ones, 2, masses, 2, scratch)
        censored = mixture_row(WEIBULL, 0.0, 2.0, INFINITY, at, score, scratch)
        integral = frailty_integral(0.0, 1.5, 0.0, 0.0, means)
    return y, masses, censored, score, integral
