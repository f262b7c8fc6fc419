"""Passes over a step function that rows read at a few indices.

A row (low, high) covers the candidate jumps low to high - 1. A support is a sorted subset of the
candidates, and node[j] counts the support points before candidate j.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport uint32_t
from libc.string cimport memset

from pimix_core.simd.tiles cimport PREFETCH, TILE


cdef enum:
    AHEAD = 32  # rows, by which a scattered read is asked for early


cdef int check_indices(const int32_t[::1] index, Py_ssize_t length, Py_ssize_t limit) except -1:
    cdef Py_ssize_t i
    cdef uint32_t bad = 0, top = <uint32_t>limit
    if index.shape[0] != length:
        raise ValueError("the arrays differ in length")
    with nogil:
        for i in range(length):
            bad |= <uint32_t>index[i] > top
    if bad or limit < 0:
        raise ValueError("an index is out of range")
    return 0


cdef const Level* as_levels(const double[:, ::1] levels, const int32_t[::1] node) except NULL:
    if levels.shape[1] != 2 or levels.shape[0] == 0:
        raise ValueError("levels must come from prefix_sums")
    check_indices(node, node.shape[0], levels.shape[0] - 1)
    return <const Level*>&levels[0, 0]


cdef int check_support(const Py_ssize_t[::1] support, Py_ssize_t candidates) except -1:
    cdef Py_ssize_t i
    if candidates < 0:
        raise ValueError("the number of candidates is negative")
    for i in range(support.shape[0]):
        if not (support[i - 1] if i else -1) < support[i] < candidates:
            raise ValueError("the support must increase, within the candidates")
    return 0


def prefix_sums(const double[::1] jumps):
    """Return the sums of the first 0, 1, 2, ... jumps, each with its rounding error beside it."""
    result = np.zeros((jumps.shape[0] + 1, 2))
    cdef double[:, ::1] level = result
    cdef double total = 0.0, error = 0.0, following, added
    cdef Py_ssize_t i
    with nogil:
        for i in range(jumps.shape[0]):
            following = total + jumps[i]
            added = following - total
            error += (total - (following - added)) + (jumps[i] - added)
            total = following
            level[i + 1, 0], level[i + 1, 1] = total, error
    return result


def nodes(const Py_ssize_t[::1] support, Py_ssize_t candidates):
    """Return the number of support points before each candidate, and before the end."""
    cdef Py_ssize_t i, j, start = 0, stop, size = support.shape[0]
    check_support(support, candidates)
    result = np.empty(candidates + 1, dtype=np.int32)
    cdef int32_t[::1] node = result
    with nogil:
        for i in range(size + 1):
            stop = 1 + (support[i] if i < size else candidates)
            for j in range(start, stop):
                node[j] = <int32_t>i
            start = stop
    return result


def innermost_intervals(const double[::1] lefts, const double[::1] rights):
    """Return the ends of Turnbull's intervals, given sorted open left and closed right ends."""
    cdef Py_ssize_t i = 0, j = 0, count = 0
    cdef bint opened = False, is_left
    cdef double last = -INFINITY
    found = np.empty((2, rights.shape[0] + 1))
    cdef double[:, ::1] out = found
    with nogil:
        while j < rights.shape[0]:  # written so that the merge needs no branch
            is_left = i < lefts.shape[0] and lefts[i] < rights[j]
            last = lefts[i] if is_left else last
            out[0, count], out[1, count] = last, rights[j]
            count += opened & (not is_left)
            opened = is_left
            i += is_left
            j += not is_left
    return found[0, :count], found[1, :count]


def count_at_most(const double[::1] ends, const double[::1] x):
    """Return how many of the sorted ends are at most each x: a search guided by a table."""
    cdef Py_ssize_t i, j, low, length, half, m = ends.shape[0], finite = ends.shape[0]
    cdef Py_ssize_t start = 0, count
    cdef Py_ssize_t[TILE] lows, lengths
    result = np.zeros(x.shape[0], dtype=np.int32)
    if m >= 2147483647:
        raise ValueError("too many ends")
    if m == 0:
        return result
    if m <= 4:
        for j in range(m):
            result += np.asarray(x) >= ends[j]
        return result
    while finite > 1 and ends[finite - 1] == INFINITY:
        finite -= 1
    cdef int32_t[::1] out = result
    cdef int32_t[::1] guide = np.zeros(m + 2, dtype=np.int32)
    cdef double first = ends[0], span = ends[finite - 1] - ends[0], spot
    cdef double rate = (m - 1) / span if 0.0 < span < INFINITY else 0.0
    with nogil:
        for i in range(m):
            guide[bucket(ends[i], first, rate, m) + 1] += 1
        for i in range(m):
            guide[i + 1] += guide[i]
        while start < x.shape[0]:
            # Short loops, so that the cache misses of many look-ups overlap.
            count = min(<Py_ssize_t>TILE, x.shape[0] - start)
            for i in range(count):
                lows[i] = bucket(x[start + i], first, rate, m)
                PREFETCH(&guide[lows[i]])
            for i in range(count):
                j = lows[i]
                lows[i], lengths[i] = guide[j], guide[j + 1] - guide[j]
                PREFETCH(&ends[0] + lows[i])
                PREFETCH(&ends[0] + lows[i] + min(lengths[i], 8))
            for i in range(count):
                j = (ends[min(lows[i], m - 1)] <= x[start + i]) & (lengths[i] > 0)
                lows[i], lengths[i] = lows[i] + j, (lengths[i] - 1) * j
            for i in range(count):
                low, length, spot = lows[i], lengths[i], x[start + i]
                while length > 3:
                    half = length // 2
                    low += half if ends[low + half - 1] <= spot else 0
                    length -= half
                if low + 3 <= m:
                    low += (ends[low] <= spot) + (ends[low + 1] <= spot) + (ends[low + 2] <= spot)
                else:
                    while low < m and ends[low] <= spot:
                        low += 1
                out[start + i] = <int32_t>low
            start += count
    return result


cdef inline Py_ssize_t bucket(double x, double first, double rate, Py_ssize_t m) noexcept nogil:
    cdef double place = (x - first) * rate if rate > 0.0 else 0.0
    place = place if place > 0.0 else 0.0
    return <Py_ssize_t>(place if place < m - 1 else m - 1)


def covering_support(const int32_t[::1] low, const int32_t[::1] high, Py_ssize_t candidates):
    """Return a smallest set of candidates that has a member in every row that covers any."""
    cdef Py_ssize_t i, last = -1, count = 0
    check_indices(low, high.shape[0], candidates)
    check_indices(high, low.shape[0], candidates)
    cdef int32_t[::1] latest = np.full(candidates + 1, -1, dtype=np.int32)
    result = np.empty(candidates, dtype=np.intp)
    cdef Py_ssize_t[::1] support = result
    with nogil:
        for i in range(low.shape[0]):
            latest[high[i]] = max(latest[high[i]], low[i] if low[i] < high[i] else -1)
        for i in range(1, candidates + 1):
            if latest[i] > last:
                last = i - 1
                support[count] = last
                count += 1
    return result[:count].copy()


def enlarge_support(const double[::1] derivative, const Py_ssize_t[::1] support, double least):
    """Add, between each two support points, the candidate of largest derivative above least."""
    cdef Py_ssize_t i, j, start = 0, stop, best, count = 0, size = support.shape[0]
    cdef double largest
    check_support(support, derivative.shape[0])
    points = np.empty(2 * size + 1, dtype=np.intp)
    cdef Py_ssize_t[::1] point = points
    with nogil:
        for i in range(size + 1):
            stop = support[i] if i < size else derivative.shape[0]
            best, largest = -1, least
            for j in range(start, stop):
                if derivative[j] > largest:
                    best, largest = j, derivative[j]
            if best >= 0:
                point[count] = best
                count += 1
            if i < size:
                point[count] = stop
                count += 1
            start = stop + 1
    return points[:count]


def merge_rows(
    const int32_t[::1] low,
    const int32_t[::1] high,
    const double[::1] weight,
    const int32_t[::1] node,
    bint keep_empty,
):
    """Return (node[low], node[high], weight), with rows that then coincide added up.

    Merging is complete where rows are sorted by high. Rows that cover no node are left out,
    unless keep_empty.
    """
    cdef Py_ssize_t i, count = 1, n = weight.shape[0], candidates = node.shape[0] - 1
    cdef int32_t a, b, slot
    cdef bint fresh
    check_indices(low, n, candidates)
    check_indices(high, n, candidates)
    check_indices(node, candidates + 1, node[candidates])
    ends, weights = np.empty((2, n + 2), dtype=np.int32), np.zeros(n + 2)
    cdef int32_t[:, ::1] end = ends
    cdef double[::1] total = weights
    cdef int32_t[::1] latest = np.zeros(node[candidates] + 1, dtype=np.int32)
    with nogil:
        end[1, 0] = -1  # slot 0 matches no row
        for i in range(n):
            PREFETCH(&node[low[min(i + AHEAD, n - 1)]])
            a, b = node[low[i]], node[high[i]]
            if a == b and not keep_empty:
                continue
            slot = latest[a]
            fresh = end[1, slot] != b
            slot = <int32_t>count if fresh else slot
            end[0, count], end[1, count] = a, b
            count += fresh
            total[slot] += weight[i]
            latest[a] = slot
    return ends[0, 1:count], ends[1, 1:count], weights[1:count]


def covered_mass(const int32_t[::1] low, const int32_t[::1] high, const double[::1] jumps):
    """Return the sum of jumps[low:high] for each row."""
    cdef Py_ssize_t i
    cdef const double[:, ::1] levels = prefix_sums(jumps)
    cdef const Level* level = <const Level*>&levels[0, 0]
    check_indices(low, high.shape[0], jumps.shape[0])
    check_indices(high, low.shape[0], jumps.shape[0])
    result = np.empty(low.shape[0])
    cdef double[::1] out = result
    with nogil:
        for i in range(low.shape[0]):
            out[i] = rise(level, low[i], high[i])
    return result


def scatter_slopes(
    const int32_t[::1] low,
    const int32_t[::1] high,
    const double[::1] weight,
    const int32_t[::1] node,
    const double[::1] jumps,
    bint squared,
    double[::1] out,
):
    """Differentiate the sum of weight * log(covered mass) in the function's value at each index.

    Writes into out minus the first derivative or, if squared, minus the second. A running total of
    the former is the derivative with respect to the mass at each candidate.
    """
    cdef Py_ssize_t i, j, candidates = node.shape[0] - 1
    cdef const double[:, ::1] levels = prefix_sums(jumps)
    cdef const Level* level = as_levels(levels, node)
    cdef double slope, covered
    check_indices(low, weight.shape[0], candidates)
    check_indices(high, weight.shape[0], candidates)
    if out.shape[0] != candidates + 1:
        raise ValueError("out has the wrong length")
    with nogil:
        memset(&out[0], 0, out.shape[0] * sizeof(double))
        for i in range(weight.shape[0]):
            j = low[min(i + AHEAD, weight.shape[0] - 1)]
            PREFETCH(&node[j])
            PREFETCH(&out[j])
            covered = rise(level, node[low[i]], node[high[i]])
            slope = weight[i] / (covered * covered if squared else covered)
            out[low[i]] += slope
            out[high[i]] += slope if squared else -slope


def gather_slopes(
    const double[:, ::1] parts,
    const double[::1] weight,
    const int32_t[::1] node,
    const double[::1] slope,
):
    """Return the sum of the parts, plus weight times the slope at each index's node."""
    cdef Py_ssize_t i, j, n = node.shape[0]
    cdef double total
    check_indices(node, weight.shape[0], slope.shape[0] - 1)
    if parts.shape[1] != n:
        raise ValueError("the arrays differ in length")
    result = np.empty(n)
    cdef double[::1] out = result
    with nogil:
        for i in range(n):
            total = weight[i] * slope[node[i]]
            for j in range(parts.shape[0]):
                total += parts[j, i]
            out[i] = total
    return result


def self_consistent_step(
    const int32_t[::1] low,
    const int32_t[::1] high,
    const double[::1] weight,
    const double[::1] masses,
):
    """Return the masses after one step of Turnbull's EM algorithm."""
    cdef Py_ssize_t i, size = masses.shape[0]
    cdef double slope = 0.0
    result = np.empty(size + 1)
    scatter_slopes(low, high, weight, np.arange(size + 1, dtype=np.int32), masses, False, result)
    cdef double[::1] out = result
    with nogil:
        for i in range(size):
            slope += out[i]
            out[i] = max(slope, 0.0) * masses[i]
    return result[:size] / result[:size].sum()
