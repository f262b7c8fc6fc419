"""Ragged arrays, in which subject i has the elements starts[i] to starts[i + 1] - 1."""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t, uint8_t


cdef int check_starts(const Py_ssize_t[::1] starts, Py_ssize_t length, Py_ssize_t least) except -1:
    # Returns the longest run, given that each must have at least `least` elements.
    cdef Py_ssize_t i, longest = least, last = starts.shape[0] - 1
    if last < 0 or starts[0] < 0 or starts[last] > length:
        raise ValueError("starts must lie within the array")
    for i in range(last):
        if starts[i + 1] < 0 or starts[i + 1] - starts[i] < least:
            raise ValueError("a subject has too few elements")
        longest = max(longest, starts[i + 1] - starts[i])
    if longest > 2147483647:
        raise ValueError("a subject has too many elements")
    return <int>longest


cdef inline void sort_run(double* time, Py_ssize_t* order, Py_ssize_t n) noexcept nogil:
    # Shell's sort by time, and then by the element of order that moves with it.
    cdef Py_ssize_t i, j, index, stride = 1
    cdef double value
    while 9 * stride < n:
        stride = 3 * stride + 1
    while stride > 0:
        for i in range(stride, n):
            value, index, j = time[i], order[i], i
            while j >= stride and (
                time[j - stride] > value
                or (time[j - stride] == value and order[j - stride] > index)
            ):
                time[j], order[j] = time[j - stride], order[j - stride]
                j -= stride
            time[j], order[j] = value, index
        stride //= 3


def group_rows(const int32_t[::1] key, Py_ssize_t keys, const double[:] time):
    """Return where each key's run starts, the rows in order of key and time, and their times.

    A time that is not finite becomes infinity. Ties keep the table's order.
    """
    cdef Py_ssize_t i, place, n = key.shape[0]
    cdef bint timed = time is not None
    if timed and time.shape[0] != n:
        raise ValueError("key and time differ in length")
    if n and not 0 <= np.min(key) <= np.max(key) < keys:
        raise ValueError("a key is out of range")
    starts, rows, times = np.zeros(keys + 2, np.intp), np.empty(n, np.intp), np.zeros(n)
    cdef Py_ssize_t[::1] cursor = starts, order = rows
    cdef double[::1] ordered = times
    with nogil:
        for i in range(n):
            cursor[key[i] + 2] += 1
        for i in range(keys):
            cursor[i + 2] += cursor[i + 1]
        for i in range(n):
            place = cursor[key[i] + 1]
            cursor[key[i] + 1] += 1
            order[place] = i
        for i in range(n * timed):
            ordered[i] = time[order[i]] if fabs(time[order[i]]) < INFINITY else INFINITY
        for i in range(keys * (timed and n > 0)):
            sort_run(&ordered[0] + cursor[i], &order[0] + cursor[i], cursor[i + 1] - cursor[i])
    return starts[: keys + 1], rows, times


cdef int check_spans(
    const Py_ssize_t[::1] low, const Py_ssize_t[::1] high, Py_ssize_t length
) except -1:
    if low.shape[0] != high.shape[0] or (
        low.shape[0] and (np.min(low) < 0 or np.max(high) > length)
    ):
        raise ValueError("a span lies outside the array")
    return 0


def search_spans(
    const double[::1] time,
    const Py_ssize_t[::1] low,
    const Py_ssize_t[::1] high,
    const double[::1] limit,
    bint past,
):
    """Return the first place in each sorted span with a time at, or else `past`, its limit.

    That is `high` if there is none, or if the limit is NaN.
    """
    cdef Py_ssize_t i, first, count, half
    cdef bint beyond
    check_spans(low, high, time.shape[0])
    if limit.shape[0] != low.shape[0]:
        raise ValueError("there must be a limit for each span")
    result = np.empty(low.shape[0], np.intp)
    cdef Py_ssize_t[::1] out = result
    with nogil:
        for i in range(low.shape[0]):
            first, count = low[i], high[i] - low[i]
            while count > 0:
                half = count // 2
                beyond = (time[first + half] > limit[i]) | (
                    (time[first + half] == limit[i]) & (not past)
                )
                first += (half + 1) * (not beyond)
                count = half if beyond else count - half - 1
            out[i] = first
    return result


def find_flags(
    const uint8_t[::1] flag, const Py_ssize_t[::1] low, const Py_ssize_t[::1] high, bint last
):
    """Return the first, or the last, flagged place in each span, or -1."""
    cdef Py_ssize_t i, j, step = -1 if last else 1
    check_spans(low, high, flag.shape[0])
    result = np.empty(low.shape[0], np.intp)
    cdef Py_ssize_t[::1] out = result
    with nogil:
        for i in range(low.shape[0]):
            j = high[i] - 1 if last else low[i]
            while low[i] <= j < high[i] and not flag[j]:
                j += step
            out[i] = j if low[i] <= j < high[i] else -1
    return result
