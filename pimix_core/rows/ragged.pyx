"""Ragged arrays, in which subject i has the elements starts[i] to starts[i + 1] - 1."""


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


def sort_runs(const Py_ssize_t[::1] starts, double[::1] time, Py_ssize_t[::1] order):
    """Sort each subject's times in place, and move the elements of order with them."""
    cdef Py_ssize_t subject, i, j, first, stride, index
    cdef double value
    check_starts(starts, min(time.shape[0], order.shape[0]), 0)
    with nogil:
        for subject in range(starts.shape[0] - 1):
            first, stride = starts[subject], 1
            while 9 * stride < starts[subject + 1] - first:  # Shell's sort
                stride = 3 * stride + 1
            while stride > 0:
                for i in range(first + stride, starts[subject + 1]):
                    value, index, j = time[i], order[i], i
                    while j - stride >= first and time[j - stride] > value:
                        time[j], order[j] = time[j - stride], order[j - stride]
                        j -= stride
                    time[j], order[j] = value, index
                stride //= 3
