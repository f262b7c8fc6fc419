cdef enum:
    MOST_TYPES = 16
    MOST_NODES = 128
    MOST_LOCALS = 80  # exposures, windows, head starts, loadings and scales of one subject


cdef struct Rule:
    # Gauss-Hermite nodes for the standard normal law, and log(weight) + node^2 / 2.
    Py_ssize_t size
    double node[MOST_NODES]
    double log_weight[MOST_NODES]


cdef struct Shape:
    # A subject's local variables are: an exposure for each type; a window for each of the first
    # `censored` types; a head start for each of the first `heads` windows; each type's loading on
    # the shared effect; each group's scale.
    Py_ssize_t types
    Py_ssize_t censored
    Py_ssize_t heads
    Py_ssize_t groups
    Py_ssize_t group[MOST_TYPES]  # -1 for a type with no effect but the shared one
    Rule outer
    Rule inner


cdef double integrate_subject(
    const Shape* shape,
    const double* local,
    const double* count,
    const unsigned char* hit,
    double* score,
    double* information,
    double* effects,
) noexcept nogil


cdef class Quadrature:
    cdef Shape shape
