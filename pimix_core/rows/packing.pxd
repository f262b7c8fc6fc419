# Faults in an observed interval. They continue the codes of the kinds of observation.
cdef enum:
    BAD_STATUS = 8
    NEGATIVE_TIME = 9
    REVERSED = 10
    INFINITE_LEFT = 11
    ONSET_AT_BASELINE = 12
    CODES = 13

cdef int classify_row(double status, bint has_status, double* left, double* right) noexcept nogil
