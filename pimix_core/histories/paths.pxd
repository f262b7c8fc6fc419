cimport cython
from libc.stdint cimport int32_t, uint8_t

from pimix_core.histories.lists cimport List

# A chance of screening results, and its derivatives in the sensitivity (a) and the specificity (b).
cdef enum:
    VALUE = 0
    BY_A = 1
    BY_B = 2
    BY_AA = 3
    BY_AB = 4
    BY_BB = 5
    ORDERS = 6

cdef enum:
    EVERY_PATH = -1  # in place of a row's first path: it is a factor of them all
    ONWARD = 2147483647  # in place of the path after its last: up to the person's last


# One factor of a path's chance: that a move was not made in (begin, end], or its hazard at `end`.
cdef struct Row:
    double begin
    double end
    double weight  # the person's, times the posterior chance of the row's paths
    Py_ssize_t spell
    int32_t period
    int32_t person
    int32_t first  # it is a factor of the paths first to last - 1
    int32_t last


cdef struct Path:
    double log_chance  # of its rows
    double onset
    double results[ORDERS]  # the chance of the doubtful screens, given this path
    double share[3]  # of the likelihood, and the same for its derivative in each accuracy


cdef struct Person:
    Py_ssize_t index
    double weight
    double value  # the log-likelihood, for a weight of 1
    double results[ORDERS]  # the likelihood's derivatives in the accuracies, over itself
    int32_t first  # the paths are first to last - 1
    int32_t last


# Some people's paths. Move m has the lists 2 m of rows survived, and 2 m + 1 of events.
cdef struct Batch:
    List people
    List paths
    List* rows
    const double* powers  # of sensitivity, 1 less it, specificity and 1 less it, by exponent


# A place in one person's follow-up: an episode of constant covariates, which runs to `stop`.
cdef struct Cursor:
    Batch* batch
    double time
    double stop
    const double* cuts
    Py_ssize_t spell
    Py_ssize_t last_spell
    int32_t period


@cython.final
cdef class OnsetRule:
    cdef const double[:, ::1] usual
    cdef const double[:, ::1] early
    cdef const double[::1] powers
    cdef const double[::1] knots


@cython.final
cdef class Observations:
    cdef const double[::1] entry
    cdef const Py_ssize_t[::1] starts
    cdef const double[::1] points
    cdef const uint8_t[::1] exact
    cdef const uint8_t[::1] positive
    cdef const Py_ssize_t[::1] spell_starts
    cdef const double[::1] spell_stops
    cdef const double[:, ::1] cuts
    cdef const Py_ssize_t[::1] stratum
    cdef const int32_t[::1] cause
    cdef const double[::1] end
    cdef const uint8_t[::1] died
    cdef OnsetRule quadrature
    cdef readonly Py_ssize_t size
    cdef Py_ssize_t spells
    cdef Py_ssize_t longest
    cdef int exits
    cdef int moves
    cdef bint has_positive
    cdef bint has_spells
    cdef bint has_strata
    cdef bint has_deaths

    cdef int list_paths(self, Py_ssize_t i, Batch* batch) except -1 nogil
    cdef void begin(self, Py_ssize_t i, Batch* batch, Cursor* at) noexcept nogil
    cdef void find_stop(self, Cursor* at) noexcept nogil
    cdef void next_episode(self, Cursor* at) noexcept nogil
    cdef int stay_well(self, Cursor* at, double time, int first, int last) except -1 nogil
    cdef int reach(self, Cursor* at, double time, int first, int last) except -1 nogil
    cdef void results_after(
        self, Py_ssize_t i, Py_ssize_t point, const Batch* batch, Py_ssize_t* alarms, double* out
    ) noexcept nogil
    cdef int paths_of_one_move(self, Py_ssize_t i, Cursor* at) except -1 nogil
    cdef int paths_of_several(self, Py_ssize_t i, Cursor* at) except -1 nogil
    cdef int onset_at(
        self, Cursor* at, int cause, double time, double log_weight, const double* results
    ) except -1 nogil
    cdef int onsets_within(
        self, Cursor* at, int cause, double low, double high, const double* results
    ) except -1 nogil
    cdef int onsets_in_episode(
        self, Cursor* at, int cause, double low, double high, const double* results
    ) except -1 nogil
    cdef int after_onset(self, Py_ssize_t i, Batch* batch, int first, int last) except -1 nogil
