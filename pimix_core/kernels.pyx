"""The public, array-level interface. Every argument is checked, and pandas is not needed."""

import numpy as np

from libc.math cimport NAN, log
from libc.string cimport memset

from pimix_core.simd.dispatch cimport current_lanes
from pimix_core.frailty.quadrature cimport Quadrature, Shape, integrate_subject
from pimix_core.steps.isotonic cimport pool_adjacent_violators
from pimix_core.likelihood.mixture cimport prepare_law
from pimix_core.rows.packing cimport classify_row
from pimix_core.simd.tiles cimport EXACT, KINDS, Law, Tile, pair

from pimix_core.simd.dispatch import families, vector_log
from pimix_core.likelihood.cholesky import mirror
from pimix_core.likelihood.mixture import Mixture
from pimix_core.rows.packing import classify

cdef dict FAMILIES = families()
cdef int[5] public_family = [
    FAMILIES[name][0] for name in ("weibull", "loglogistic", "lognormal", "gamma", "gengamma")
]

cdef Quadrature one_frailty = Quadrature(np.full(1, -1, dtype=np.intp), 1, 61, 1)
cdef Shape* frailty_shape = &one_frailty.shape


cdef void isotonic(double* y, double* weight, Py_ssize_t* scratch, Py_ssize_t n) noexcept nogil:
    pool_adjacent_violators(y, weight, scratch, n)


cdef double em_step(
    const Py_ssize_t* low, const Py_ssize_t* high, const double* weight, Py_ssize_t rows,
    double* masses, Py_ssize_t size, double* scratch,
) noexcept nogil:
    cdef double* change = scratch + size + 1
    cdef double covered, value = 0.0, total = 0.0, slope = 0.0
    cdef Py_ssize_t i
    memset(scratch, 0, 2 * (size + 1) * sizeof(double))
    for i in range(size):
        scratch[i + 1] = scratch[i] + masses[i]
    for i in range(rows):
        covered = scratch[high[i]] - scratch[low[i]]
        change[low[i]] += weight[i] / covered
        change[high[i]] -= weight[i] / covered
        value += weight[i] * log(covered)
        total += weight[i]
    for i in range(size):
        slope += change[i]
        masses[i] *= max(slope, 0.0) / total
    return value


cdef double mixture_row(
    int family, double prevalent, double left, double right, const double* at, double* score,
    double* information,
) noexcept nogil:
    cdef Law law
    cdef Tile t
    cdef int j, k
    memset(score, 0, 4 * sizeof(double))
    memset(information, 0, 16 * sizeof(double))
    t.kind = classify_row(prevalent, True, &left, &right)
    if t.kind >= KINDS or not WEIBULL <= family <= GENGAMMA:
        return 0.0 if t.kind == KINDS else NAN
    prepare_law(&law, public_family[family], at[2], at[3])
    t.count, t.has_prevalence, t.has_entry, t.weight[0] = 1, True, False, 1.0
    t.log_odds[0], t.predictor[0], t.left[0], t.right[0] = at[0], at[1], log(left), log(right)
    current_lanes().row_terms(&current_lanes().families[law.family], &law, &t)
    for j in range(law.dimension + 1):
        score[j] = t.score[j][0]
        for k in range(law.dimension + 1):
            information[4 * j + k] = t.information[pair(j, k)][0]
    return t.value[0]


cdef double frailty_integral(
    double count, double exposure, double window, double deviation, double* means
) noexcept nogil:
    cdef double[3] local = [exposure, window, deviation]
    cdef double[3] score
    cdef double[9] information
    cdef double effect
    cdef unsigned char hit = window > 0.0
    cdef double value = integrate_subject(
        frailty_shape, local, &count, &hit, score, information, &effect
    )
    means[0], means[1] = -score[0], score[1] - score[0]
    return value


cdef object vector(values, str name, Py_ssize_t length=-1, double least=-np.inf, bint strict=False):
    # Returns a finite, writable copy, whose elements are at least, or strictly above, `least`.
    array = np.ones(length) if values is None else np.array(values, dtype=np.float64, order="C")
    if array.ndim != 1 or length not in (-1, len(array)):
        raise ValueError(f"{name} must be a vector as long as the others")
    if not np.isfinite(array).all() or (array <= least if strict else array < least).any():
        raise ValueError(f"{name} must be finite, and {'above' if strict else 'at least'} {least}")
    return array


cdef tuple ranges(low, high, Py_ssize_t size):
    low, high = np.asarray(low), np.asarray(high)
    if low.ndim != 1 or low.shape != high.shape or {low.dtype.kind, high.dtype.kind} - set("iu"):
        raise ValueError("low and high must be vectors of integers, of one length")
    low, high = low.astype(np.intp), high.astype(np.intp)
    if not ((low >= 0) & (low <= high) & (high <= size)).all():
        raise ValueError(f"every row must have 0 <= low <= high <= {size}")
    return low, high


def isotonic_regression(y, weight=None):
    """Return the non-decreasing sequence nearest to y in weighted least squares."""
    result = vector(y, "y")
    cdef double[::1] fit = result, weights = vector(weight, "weight", len(result), 0.0, True)
    cdef Py_ssize_t[::1] scratch = np.empty(len(result), dtype=np.intp)
    if fit.shape[0]:
        with nogil:
            isotonic(&fit[0], &weights[0], &scratch[0], fit.shape[0])
    return result


def greatest_convex_minorant(x, y):
    """Return, at each increasing x, the greatest convex function that is nowhere above y."""
    x = vector(x, "x")
    y, widths = vector(y, "y", len(x)), vector(np.diff(x), "the steps of x", -1, 0.0, True)
    y[1:] = y[:1] + np.cumsum(isotonic_regression(np.diff(y) / widths, widths) * widths)
    return y


def em_update(low, high, masses, weight=None):
    """Return the masses after one step of Turnbull's EM, and the log-likelihood before it.

    Row i is known to lie among the masses low[i] to high[i] - 1.
    """
    result = vector(masses, "masses", -1, 0.0)
    cdef Py_ssize_t[::1] first, last
    first, last = ranges(low, high, len(result))
    cdef double[::1] weights = vector(weight, "weight", first.shape[0], 0.0, True)
    cdef double[::1] updated = result, scratch = np.empty(2 * len(result) + 2)
    cdef double value = NAN
    if first.shape[0] and updated.shape[0]:
        with nogil:
            value = em_step(
                &first[0], &last[0], &weights[0], first.shape[0], &updated[0], updated.shape[0],
                &scratch[0],
            )
    if not np.isfinite(value):
        raise ValueError("there must be rows, and each must cover some mass")
    return result, value


def mixture_likelihood(
    str family, theta, left, right, incidence, prevalent=None, prevalence=None, weight=None
):
    """Return the prevalence-incidence log-likelihood, its gradient, and minus its Hessian.

    `incidence` and `prevalence` are model matrices with a row per person. theta holds the
    prevalence coefficients, the incidence coefficients, and then the log scale and the shape (its
    log for the gamma) as far as the family has them. The outcome is coded as in pimix.Intervals.
    """
    if family not in FAMILIES or (prevalent is None) != (prevalence is None):
        raise ValueError(f"give a family of {list(FAMILIES)}, and prevalent with prevalence")
    code, links, _ = FAMILIES[family]
    left, right = np.array(left, dtype=float), np.array(right, dtype=float)
    rows = len(left)
    matrices = [np.zeros((rows, 0)) if prevalence is None else prevalence, incidence]
    matrices = [np.asarray(matrix, dtype=float) for matrix in matrices]
    for matrix in matrices:
        if matrix.ndim != 2 or len(matrix) != rows or not np.isfinite(matrix).all():
            raise ValueError("a model matrix must be finite, with a row per person")
    kind, ends = np.empty(rows, dtype=np.int8), np.empty((2, rows))
    status = None if prevalent is None else np.array(prevalent, dtype=float)
    classify(status, left, right, kind, ends[0], ends[1])
    impossible = (kind > KINDS) | ((kind == EXACT) & (ends[1] == 0))
    if impossible.any():
        raise ValueError(f"row {impossible.argmax()} has an impossible interval or status")
    for end in ends:
        vector_log(end, end)
    order = np.argsort(kind, kind="stable")[: np.count_nonzero(kind < KINDS)]
    sizes = [matrix.shape[1] for matrix in matrices]
    coordinate = [0] * sizes[0] + [1] * sizes[1] + [2 + (name == "shape") for name in links]
    size = len(coordinate)
    terms = [[at, 2 + j if at < 2 else -1, -1, 1] for j, at in enumerate(coordinate)]
    kernel = Mixture(
        np.vstack([ends, matrices[0].T, matrices[1].T]).take(order, axis=1),
        None,
        np.array(terms, dtype=np.intp).reshape(-1, 4),
        code,
        vector(weight, "weight", rows, 0.0, True)[order],
        np.searchsorted(kind[order], np.arange(KINDS + 1)),
        False,
    )
    sums = np.zeros(1 + size + size * size)
    kernel.accumulate(0, len(order), vector(theta, "theta", size), sums)
    return float(sums[0]), sums[1 : 1 + size], mirror(sums[1 + size :].reshape(size, size))


def frailty_quadrature(count, exposure, window, double deviation):
    """Integrate u^count exp(-u exposure) (1 - exp(-u window)) over log u ~ N(0, deviation^2).

    The last factor is left out where window is 0. Returns three vectors: the log of the integral,
    and the posterior means of u and of u / (1 - exp(-u window)).
    """
    cdef double[::1] counts = vector(count, "count", -1, 0.0)
    cdef double[::1] exposures = vector(exposure, "exposure", counts.shape[0], 0.0)
    cdef double[::1] windows = vector(window, "window", counts.shape[0], 0.0)
    cdef Py_ssize_t i
    vector([deviation], "deviation", 1, 0.0)
    result = np.empty((counts.shape[0], 3))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(counts.shape[0]):
            out[i, 0] = frailty_integral(counts[i], exposures[i], windows[i], deviation, &out[i, 1])
    return tuple(result.T)


def poisson_expectations(low, high, jumps, relative, double deviation=0.0):
    """Return the expected number of events at each jump, and the expected exposure to it.

    Subject i has the hazard u * relative[i] * jumps, with a lognormal frailty u. It had no event
    at the jumps before low[i], and a first one at low[i] to high[i] - 1, unless that is empty. The
    ratio of the two results is the EM update of the jumps.
    """
    jumps = vector(jumps, "jumps", -1, 0.0)
    low, high = ranges(low, high, len(jumps))
    relative = vector(relative, "relative", len(low), 0.0, True)
    level, size = np.append(0.0, np.cumsum(jumps)), len(jumps) + 1
    window = relative * (level[high] - level[low])
    if ((window <= 0) & (low < high)).any():
        raise ValueError("each event's interval must cover some hazard")
    _, frailty, tilted = frailty_quadrature(0 * window, relative * level[low], window, deviation)
    tilted, frailty = relative * tilted, relative * frailty
    events = np.cumsum(np.bincount(low, tilted, size) - np.bincount(high, tilted, size))
    exposed = frailty.sum() - np.cumsum(np.bincount(high, frailty, size))
    return jumps * np.maximum(events[: size - 1], 0.0), np.maximum(exposed[: size - 1], 0.0)
