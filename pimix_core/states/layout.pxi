# What the passes read and write. Arrays "by lane" hold WIDTH people side by side.

from libc.stdint cimport uint8_t, uint16_t

cdef enum:
    WIDTH = 32
    MOST_STATES = 12
    MOST_MOVES = 132
    MOST_TERMS = 320  # of the series for one gap
    MOST_HALVINGS = 48
    # A row's mark has a bit for each state that the person may be in, and then these.
    ENTERS = 16384  # the state is entered at this very time
    GIVEN = 32768  # the likelihood is conditional on this row

cdef enum:
    NEVER
    BY_PERSON
    BY_ROW


cdef struct Rung:
    # One row each of WIDTH people. Someone whose rows have ended has one that says nothing.
    double gap[WIDTH]
    uint16_t mark[WIDTH]
    uint16_t barred[WIDTH]  # the states that were not entered during the gap


cdef struct MarkovModel:
    # The predictors come in blocks: the log rates of the moves, and the log odds of each test.
    Py_ssize_t states
    Py_ssize_t moves
    Py_ssize_t depth  # the most moves that it takes to reach one state from another
    Py_ssize_t tests
    Py_ssize_t results  # the most of any test
    Py_ssize_t predictors
    Py_ssize_t parameters
    double ceiling  # of a log rate
    const Py_ssize_t* source
    const Py_ssize_t* target
    const Py_ssize_t* blocks  # where each block's predictors start
    const Py_ssize_t* choice_end  # for each predictor, the end of those whose chances add up to 1
    const Py_ssize_t* slots  # the predictor of each test, state and result, or else -1
    const double* base
    const Py_ssize_t* terms  # rows of predictor, column and parameter, in order of block
    const Py_ssize_t* block_terms  # where each block's terms start
    const uint8_t* varies  # for each block, NEVER, BY_PERSON or BY_ROW


cdef struct PathRows:
    Py_ssize_t people
    Py_ssize_t rows
    Py_ssize_t fixed_columns  # columns below this number have a value for each person
    const Py_ssize_t* starts
    const double* by_person
    const double* by_row


cdef struct PathTile:
    const MarkovModel* model
    const PathRows* paths
    const double* theta
    Py_ssize_t count
    Py_ssize_t person[WIDTH]
    Py_ssize_t steps
    const Rung* rungs  # by step
    const uint8_t* results  # by step, test and lane
    Py_ssize_t step
    bint is_warm  # whether an earlier tile has left the values that never vary
    bint wants_score
    double log_likelihood[WIDTH]
    double* score  # by parameter and lane
    double* ahead  # by row and state, or NULL: the chances before the row's results are seen
    double* posterior  # the same, given all rows
    # Working space, by lane.
    double* value  # each predictor's rate or chance
    double* slope  # the derivative of the log-likelihood in each predictor
    double* tape  # for each step, three vectors over the states
    double* series
    double* powers
