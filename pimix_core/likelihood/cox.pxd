from libc.stdint cimport int32_t

from pimix_core.likelihood.design cimport Sheet
from pimix_core.likelihood.mixture cimport Mixture
from pimix_core.steps.passes cimport Level


# The rows of the array in which a pass leaves each row's weighted derivatives. "Window" is the
# baseline hazard inside the interval, and "survived" that before it.
cdef enum:
    SLOPE = 0          # score for the window
    CURVATURE = 1      # information for the window
    EXPOSURE = 2       # minus the score for the survived hazard
    BY_PREDICTOR = 3   # information between the window and the incidence predictor
    BY_LOG_ODDS = 4    # information between the window and the log odds of prevalence
    ROW_TERMS = 5


cdef class StepBaseline:
    cdef const int32_t[::1] node
    cdef const double[:, ::1] levels
    cdef const Level* level


cdef class StepMixture(Mixture):
    cdef const int32_t[::1] entry
    cdef const int32_t[::1] low
    cdef const int32_t[::1] high
    cdef Py_ssize_t candidates
    cdef bint delayed
    cdef StepBaseline baseline
    cdef double[:, ::1] derivatives

    cdef int check_terms(self, const double[:, ::1] terms) except -1
    cdef const int32_t* survived(self, int kind) noexcept nogil
