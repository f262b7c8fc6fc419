# Prentice's log-gamma law, with two derivatives in its shape q. Its log density at w is
#     c(q) - g(w, q),    g = (exp(q w) - 1 - q w) / q^2,
# which is smooth through q = 0, the normal law. A tail is the density times a ratio M, found by
# the incomplete gamma series where that is short, and by quadrature elsewhere.

from libc.math cimport fabs, log1p, sqrt

from pimix_core.simd.tiles cimport NODES, TERMS, TILE, Law, Standard
from pimix_core.simd.vector_math cimport vexp, vlog


cdef enum:
    LANES = 16  # rows whose series run side by side


cdef struct Deficit:
    # g and its derivatives
    double value
    double w
    double ww
    double q
    double qq
    double wq
    double wqq


cdef inline Deficit deficit(double w, double q) noexcept nogil:
    # With v = q w, g = w^2 e0, where e0 = (exp(v) - 1 - v) / v^2 has derivatives e1 and e2.
    cdef double v = q * w
    cdef double growth = vexp(v)
    # Near zero: the series of r = (exp(v) - 1 - v - ... - v^4 / 24) / v^5 and two derivatives.
    cdef double r0 = 1.0 / 355687428096000.0, r1 = 0.0, r2 = 0.0
    cdef double coefficient = r0
    cdef int n
    for n in range(17, 5, -1):
        coefficient *= n
        r2 = r2 * v + 2.0 * r1
        r1 = r1 * v + r0
        r0 = r0 * v + coefficient
    cdef double near0 = 0.5 + v * (1.0 / 6.0 + v * (1.0 / 24.0 + v * r0))
    cdef double near1 = 1.0 / 6.0 + v * (1.0 / 12.0 + v * (3.0 * r0 + v * r1))
    cdef double near2 = 1.0 / 12.0 + v * (6.0 * r0 + v * (6.0 * r1 + v * r2))
    cdef double inverse = 1.0 / (1.0 if fabs(v) < 0.5 else v)
    cdef double slope = (growth - 1.0) * inverse
    cdef double far0 = (slope - 1.0) * inverse
    cdef double far1 = (slope - 2.0 * far0) * inverse
    cdef double far2 = ((growth - slope) * inverse - 3.0 * far1) * inverse
    cdef double e0 = near0 if fabs(v) < 0.5 else far0
    cdef double e1 = near1 if fabs(v) < 0.5 else far1
    cdef double e2 = near2 if fabs(v) < 0.5 else far2
    cdef Deficit g
    g.value = w * w * e0
    g.w = w * (1.0 + v * e0)
    g.ww = growth
    g.q = w * w * w * e1
    g.qq = w * w * w * w * e2
    g.wq = w * w * (e0 + v * e1)
    g.wqq = w * w * w * (2.0 * e1 + v * e2)
    return g


cdef inline void ratios_by_series(
    const Law* law, const double* w, const double* x, double* out
) noexcept nogil:
    # For LANES rows, M for the tail where the gamma variate is below x, and two q-derivatives of
    # log M. They go to out with a stride of TILE.
    cdef double q = law.skew, turn = 2.0 / (q * q), rate, ratio, drift, bend
    cdef double[LANES] pull, term, total, first, second
    cdef double leading = 1.0, largest = 0.0
    cdef int n, i
    for i in range(LANES):
        pull[i], term[i], total[i], first[i], second[i] = w[i] - 2.0 / q, 1.0, 1.0, 0.0, 0.0
        largest = x[i] if x[i] > largest else largest
    for n in range(1, TERMS):
        ratio, drift, bend = law.ratio[n], law.drift[n], n * turn + law.bend[n]
        for i in range(LANES):
            term[i] *= x[i] * ratio
            rate = n * pull[i] + drift
            total[i] += term[i]
            first[i] += term[i] * rate
            second[i] += term[i] * (rate * rate + bend)
        leading *= largest * ratio
        if leading < 1e-17:
            break
    for i in range(LANES):
        rate = first[i] / total[i]
        out[i] = fabs(q) * total[i]
        out[TILE + i] = rate + 1.0 / q
        out[2 * TILE + i] = second[i] / total[i] - rate * rate - 0.5 * turn


cdef inline void ratio_by_quadrature(const Law* law, double w, double* out) noexcept nogil:
    # The same for one row, and the tail that leads away from the mode. It uses the identity
    # g(w + d) - g(w) = g_w(w) d + exp(q w) g(d), which cannot cancel.
    cdef Deficit g = deficit(w, law.skew)
    cdef double q = law.skew, slope = g.w, growth = g.ww, slope_q = g.wq, slope_qq = g.wqq
    cdef double span = 72.0 / (fabs(slope) + sqrt(slope * slope + 72.0 * growth))
    cdef double fall, d, rate
    cdef double mass[NODES]
    cdef double first[NODES]
    cdef double second[NODES]
    cdef Deficit step
    cdef int j, _
    span = span if w >= 0.0 else -span
    for _ in range(12):  # Newton's method for the distance at which the density is negligible
        step = deficit(span, q)
        fall = slope * span + growth * step.value
        if 34.0 < fall < 40.0:
            break
        span -= (fall - 36.0) / (slope + growth * step.w)
    for j in range(NODES):
        d = span * law.node[j]
        step = deficit(d, q)
        mass[j] = law.node_weight[j] * vexp(-slope * d - growth * step.value)
        rate = slope_q * d + growth * (w * step.value + step.q)
        first[j] = -mass[j] * rate
        second[j] = mass[j] * (
            rate * rate - slope_qq * d - growth * (w * (w * step.value + 2.0 * step.q) + step.qq)
        )
    for j in range(1, NODES):
        mass[0] += mass[j]
        first[0] += first[j]
        second[0] += second[j]
    out[0] = fabs(span) * mass[0]
    out[TILE] = first[0] / mass[0]
    out[2 * TILE] = second[0] / mass[0] - out[TILE] * out[TILE]


cdef inline double within_range(double w, double q) noexcept nogil:
    # Beyond this the tail is exp(-1e60): nothing changes but the risk of overflow.
    return 150.0 / q if q * w > 150.0 else w


cdef inline void log_gamma_density(
    const Law* law, const double* at, Standard* f, Py_ssize_t count
) noexcept nogil:
    # Minus the log density at each w, and its derivatives, with q as the shape.
    cdef Py_ssize_t i
    cdef Deficit g
    cdef double q = law.skew, c0 = law.constant[0], c1 = law.constant[1], c2 = law.constant[2]
    cdef double[TILE] w
    for i in range(count):
        w[i] = within_range(at[i], q)
    for i in range(count):
        g = deficit(w[i], q)
        f.value[i], f.z[i], f.zz[i] = g.value - c0, g.w, g.ww
        f.s[i], f.zs[i], f.ss[i] = g.q - c1, g.wq, g.qq - c2


cdef inline void log_gamma_hazard(
    const Law* law, const double* at, Standard* f, Py_ssize_t count
) noexcept nogil:
    # The same for the cumulative hazard.
    cdef double q = law.skew, u = q * q
    cdef double[TILE] w, x, upper
    cdef double ratio[3 * TILE]
    cdef double tail_q, tail_qq, density, tail, rest, hazard, lower_q, logged, inverse
    cdef Py_ssize_t i
    # The series serves while the other tail, which is 1 less its sum, keeps nearly every digit.
    cdef double reach = 1.0 + 2.0 * fabs(q) + 2.0 * u if 30.0 * u >= 1.0 else -1.0
    log_gamma_density(law, at, f, count)
    for i in range(count):
        w[i], x[i] = at[i], f.zz[i] / u if f.zz[i] <= reach else 0.0
        upper[i] = -q if f.zz[i] <= reach else (1.0 if at[i] >= 0.0 else -1.0)
    for i in range(count, (count + LANES - 1) // LANES * LANES):
        w[i] = x[i] = 0.0
    for i in range((count + LANES - 1) // LANES * (reach > 0.0)):
        ratios_by_series(law, &w[i * LANES], &x[i * LANES], &ratio[i * LANES])
    for i in range(count):
        if not f.zz[i] <= reach:
            ratio_by_quadrature(law, within_range(at[i], q), &ratio[i])
    for i in range(count):
        tail_q, tail_qq = ratio[TILE + i] - f.s[i], ratio[2 * TILE + i] - f.ss[i]
        density = vexp(-f.value[i])
        tail = density * ratio[i]
        rest = ratio[i] if upper[i] > 0.0 else 1.0 - tail
        inverse, logged = 1.0 / rest, vlog(rest)
        # With this correction, log(1 - tail) keeps its digits however small the tail.
        f.value[i] = (f.value[i] if upper[i] > 0.0 else (tail - (1.0 - rest)) * inverse) - logged
        hazard, lower_q = inverse * (1.0 if upper[i] > 0.0 else density), tail * inverse * tail_q
        f.zs[i] = hazard * (-ratio[TILE + i] if upper[i] > 0.0 else lower_q - f.s[i])
        f.ss[i] = -tail_qq if upper[i] > 0.0 else (
            tail * inverse * (tail_qq + tail_q * tail_q) + lower_q * lower_q
        )
        f.s[i] = -tail_q if upper[i] > 0.0 else lower_q
        f.z[i], f.zz[i] = hazard, hazard * (hazard - f.z[i])


cdef inline void set_log_gamma_constant(Law* law) noexcept nogil:
    # c(q) = -log(2 pi) / 2 - R(1 / q^2), where R is the remainder of Stirling's formula.
    cdef double[6] stirling = [
        1.0 / 12, -1.0 / 360, 1.0 / 1260, -1.0 / 1680, 1.0 / 1188, -691.0 / 360360
    ]
    cdef double q = law.skew, u = q * q, r0 = 0.0, r1 = 0.0, r2 = 0.0, k, power
    cdef int n, degree
    if 15.0 * u <= 1.0:  # the series, in powers of q
        power = 1.0
        for n in range(6):
            degree = 4 * n + 2
            r0 += stirling[n] * power * u
            r1 += stirling[n] * power * q * degree
            r2 += stirling[n] * power * degree * (degree - 1)
            power *= u * u
    else:  # raise the index until the series holds; derivatives are in the index at first
        k = 1.0 / u
        while k < 15.0:
            r0 += (k + 0.5) * log1p(1.0 / k) - 1.0
            r1 += log1p(1.0 / k) - (k + 0.5) / (k * (k + 1.0))
            r2 += 0.5 / (k * k * (k + 1.0) * (k + 1.0))
            k += 1.0
        power = 1.0 / k
        for n in range(6):
            degree = 2 * n + 1
            r0 += stirling[n] * power
            r1 -= stirling[n] * power * degree / k
            r2 += stirling[n] * power * degree * (degree + 1) / (k * k)
            power /= k * k
        r2 = r2 * 4.0 / (u * u * u) + r1 * 6.0 / (u * u)
        r1 *= -2.0 / (u * q)
    law.constant[0] = -0.9189385332046727 - r0
    law.constant[1] = -r1
    law.constant[2] = -r2


cdef inline void prepare_log_gamma(Law* law, double q, const double* rule) noexcept nogil:
    # `rule` holds the Gauss-Legendre nodes on (0, 1), and then their weights.
    cdef double u, harmonic = 0.0, squares = 0.0
    cdef int n
    law.skew = q
    set_log_gamma_constant(law)
    for n in range(NODES):
        law.node[n], law.node_weight[n] = rule[n], rule[NODES + n]
    u = law.skew * law.skew
    if 30.0 * u >= 0.5:
        for n in range(1, TERMS):
            law.ratio[n] = 1.0 / (1.0 / u + n)
            harmonic += law.ratio[n]
            squares += law.ratio[n] * law.ratio[n]
            law.drift[n] = 2.0 * harmonic / (u * law.skew)
            law.bend[n] = (4.0 * squares / u - 6.0 * harmonic) / (u * u)
