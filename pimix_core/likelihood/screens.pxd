cimport cython
from libc.stdint cimport int32_t


# A quantity, and its derivatives in the sensitivity (a) and the specificity (b).
cdef enum:
    VALUE = 0
    BY_A = 1
    BY_B = 2
    BY_AA = 3
    BY_AB = 4
    BY_BB = 5
    ORDERS = 6


@cython.final
cdef class Accuracy:
    cdef double[:, ::1] missed
    cdef double[:, ::1] cleared
    cdef Py_ssize_t most

    cdef inline double chance(self, int order, Py_ssize_t cleared, Py_ssize_t missed) noexcept nogil


cdef class ScreenedMasses:
    cdef const Py_ssize_t[::1] starts
    cdef const int32_t[::1] index
    cdef const double[::1] weight
    cdef Py_ssize_t candidates
    cdef Py_ssize_t longest

    cdef int check(self, Accuracy accuracy, const double[:, ::1] chances) except -1
