"""Integrals over nested normal random effects, by adaptive Gauss-Hermite quadrature.

With z and each group's y standard normal, type k has the frailty u = exp(loading z + scale y).
Given it, the type contributes u^count exp(-u exposure), times 1 - exp(-u window) if an
interval-censored event fell in its window. A case that may have been prevalent has a head start,
-log(1 - prevalence), which adds to u window. Given z the groups are independent, so the rules nest.
Derivatives are posterior moments, by Louis's identity: minus the score for an exposure is the
posterior mean of u, on which the Poissonised expectations rest.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from libc.math cimport INFINITY, exp, expm1, fabs, log, sqrt
from libc.string cimport memset

from pimix_core.simd.dispatch cimport current_lanes
from pimix_core.simd.tiles cimport Lanes
from pimix_core.simd.vector_math cimport clamp


cdef struct Inner:
    # h = log E(u^count exp(-u total)) for u = exp(scale y): derivatives in total (t) and scale (s)
    double value
    double t
    double s
    double tt
    double ts
    double ss
    double mean  # of y


cdef inline double inner_mode(double count, double total, double scale, double* t) noexcept nogil:
    # Moves t to the mode of scale * y, and returns the expected count there.
    cdef double expected = 0.0, step, variance = scale * scale
    cdef int _
    for _ in range(100):
        expected = total * exp(t[0])
        step = clamp((variance * (count - expected) - t[0]) / (1.0 + variance * expected), -2, 2)
        t[0] += step
        if not fabs(step) > 0.02:
            return expected * (1.0 + step)
    return expected


cdef inline Inner inner_integral(
    const Lanes* lanes, const Rule* rule, double count, double total, double scale, double* t,
    bint derivatives,
) noexcept nogil:
    cdef double[MOST_NODES] y, u, p
    cdef double expected = inner_mode(count, total, scale, t)
    cdef double width = 1.0 / sqrt(1.0 + scale * scale * expected)
    cdef double centre = t[0] / scale if scale != 0.0 else 0.0
    cdef double peak = count * t[0] - expected - 0.5 * centre * centre
    cdef double mass = 0.0, m_u = 0.0, m_r = 0.0, m_y = 0.0, m_uu = 0.0, m_ur = 0.0, m_rr = 0.0, r
    cdef Py_ssize_t j, size = rule.size
    cdef Inner h = Inner(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for j in range(size):
        y[j] = centre + width * rule.node[j]
        p[j] = min(scale * y[j], 100.0)
    lanes.exp(p, u, size)
    for j in range(size):
        p[j] = count * p[j] - total * u[j] - 0.5 * y[j] * y[j] + rule.log_weight[j] - peak
    lanes.exp(p, p, size)
    for j in range(size):
        mass += p[j]
    h.value = peak + log(mass * width)
    if derivatives:
        for j in range(size):
            r = y[j] * (count - total * u[j])
            m_u += p[j] * u[j]
            m_r += p[j] * r
            m_y += p[j] * y[j]
            m_uu += p[j] * u[j] * u[j]
            m_ur += p[j] * u[j] * (r + y[j])
            m_rr += p[j] * (r * r - total * y[j] * y[j] * u[j])
        mass = 1.0 / mass
        h.t, h.s, h.mean = -m_u * mass, m_r * mass, m_y * mass
        h.tt = m_uu * mass - h.t * h.t
        h.ts = -m_ur * mass - h.t * h.s
        h.ss = m_rr * mass - h.s * h.s
    return h


cdef inline double head_start(const Shape* shape, const double* local, Py_ssize_t k) noexcept nogil:
    return local[shape.types + shape.censored + k] if k < shape.heads else 0.0


cdef inline double outer_mode(
    const Shape* shape, const double* local, const double* count, const unsigned char* hit,
    const double* group_count, double* t, double* width,
) noexcept nogil:
    # Newton's method on the concave profile of z. Writes the width of Laplace's approximation.
    cdef const double* loading = local + shape.types + shape.censored + shape.heads
    cdef double[MOST_TYPES] total, first, second
    cdef double z = 0.0, slope, bend = 1.0, reach = 0.0, rate, x, odds, u, scale, step, head
    cdef Py_ssize_t k, g, _
    for k in range(shape.types):
        reach = max(reach, fabs(loading[k]))
    for _ in range(100 if reach > 0.0 else 0):
        slope, bend = -z, 1.0
        for g in range(shape.groups):
            total[g] = first[g] = second[g] = 0.0
        for k in range(shape.types):
            rate, g = exp(loading[k] * z), shape.group[k]
            slope += loading[k] * count[k]
            if k < shape.censored and hit[k]:
                x = min(rate * local[shape.types + k], 700.0)
                head = head_start(shape, local, k)
                odds = x / expm1(x + head)
                slope += loading[k] * odds
                if head == 0.0 or x + odds > 1.0:  # a head start can make this factor convex
                    bend += loading[k] * loading[k] * odds * (x + odds - 1.0)
            x = rate * local[k]
            if g < 0:
                slope -= loading[k] * x
                bend += loading[k] * loading[k] * x
            else:
                total[g] += x
                first[g] += loading[k] * x
                second[g] += loading[k] * loading[k] * x
        for g in range(shape.groups):
            scale = loading[shape.types + g]
            inner_mode(group_count[g], total[g], scale, &t[g])
            u = exp(t[g])
            slope -= first[g] * u
            bend += second[g] * u - (scale * first[g] * u) ** 2 / (1 + scale * scale * total[g] * u)
        step = clamp(slope / bend, -1.5 / reach, 1.5 / reach)
        z += step
        if not step * step * bend > 1e-3:
            break
    width[0] = 1.0 / sqrt(bend)
    return z


cdef void finish(
    const Shape* shape, double mass, double* score, double* H, double* effects
) noexcept nogil:
    # Turns weighted sums over the nodes into posterior means and the information.
    cdef Py_ssize_t k, other, size = 2 * shape.types + shape.censored + shape.heads + shape.groups
    cdef double x
    for k in range(1 + shape.groups):
        effects[k] /= mass
    for k in range(size):
        score[k] /= mass
        for other in range(k + 1):
            x = score[k] * score[other] - H[k * size + other] / mass
            H[k * size + other] = H[other * size + k] = x


cdef inline void add_score(
    Py_ssize_t size, double p, const double* f, double* score, double* H
) noexcept nogil:
    cdef Py_ssize_t k, other
    for k in range(size):
        score[k] += p * f[k]
        for other in range(k + 1):
            H[k * size + other] += p * f[k] * f[other]


cdef inline Py_ssize_t outwards(const Rule* rule, Py_ssize_t j) noexcept nogil:
    # From the middle node outwards, so that the first sets the scale of the others.
    cdef Py_ssize_t i = rule.size // 2 + j
    return i if i < rule.size else rule.size - 1 - j


cdef double integrate_jointly(
    const Shape* shape,
    const double* local,
    const double* count,
    const unsigned char* hit,
    double* score,
    double* H,
    double* effects,
) noexcept nogil:
    # As integrate_subject, where a window of the one group's types holds an event. The inner
    # integral then depends on more than a total, so every pair of nodes is visited. They are
    # placed as if that event were exact.
    cdef Py_ssize_t types = shape.types, starts = types + shape.censored
    cdef Py_ssize_t loads = starts + shape.heads, last = loads + types, size = last + 1
    cdef Py_ssize_t i, j, k, m, n
    cdef double[MOST_LOCALS] near, f
    cdef double[MOST_TYPES] counts, rate, odds
    cdef unsigned char[MOST_TYPES] hits
    cdef double events = 0.0, t = 0.0, mass = 0.0, peak = 0.0, scale = local[last]
    cdef double width, centre, z, y, own, total, spread, middle, value, p, x, slope, bent, bend
    for k in range(size):
        near[k] = local[k]
    for k in range(types):
        counts[k], hits[k] = count[k], hit[k]
        if k < shape.censored and hit[k] and shape.group[k] >= 0:
            counts[k], hits[k], near[k] = count[k] + 1.0, 0, local[k] + min(local[types + k] / 2, 1)
        events += counts[k] if shape.group[k] >= 0 else 0.0
    centre = outer_mode(shape, near, counts, hits, &events, &t, &width)
    for j in range(shape.outer.size):
        i = outwards(&shape.outer, j)
        z, total = centre + width * shape.outer.node[i], 0.0
        for k in range(types):
            if shape.group[k] >= 0:
                total += exp(min(local[loads + k] * z, 100.0)) * near[k]
        spread = 1.0 / sqrt(1.0 + scale * scale * inner_mode(events, total, scale, &t))
        middle = t / scale if scale != 0.0 else 0.0
        for n in range(shape.inner.size):
            m = outwards(&shape.inner, n)
            y = middle + spread * shape.inner.node[m]
            value = shape.outer.log_weight[i] + shape.inner.log_weight[m] - 0.5 * (z * z + y * y)
            for k in range(types):
                x = min(local[loads + k] * z + (scale * y if shape.group[k] >= 0 else 0.0), 100.0)
                rate[k], odds[k] = exp(x), 0.0
                value += count[k] * x - rate[k] * local[k]
                if k < shape.censored and hit[k]:
                    x = -expm1(-rate[k] * local[types + k] - head_start(shape, local, k))
                    value += log(x)
                    odds[k] = (1.0 - x) / x
            peak = value if j == n == 0 else peak
            p = exp(value - peak) * spread
            mass += p
            if score == NULL or not p > 1e-18:
                continue
            effects[0] += p * z
            effects[1] += p * y
            f[last] = 0.0
            for k in range(types):
                own, x = y if shape.group[k] >= 0 else 0.0, 0.0
                if k < shape.censored:
                    x, f[types + k] = rate[k] * local[types + k], rate[k] * odds[k]
                bent = odds[k] * (1.0 - x * (1.0 + odds[k]))
                slope = count[k] - rate[k] * local[k] + x * odds[k]
                bend = x * bent - rate[k] * local[k]
                f[k], f[loads + k] = -rate[k], z * slope
                f[last] += own * slope
                H[(loads + k) * size + k] -= p * z * rate[k]
                H[last * size + k] -= p * own * rate[k]
                H[(loads + k) * (size + 1)] += p * z * z * bend
                H[last * size + loads + k] += p * z * own * bend
                H[last * (size + 1)] += p * own * own * bend
                if k < shape.censored:
                    H[(types + k) * (size + 1)] -= p * f[types + k] * rate[k] * (1.0 + odds[k])
                    H[(loads + k) * size + types + k] += p * z * rate[k] * bent
                    H[last * size + types + k] += p * own * rate[k] * bent
                if k < shape.heads:
                    f[starts + k], bent = odds[k], p * odds[k] * (1.0 + odds[k])
                    H[(starts + k) * (size + 1)] -= bent
                    H[(starts + k) * size + types + k] -= rate[k] * bent
                    H[(loads + k) * size + starts + k] -= z * x * bent
                    H[last * size + starts + k] -= own * x * bent
            add_score(size, p, f, score, H)
    if score != NULL:
        finish(shape, mass, score, H, effects)
    return peak + log(mass * width)


cdef double integrate_subject(
    const Shape* shape,
    const double* local,
    const double* count,
    const unsigned char* hit,
    double* score,
    double* information,
    double* effects,
) noexcept nogil:
    # Returns the log of the integral. Unless score is NULL, also writes the derivatives in the
    # local variables, and the posterior means of z and of each y.
    cdef const Lanes* lanes = current_lanes()
    cdef Py_ssize_t types = shape.types, starts = types + shape.censored
    cdef Py_ssize_t loads = starts + shape.heads, scales = loads + types
    cdef Py_ssize_t size = scales + shape.groups, i, j, k, other, g
    cdef double[MOST_TYPES] group_count, t, total, rate, odds
    cdef Inner[MOST_TYPES] inner
    cdef double[MOST_LOCALS] f
    cdef double width, centre, z, value, p, x, a, h_t, bent, mass = 0.0, peak = -INFINITY
    cdef double* H = information  # holds the weighted sum of second derivatives until the end
    cdef bint derivatives = score != NULL
    for g in range(shape.groups):
        group_count[g] = t[g] = 0.0
    for k in range(types):
        if shape.group[k] >= 0:
            group_count[shape.group[k]] += count[k]
    if derivatives:
        memset(score, 0, size * sizeof(double))
        memset(H, 0, size * size * sizeof(double))
        memset(effects, 0, (1 + shape.groups) * sizeof(double))
    for k in range(shape.censored):
        if hit[k] and shape.group[k] >= 0:
            return integrate_jointly(shape, local, count, hit, score, H, effects)
    centre = outer_mode(shape, local, count, hit, group_count, t, &width)
    for j in range(shape.outer.size):
        i = outwards(&shape.outer, j)
        z = centre + width * shape.outer.node[i]
        value = shape.outer.log_weight[i] - 0.5 * z * z
        for g in range(shape.groups):
            total[g] = 0.0
        for k in range(types):
            rate[k] = exp(min(local[loads + k] * z, 100.0))
            value += count[k] * local[loads + k] * z
            if shape.group[k] < 0:
                value -= rate[k] * local[k]
            else:
                total[shape.group[k]] += rate[k] * local[k]
            if k < shape.censored and hit[k]:
                x = -expm1(-rate[k] * local[types + k] - head_start(shape, local, k))
                value += log(x)
                odds[k] = (1.0 - x) / x
        for g in range(shape.groups):
            inner[g] = inner_integral(
                lanes, &shape.inner, group_count[g], total[g], local[scales + g], &t[g], derivatives
            )
            value += inner[g].value
        peak = value if j == 0 else peak
        p = exp(value - peak)
        mass += p
        if not (derivatives and p > 1e-18):
            continue
        effects[0] += p * z
        for g in range(shape.groups):
            effects[1 + g] += p * inner[g].mean
            f[scales + g] = inner[g].s
            H[(scales + g) * (size + 1)] += p * inner[g].ss
        for k in range(types):
            g, a = shape.group[k], z * local[k]
            h_t = rate[k] * (inner[g].t if g >= 0 else -1.0)
            f[k], f[loads + k] = h_t, count[k] * z + h_t * a
            H[(loads + k) * size + k] += p * h_t * z
            H[(loads + k) * (size + 1)] += p * h_t * z * a
            if k < shape.censored:
                f[types + k] = rate[k] * odds[k] if hit[k] else 0.0
                if hit[k]:
                    x = rate[k] * local[types + k]
                    bent = p * odds[k] * (1.0 - x * (1.0 + odds[k]))
                    f[loads + k] += z * x * odds[k]
                    H[(types + k) * (size + 1)] -= p * f[types + k] * rate[k] * (1.0 + odds[k])
                    H[(loads + k) * size + types + k] += z * rate[k] * bent
                    H[(loads + k) * (size + 1)] += z * z * x * bent
                if k < shape.heads:
                    f[starts + k] = odds[k] if hit[k] else 0.0
                    if hit[k]:
                        bent = p * odds[k] * (1.0 + odds[k])
                        H[(starts + k) * (size + 1)] -= bent
                        H[(starts + k) * size + types + k] -= rate[k] * bent
                        H[(loads + k) * size + starts + k] -= z * x * bent
            if g >= 0:
                H[(scales + g) * size + k] += p * inner[g].ts * rate[k]
                H[(scales + g) * size + loads + k] += p * inner[g].ts * rate[k] * a
                for other in range(types):
                    if shape.group[other] == g:
                        x = p * inner[g].tt * rate[k] * rate[other]
                        H[(loads + k) * size + other] += x * a
                        H[k * size + other] += x
                        H[(loads + k) * size + loads + other] += x * a * z * local[other]
        add_score(size, p, f, score, H)
    if derivatives:
        finish(shape, mass, score, H, effects)
    return peak + log(mass * width)


cdef dict rules = {}


cdef int set_rule(Rule* rule, Py_ssize_t size) except -1:
    cdef Py_ssize_t j
    if not 1 <= size <= MOST_NODES:
        raise ValueError("a rule has 1 to 128 nodes")
    if size not in rules:
        node, weight = hermegauss(size)
        rules[size] = node.tolist(), (np.log(weight / weight.sum()) + node * node / 2).tolist()
    rule.size = size
    for j in range(size):
        rule.node[j], rule.log_weight[j] = rules[size][0][j], rules[size][1][j]
    return 0


cdef class Quadrature:
    """Nested rules of `outer` and `inner` nodes, for types in the given groups."""

    def __init__(
        self,
        const Py_ssize_t[::1] group,
        Py_ssize_t censored,
        Py_ssize_t outer,
        Py_ssize_t inner,
        Py_ssize_t heads=0,
    ):
        cdef Py_ssize_t k
        if not 0 <= censored <= group.shape[0] <= MOST_TYPES:
            raise ValueError("there may be at most 16 types")
        if not 0 <= heads <= censored:
            raise ValueError("only a window can have a head start")
        self.shape.heads = heads
        self.shape.types, self.shape.censored, self.shape.groups = group.shape[0], censored, 0
        for k in range(group.shape[0]):
            if not -1 <= group[k] < (1 if k < censored else group.shape[0]):
                raise ValueError("a group is out of range")
            self.shape.group[k] = group[k]
            self.shape.groups = max(self.shape.groups, group[k] + 1)
        for k in range(censored):
            if group[k] >= 0 and self.shape.groups > 1:
                raise ValueError("a type with a window can only be in the one group")
        set_rule(&self.shape.outer, outer)
        set_rule(&self.shape.inner, inner)

    def integrate(
        self,
        Py_ssize_t start,
        Py_ssize_t stop,
        const double[:, ::1] local,
        const double[:, ::1] count,
        const unsigned char[:, ::1] hit,
        double[::1] value,
        double[:, ::1] score=None,
        double[:, :, ::1] information=None,
        double[:, ::1] effects=None,
    ):
        """Write the log integral for a range of subjects and, if asked, the other three arrays."""
        cdef const Shape* shape = &self.shape
        cdef Py_ssize_t i, size = 2 * shape.types + shape.censored + shape.heads + shape.groups
        cdef bint full = score is not None
        if not (
            0 <= start <= stop <= min(local.shape[0], count.shape[0], hit.shape[0], value.shape[0])
            and local.shape[1] == size and count.shape[1] == hit.shape[1] == shape.types
        ) or full and (
            information is None or effects is None or effects.shape[1] != 1 + shape.groups
            or stop > min(score.shape[0], information.shape[0], effects.shape[0])
            or not score.shape[1] == information.shape[1] == information.shape[2] == size
        ):
            raise ValueError("the shapes do not agree")
        with nogil:
            for i in range(start, stop):
                value[i] = integrate_subject(
                    shape,
                    &local[i, 0],
                    &count[i, 0],
                    &hit[i, 0],
                    &score[i, 0] if full else NULL,
                    &information[i, 0, 0] if full else NULL,
                    &effects[i, 0] if full else NULL,
                )
