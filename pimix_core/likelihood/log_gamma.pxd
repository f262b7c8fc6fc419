# Prentice's log-gamma law, with two derivatives in its shape q. Its log density at w is
#     c(q) - g(w, q),    g = (exp(q w) - 1 - q w) / q^2,
# which is smooth through q = 0, the normal law. A tail is the density times a ratio M, found by
# the incomplete gamma series where that is short, and by quadrature elsewhere.

from libc.math cimport exp, fabs, log, log1p, sqrt

from pimix_core.simd.tiles cimport NODES, TERMS, Law, Standard
from pimix_core.simd.vector_math cimport vexp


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


cdef inline void ratio_by_series(const Law* law, double w, double x, double* out) noexcept nogil:
    # M for the tail where the gamma variate is below x, and two q-derivatives of log M.
    cdef double q = law.skew
    cdef double pull = w - 2.0 / q, turn = 2.0 / (q * q)
    cdef double term = 1.0, total = 1.0, first = 0.0, second = 0.0, rate
    cdef int n
    for n in range(1, TERMS):
        term *= x * law.ratio[n]
        rate = n * pull + law.drift[n]
        total += term
        first += term * rate
        second += term * (rate * rate + n * turn + law.bend[n])
        if term < 1e-18 * total:
            break
    first /= total
    out[0] = fabs(q) * total
    out[1] = first + 1.0 / q
    out[2] = second / total - first * first - 0.5 * turn


cdef inline void ratio_by_quadrature(
    const Law* law, double w, const Deficit* g, double* out
) noexcept nogil:
    # The same for the tail that leads away from the mode. It uses the identity
    # g(w + d) - g(w) = g_w(w) d + exp(q w) g(d), which cannot cancel.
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
    out[1] = first[0] / mass[0]
    out[2] = second[0] / mass[0] - out[1] * out[1]


cdef inline double within_range(double w, double q) noexcept nogil:
    # Beyond this the tail is exp(-1e60): nothing changes but the risk of overflow.
    return 150.0 / q if q * w > 150.0 else w


cdef inline void log_gamma_density(const Law* law, double w, double* out) noexcept nogil:
    # Minus the log density, and its derivatives in w, ww, q, wq and qq.
    cdef Deficit g = deficit(within_range(w, law.skew), law.skew)
    out[0] = g.value - law.constant[0]
    out[1] = g.w
    out[2] = g.ww
    out[3] = g.q - law.constant[1]
    out[4] = g.wq
    out[5] = g.qq - law.constant[2]


cdef inline void log_gamma_hazard(const Law* law, double w, double* out) noexcept nogil:
    # The cumulative hazard, and its derivatives in the same order.
    cdef double q = law.skew
    w = within_range(w, q)
    cdef Deficit g = deficit(w, q)
    cdef double ratio[3]
    cdef bint upper
    if 30.0 * q * q >= 1.0 and (g.ww <= 1.0 or g.ww <= 2.0 * q * q):
        ratio_by_series(law, w, g.ww / (q * q), ratio)
        upper = q < 0.0
    else:
        ratio_by_quadrature(law, w, &g, ratio)
        upper = w >= 0.0
    cdef double density_q = law.constant[1] - g.q
    cdef double tail_q = density_q + ratio[1]
    cdef double tail_qq = law.constant[2] - g.qq + ratio[2]
    cdef double density, tail, odds
    if upper:
        out[0] = g.value - law.constant[0] - log(ratio[0])
        out[1] = 1.0 / ratio[0]
        out[3] = -tail_q
        out[4] = -out[1] * ratio[1]
        out[5] = -tail_qq
    else:
        density = exp(law.constant[0] - g.value)
        tail = density * ratio[0]
        odds = tail / (1.0 - tail)
        out[0] = -log1p(-tail)
        out[1] = density / (1.0 - tail)
        out[3] = odds * tail_q
        out[4] = out[1] * (density_q + out[3])
        out[5] = odds * (tail_qq + tail_q * tail_q) + out[3] * out[3]
    out[2] = out[1] * (out[1] - g.w)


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


cdef inline void store(Standard* f, Py_ssize_t i, const double* d) noexcept nogil:
    f.value[i], f.z[i], f.zz[i], f.s[i], f.zs[i], f.ss[i] = d[0], d[1], d[2], d[3], d[4], d[5]
