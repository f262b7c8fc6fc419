# The structures that kernels share. A tile is a run of rows of one kind, small enough for the
# first-level cache and stored by column, so that every loop over it is free of branches.

cdef enum:
    TILE = 128
    NODES = 32  # Gauss-Legendre nodes for a tail of the log-gamma law
    TERMS = 96  # most terms of the incomplete gamma series

# Kinds of observation, in the order in which packed rows are stored.
cdef enum:
    PREVALENT = 0  # diseased at baseline
    FREE = 1       # disease-free at baseline, never seen again
    CENSORED = 2   # disease-free at left > 0
    FIRST = 3      # disease-free at baseline, diseased at right
    INTERVAL = 4   # disease-free at left > 0, diseased at right
    EXACT = 5      # onset at left = right
    UNKNOWN = 6    # diseased at right, prevalent or incident
    KINDS = 7      # the number of kinds above; as a kind, a row that says nothing

cdef enum:
    MOST_FAMILIES = 32
    PROPORTIONAL = -1  # in place of a family: proportional hazards, linear in the baseline

# The coordinates of the prevalence-incidence mixture:
#   0  log odds of prevalence
#   1  incidence predictor
#   2  log scale (accelerated time), or baseline hazard up to the left end (proportional hazards)
#   3  shape (accelerated time), or baseline hazard inside the interval (proportional hazards)
cdef enum:
    COORDINATES = 4

cdef struct Law:
    int family
    int dimension  # coordinates after the first that carry parameters
    double log_scale
    double shape
    # What the gamma families work out from the shape:
    double skew  # Prentice's shape q; the gamma index is 1 / q^2
    double constant[3]  # log density at the mode, and two derivatives in q
    double node[NODES]
    double node_weight[NODES]
    double ratio[TERMS]  # 1 / (index + n)
    double drift[TERMS]  # first and second q-derivative of -log((index + 1) ... (index + n))
    double bend[TERMS]

# A function of standardised log time z and shape s, with its derivatives.
cdef struct Standard:
    double at[TILE]
    double value[TILE]
    double z[TILE]
    double zz[TILE]
    double s[TILE]
    double zs[TILE]
    double ss[TILE]

cdef struct Tile:
    double weight[TILE]
    double entry[TILE]  # log time; minus infinity for no delay
    # The coordinates, in order.
    double log_odds[TILE]
    double predictor[TILE]
    double left[TILE]   # log time, or coordinate 2
    double right[TILE]  # log time, or coordinate 3
    # Weighted results. information holds the lower triangle by rows.
    double value[TILE]
    double score[COORDINATES][TILE]
    double information[10][TILE]
    Py_ssize_t count
    int kind
    bint has_prevalence
    bint has_entry

# A family's law of standardised log time. `density` gives minus the log density.
ctypedef void (*OverTile)(const Law*, Standard*, Py_ssize_t) noexcept nogil
ctypedef void (*Prepare)(Law*) noexcept nogil

cdef struct Family:
    OverTile hazard
    OverTile density
    Prepare prepare  # or NULL
    bint has_shape

# The loops that are compiled once per instruction set.
cdef struct Lanes:
    void (*exp)(const double*, double*, Py_ssize_t) noexcept nogil
    void (*log)(const double*, double*, Py_ssize_t) noexcept nogil
    void (*add_multiple)(double, const double*, double*, Py_ssize_t) noexcept nogil
    void (*multiply)(const double*, const double*, double*, Py_ssize_t) noexcept nogil
    double (*dot)(const double*, const double*, Py_ssize_t) noexcept nogil
    void (*dots)(
        const double*, const double**, Py_ssize_t, Py_ssize_t, double*, Py_ssize_t
    ) noexcept nogil
    void (*combine)(const double*, const double**, Py_ssize_t, Py_ssize_t, double*) noexcept nogil
    void (*products)(
        const double**, Py_ssize_t, const double**, Py_ssize_t, const double*, Py_ssize_t, double*,
        Py_ssize_t,
    ) noexcept nogil
    void (*add_outer)(
        const double*, const double*, Py_ssize_t, Py_ssize_t, double*
    ) noexcept nogil
    void (*row_terms)(const Family*, const Law*, Tile*) noexcept nogil
    Family families[MOST_FAMILIES]
    void (*state_passes)(void*) noexcept nogil


cdef extern from *:
    """
    #if defined(__GNUC__)
    #define PREFETCH(x) __builtin_prefetch(x, 0, 2)
    #else
    #define PREFETCH(x)
    #endif
    """
    void PREFETCH(const void*) noexcept nogil


cdef inline void read_ahead(const double* x) noexcept nogil:
    # Asks for a tile's worth of a column, which may lie past its end, to be brought to the cache.
    cdef int k
    for k in range(TILE // 8):
        PREFETCH(x + 8 * k)


cdef inline int pair(int i, int j) noexcept nogil:
    # Position of (i, j) in a lower triangle stored by rows.
    return i * (i + 1) // 2 + j if i >= j else j * (j + 1) // 2 + i
