"""Passes that prepare rows for a likelihood: classify, collapse, sort and standardise."""

import numpy as np

from libc.math cimport INFINITY, fabs, isnan
from libc.stdint cimport int8_t, int32_t, uint64_t
from libc.string cimport memset

from pimix_core.simd.tiles cimport (
    CENSORED,
    EXACT,
    FIRST,
    FREE,
    INTERVAL,
    KINDS,
    PREVALENT,
    UNKNOWN,
)
from pimix_core.simd.vector_math cimport Word

cdef enum:
    FEW = 16  # keys

ctypedef fused Key:
    int8_t
    int32_t


cdef int classify_row(double status, bint has_status, double* left, double* right) noexcept nogil:
    # Returns a kind or a fault. Leaves 0 for a missing left end and infinity for a missing right.
    cdef double low = left[0], high = right[0]
    cdef bint unknown = has_status and (isnan(status) or status == -999.0)
    if has_status and status == 1.0:
        left[0] = right[0] = 0.0
        return PREVALENT
    if has_status and not unknown and status != 0.0:
        return BAD_STATUS
    if not has_status and low == -999.0 and high == -999.0:  # most likely a prevalent case
        return NEGATIVE_TIME
    if isnan(low) or low == -INFINITY or low == 0.0 or low == -999.0:
        low = left[0] = 0.0
    if isnan(high) or high == -999.0:
        high = right[0] = INFINITY
    if low < 0.0 or high < 0.0:
        return NEGATIVE_TIME
    if low == INFINITY:
        return INFINITE_LEFT
    if high == INFINITY:
        return CENSORED if low > 0.0 else (KINDS if unknown else FREE)
    if fabs(high - low) <= 1e-10 * high:  # equal but for rounding
        left[0] = high
        if high > 0.0 or not has_status:
            return EXACT
        return PREVALENT if unknown else ONSET_AT_BASELINE
    if low > high:
        return REVERSED
    return INTERVAL if low > 0.0 else (UNKNOWN if unknown else FIRST)


cdef inline int8_t classify_usual(bint unknown, double low, double high) noexcept nogil:
    # The kind of a row with 0 <= low < high, without a branch.
    cdef int8_t[8] kinds = [FREE, CENSORED, FIRST, INTERVAL, KINDS, CENSORED, UNKNOWN, INTERVAL]
    return kinds[4 * unknown + 2 * (high < INFINITY) + (low > 0.0)]


def classify(
    const double[:] status,
    const double[:] left,
    const double[:] right,
    int8_t[::1] kind,
    double[::1] clean_left,
    double[::1] clean_right,
):
    """Write each row's kind, or its fault, and its ends with missing values resolved."""
    cdef Py_ssize_t i, n = kind.shape[0]
    cdef bint has_status = status is not None, unknown, exact
    cdef double code = 0.0, low, high
    if (has_status and status.shape[0] != n) or not (
        left.shape[0] == right.shape[0] == clean_left.shape[0] == clean_right.shape[0] == n
    ):
        raise ValueError("the arrays differ in length")
    with nogil:
        for i in range(n):
            if has_status:
                code = status[i]
            low, high = left[i], right[i]
            unknown = (code != code) | (code == -999.0)
            exact = (low == high) & (low > 0.0) & (low < INFINITY)
            if (unknown | (code == 0.0)) & (low >= 0.0) & ((low < high * 0.999999) | exact):
                kind[i] = classify_usual(unknown, low, high) + exact  # which follows INTERVAL
            else:
                kind[i] = <int8_t>classify_row(code, has_status, &low, &high)
            clean_left[i] = low + 0.0  # no negative zero
            clean_right[i] = high + 0.0


def largest_finite(const double[:] x):
    """Return the largest value below infinity, or 0 if none is positive."""
    cdef Py_ssize_t i
    cdef double largest = 0.0, value
    with nogil:
        for i in range(x.shape[0]):
            value = x[i] + (x[i] - x[i])  # NaN for infinity, which no comparison picks
            largest = value if value > largest else largest
    return largest


cdef void sort_by_few(
    const Key* key, Py_ssize_t n, Py_ssize_t keys, Py_ssize_t* position, Py_ssize_t* starts
) noexcept nogil:
    # Four quarters go side by side, since each row waits for the last count of its key.
    cdef Py_ssize_t[4][FEW] cursor
    cdef Py_ssize_t i, j, k, count, total = 0, quarter = n // 4
    memset(cursor, 0, sizeof(cursor))
    for i in range(quarter):
        for j in range(4):
            cursor[j][key[j * quarter + i]] += 1
    for i in range(4 * quarter, n):
        cursor[3][key[i]] += 1
    for k in range(keys):
        for j in range(4):
            count, cursor[j][k] = cursor[j][k], total
            total += count
        starts[k + 1] = total
    for i in range(quarter):
        for j in range(4):
            k = key[j * quarter + i]
            position[j * quarter + i] = cursor[j][k]
            cursor[j][k] += 1
    for i in range(4 * quarter, n):
        position[i] = cursor[3][key[i]]
        cursor[3][key[i]] += 1


def sort_by_key(const Key[::1] key, Py_ssize_t keys):
    """Return each row's position in a stable sort by key, and where each key starts.

    Keys run from 0 to keys - 1.
    """
    cdef Py_ssize_t i, n = key.shape[0]
    cdef bint valid = True
    positions = np.empty(n, dtype=np.intp)
    starts = np.zeros(keys + 2, dtype=np.intp)
    cdef Py_ssize_t[::1] position = positions, cursor = starts
    if keys <= FEW and n >= 1024 and 0 <= np.min(key) <= np.max(key) < keys:
        with nogil:
            sort_by_few(&key[0], n, keys, &position[0], &cursor[0])
        return positions, starts[: keys + 1]
    with nogil:
        for i in range(n):
            if not 0 <= key[i] < keys:
                valid = False
                break
            cursor[key[i] + 2] += 1
        if valid:
            for i in range(keys):
                cursor[i + 2] += cursor[i + 1]
            for i in range(n):
                position[i] = cursor[key[i] + 1]
                cursor[key[i] + 1] += 1
    if not valid:
        raise ValueError("a key is out of range")
    return positions, starts[: keys + 1]


def place(
    const double[:] x, const Py_ssize_t[::1] position, double centre, double scale, double[::1] out
):
    """Set out[position] to (x - centre) / scale. Positions outside out are passed over."""
    cdef Py_ssize_t i
    cdef size_t length = out.shape[0]
    cdef double factor = 1.0 / scale
    if x.shape[0] != position.shape[0]:
        raise ValueError("x and position differ in length")
    with nogil:
        for i in range(x.shape[0]):
            if <size_t>position[i] < length:
                out[position[i]] = (x[i] - centre) * factor


cdef inline void add_powers(
    const double* x, Py_ssize_t step, const double* weight, Py_ssize_t n, double centre,
    bint absolute, double* out,
) noexcept nogil:
    # Writes the weighted sums of 1 and d, or of |d| and d^2. Four running sums hide the latency.
    cdef double[4] low = [0.0, 0.0, 0.0, 0.0], high = [0.0, 0.0, 0.0, 0.0]
    cdef double d, w
    cdef Py_ssize_t i, k, block
    for block in range((n + 3) // 4):
        for k in range(4):
            i = 4 * block + k
            if i < n:
                d, w = x[i * step] - centre, 1.0 if weight == NULL else weight[i]
                if absolute:
                    d = fabs(d)
                    w *= d
                low[k] += w
                high[k] += w * d
    out[0] = (low[0] + low[2]) + (low[1] + low[3])
    out[1] = (high[0] + high[2]) + (high[1] + high[3])


def centre_and_spread(const double[:] x, const double[::1] weight, bint centred):
    """Return the weighted mean (0 unless centred), and E(d^2) / E|d| of the deviations d from it.

    That spread is near the standard deviation for a measurement, and 1/2 for any indicator.
    """
    cdef Py_ssize_t n = x.shape[0], step = x.strides[0] // <Py_ssize_t>sizeof(double)
    cdef double centre = 0.0
    cdef double sums[2]
    if n == 0 or (weight is not None and weight.shape[0] != n):
        raise ValueError("x is empty, or differs from weight in length")
    cdef const double* weights = NULL if weight is None else &weight[0]
    with nogil:
        if centred:
            add_powers(&x[0], step, weights, n, x[0], False, sums)
            centre = x[0] + sums[1] / sums[0]
        add_powers(&x[0], step, weights, n, centre, True, sums)
    return centre, sums[1] / sums[0] if sums[0] > 0.0 else 0.0


cdef inline uint64_t hashed(int32_t group, double x) noexcept nogil:
    cdef Word word
    word.real = x + 0.0
    cdef uint64_t bits = (word.bits ^ (word.bits >> 32)) * 0x9E3779B97F4A7C15ULL + <uint64_t>group
    return ((bits ^ (bits >> 29)) * 0xBF58476D1CE4E5B9ULL) >> 32


def refine_groups(int32_t[::1] group, const double[:] x, Py_ssize_t limit):
    """Split groups of rows by their values of x, numbering them in order of first appearance.

    Returns the number of groups, or -1, with group spoiled, as soon as it passes limit.
    """
    cdef Py_ssize_t i = 0, j, count = 0
    cdef uint64_t slots = 256, slot
    cdef int32_t found
    cdef int32_t[::1] table  # a group's number + 1, by open addressing
    if x.shape[0] != group.shape[0] or not 0 <= limit < 2147483647:
        raise ValueError("x and group differ in length, or the limit is out of range")
    cdef int32_t[::1] parent = np.empty(limit + 1, dtype=np.int32)
    cdef double[::1] value = np.empty(limit + 1)
    while i < x.shape[0] and count <= limit:
        slots *= 4  # the table grows only as needed, and so stays in cache while it can
        table = np.zeros(slots, dtype=np.int32)
        with nogil:
            for j in range(count):
                slot = hashed(parent[j], value[j]) & (slots - 1)
                while table[slot]:
                    slot = (slot + 1) & (slots - 1)
                table[slot] = <int32_t>j + 1
            while i < x.shape[0] and count <= limit and 3 * <uint64_t>count < slots:
                slot = hashed(group[i], x[i]) & (slots - 1)
                found = table[slot] - 1
                while found >= 0 and (parent[found] != group[i] or value[found] != x[i]):
                    slot = (slot + 1) & (slots - 1)
                    found = table[slot] - 1
                if found < 0:
                    found = <int32_t>count
                    parent[found], value[found] = group[i], x[i]
                    count += 1
                    table[slot] = <int32_t>count
                group[i] = found
                i += 1
    return count if count <= limit else -1


def systematic(const double[::1] chance):
    """Return the rows picked evenly along their order, each with its own chance."""
    cdef Py_ssize_t i, count = 0
    cdef double total = 0.0, due = 0.5
    result = np.empty(chance.shape[0], np.intp)
    cdef Py_ssize_t[::1] rows = result
    with nogil:
        for i in range(chance.shape[0]):
            total += chance[i]
            if total >= due:
                rows[count] = i
                count += 1
                due = <Py_ssize_t>(total + 0.5) + 0.5
    return result[:count].copy()
