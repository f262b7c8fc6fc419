# exp, log and the normal tail without branches or look-ups, so that loops over them vectorise.
# Relative error is a few units in the last place. exp flushes subnormal results to zero.

from libc.math cimport INFINITY, NAN, fabs
from libc.stdint cimport uint64_t


cdef union Word:
    double real
    uint64_t bits


cdef inline double clamp(double x, double low, double high) noexcept nogil:
    # NaN passes through.
    x = low if x < low else x
    return high if x > high else x


cdef inline double reduced_expm1(double x, double* power) noexcept nogil:
    # Writes 2^k and returns exp(r) - 1, where x = k log 2 + r and |r| <= log(2) / 2.
    cdef double rounder = 6755399441055744.0  # 1.5 * 2^52: adding it leaves k in the low bits
    cdef Word word
    x = clamp(x, -708.0, 709.0)
    word.real = x * 1.4426950408889634 + rounder
    cdef double k = word.real - rounder
    cdef double r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    word.bits = (word.bits + 1023) << 52
    power[0] = word.real
    cdef double r2 = r * r
    cdef double even = 1.0 / 479001600.0
    cdef double odd = 1.0 / 6227020800.0
    even = even * r2 + 1.0 / 3628800.0
    odd = odd * r2 + 1.0 / 39916800.0
    even = even * r2 + 1.0 / 40320.0
    odd = odd * r2 + 1.0 / 362880.0
    even = even * r2 + 1.0 / 720.0
    odd = odd * r2 + 1.0 / 5040.0
    even = even * r2 + 1.0 / 24.0
    odd = odd * r2 + 1.0 / 120.0
    even = even * r2 + 0.5
    odd = odd * r2 + 1.0 / 6.0
    return r + r2 * (even + r * odd)


cdef inline double vexp(double x) noexcept nogil:
    cdef double power
    cdef double fraction = reduced_expm1(x, &power)
    cdef double result = power * fraction + power
    result = 0.0 if x < -708.0 else result
    return INFINITY if x > 709.0 else result


cdef inline double vexpm1(double x) noexcept nogil:
    cdef double power
    cdef double fraction = reduced_expm1(x, &power)
    cdef double result = power * fraction + (power - 1.0)
    return INFINITY if x > 709.0 else result


cdef inline double twice_atanh(double s) noexcept nogil:
    # log((1 + s) / (1 - s)) for |s| <= 0.172
    cdef double s2 = s * s
    cdef double s4 = s2 * s2
    cdef double even = 2.0 / 19.0
    cdef double odd = 2.0 / 21.0
    even = even * s4 + 2.0 / 15.0
    odd = odd * s4 + 2.0 / 17.0
    even = even * s4 + 2.0 / 11.0
    odd = odd * s4 + 2.0 / 13.0
    even = even * s4 + 2.0 / 7.0
    odd = odd * s4 + 2.0 / 9.0
    even = even * s4 + 2.0 / 3.0
    odd = odd * s4 + 2.0 / 5.0
    return 2.0 * s + s * s2 * (even + s2 * odd)


cdef inline double vlog(double x) noexcept nogil:
    cdef uint64_t root_half = 0x3FE6A09E667F3BCDULL
    cdef Word mantissa, exponent
    cdef double bias = 1077.0 if x < 2.2250738585072014e-308 else 1023.0
    mantissa.real = x * 18014398509481984.0 if x < 2.2250738585072014e-308 else x
    mantissa.bits += 0x3FF0000000000000ULL - root_half
    exponent.bits = (mantissa.bits >> 52) | 0x4330000000000000ULL
    mantissa.bits = (mantissa.bits & 0x000FFFFFFFFFFFFFULL) + root_half
    cdef double k = (exponent.real - 4503599627370496.0) - bias
    cdef double result = twice_atanh((mantissa.real - 1.0) / (mantissa.real + 1.0))
    result = k * 0.6931471803691238 + (result + k * 1.9082149292705877e-10)
    result = result if x < INFINITY else x
    result = -INFINITY if x == 0.0 else result
    return NAN if x < 0.0 else result


cdef inline double log1p_unit(double x) noexcept nogil:
    # log(1 + x) for -0.29 <= x <= 1
    cdef double top = x - 1.0 if x > 0.41 else x
    cdef double bottom = x + 3.0 if x > 0.41 else x + 2.0
    cdef double shift = 0.6931471805599453 if x > 0.41 else 0.0
    return twice_atanh(top / bottom) + shift


cdef inline double softplus(double x, double* rising, double* falling) noexcept nogil:
    # log(1 + exp(x)). Writes the logistic function at x and at -x.
    return softplus_from(x, vexp(-fabs(x)), rising, falling)


cdef inline void shrunk(const double* x, double* out, Py_ssize_t count) noexcept nogil:
    # exp(-|x|). In a loop of its own, since a processor overlaps rows only if each is short.
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = vexp(-fabs(x[i]))


cdef inline double softplus_from(
    double x, double small, double* rising, double* falling
) noexcept nogil:
    # The same as softplus, given exp(-|x|).
    cdef double larger = 1.0 / (1.0 + small)
    cdef double smaller = small * larger
    rising[0] = larger if x > 0.0 else smaller
    falling[0] = smaller if x > 0.0 else larger
    return (x if x > 0.0 else 0.0) + log1p_unit(small)


cdef inline double scaled_normal_tail(double z) noexcept nogil:
    # exp(z^2 / 2) P(Z > z) for z >= 0. The polynomial interpolates z + 5 times that at the 24
    # Chebyshev nodes in t, worked out to 60 digits.
    cdef double shrink = 1.0 / (z + 5.0)
    cdef double t = 1.0 - 10.0 * shrink
    cdef double t2 = t * t
    cdef double even = -7.842796363635921e-10
    cdef double odd = -1.4191921893580604e-10
    even = even * t2 + 9.268659037027118e-09
    odd = odd * t2 + 1.322102962781694e-09
    even = even * t2 - 6.740161179772032e-08
    odd = odd * t2 - 7.068045653980906e-09
    even = even * t2 + 4.334561019475754e-07
    odd = odd * t2 + 3.87533092243584e-08
    even = even * t2 - 2.768861633372941e-06
    odd = odd * t2 - 3.337060350835977e-07
    even = even * t2 + 1.6680843519640492e-05
    odd = odd * t2 + 3.979457180792049e-06
    even = even * t2 - 5.9375585163440916e-05
    odd = odd * t2 - 4.976236467507681e-05
    even = even * t2 - 0.0007978694284287862
    odd = odd * t2 + 0.0005448989774454366
    even = even * t2 + 0.02079506680331947
    odd = odd * t2 - 0.002993376760347635
    even = even * t2 + 0.16502036617018967
    odd = odd * t2 - 0.06911863870695671
    even = even * t2 + 0.49530561596998063
    odd = odd * t2 - 0.31353315667128584
    even = even * t2 + 0.769193049750063
    odd = odd * t2 - 0.6653825028900568
    return (even + t * odd) * shrink


cdef inline double capped_exp(double z) noexcept nogil:
    # Survival is 0 long before the cap, and squares of the result stay finite.
    return vexp(clamp(z, -1000.0, 300.0))
