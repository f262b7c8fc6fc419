from libc.stdint cimport int32_t

from pimix_core.histories.paths cimport Row
from pimix_core.likelihood.design cimport Sheet
from pimix_core.likelihood.mixture cimport Mixture
from pimix_core.rows.baseline_basis cimport Basis


cdef class Move(Mixture):
    cdef const double[:, ::1] values
    cdef const int32_t[:, ::1] spell_codes
    cdef const Py_ssize_t[::1] changing
    cdef const double[:, :, ::1] by_period
    cdef Py_ssize_t leading
    cdef Py_ssize_t code_rows
    cdef bint is_odds
    cdef int kinds[2]

    cdef int take_odds(self) except -1
    cdef Sheet* new_sheet(self, const double* theta) except NULL nogil
    cdef void evaluate(
        self, Sheet* sheet, const double* theta, const Row* rows, Py_ssize_t count, bint are_events
    ) noexcept nogil
    cdef void write_times(
        self, double* table, const Row* rows, Py_ssize_t count, bint are_events
    ) noexcept nogil


cdef class BasisMove(Move):
    cdef Basis basis
