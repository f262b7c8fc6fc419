"""The vectorised loops. The build compiles this file once for each instruction set."""

from cpython.pycapsule cimport PyCapsule_New

from pimix_core.likelihood.row_terms cimport row_terms
# The families that are included below draw on all of these.
from pimix_core.simd.tiles cimport *
from pimix_core.simd.vector_math cimport *


cdef void exp_loop(const double* x, double* out, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = vexp(x[i])


cdef void log_loop(const double* x, double* out, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = vlog(x[i])


cdef void add_multiple(double a, const double* x, double* out, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] += a * x[i]


cdef void multiply(const double* x, const double* y, double* out, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = x[i] * y[i]


cdef double dot(const double* x, const double* y, Py_ssize_t count) noexcept nogil:
    # Sixteen running sums: the order of addition is the same at every vector width.
    cdef double sums[16]
    cdef double rest = 0.0
    cdef Py_ssize_t j
    for j in range(16):
        sums[j] = 0.0
    while count >= 16:
        for j in range(16):
            sums[j] += x[j] * y[j]
        x += 16
        y += 16
        count -= 16
    for j in range(count):
        rest += x[j] * y[j]
    for j in range(8):
        sums[j] += sums[j + 8]
    for j in range(4):
        sums[j] += sums[j + 4]
    return (sums[0] + sums[2]) + (sums[1] + sums[3]) + rest


cdef extern from *:
    """
    /* Four doubles. Compilers do not find this register blocking by themselves. */
    #if defined(__GNUC__)
    typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));
    #define QUAD_AT(a, k) (a)[k]
    #define QUAD_ADD_PRODUCT(s, a, b) ((s) += (a) * (b))
    #define QUAD_ADD(s, a) ((s) += (a))
    #define QUAD_ADD_MULTIPLE(s, c, a) ((s) += (c) * (a))
    #else
    typedef struct { double at[4]; } Quad;
    #define QUAD_AT(a, k) (a).at[k]
    #define QUAD_ADD_PRODUCT(s, a, b) \\
        for (int k_ = 0; k_ < 4; k_++) QUAD_AT(s, k_) += QUAD_AT(a, k_) * QUAD_AT(b, k_)
    #define QUAD_ADD(s, a) for (int k_ = 0; k_ < 4; k_++) QUAD_AT(s, k_) += QUAD_AT(a, k_)
    #define QUAD_ADD_MULTIPLE(s, c, a) \\
        for (int k_ = 0; k_ < 4; k_++) QUAD_AT(s, k_) += (c) * QUAD_AT(a, k_)
    #endif
    #define QUAD_STORE(x, a) (*(Quad*)(x) = (a))
    #define QUAD_CLEAR(a) ((a) = (Quad){0})
    #define QUAD_LOAD(a, x) ((a) = *(const Quad*)(x))
    #define QUAD_TOTAL(a) ((QUAD_AT(a, 0) + QUAD_AT(a, 2)) + (QUAD_AT(a, 1) + QUAD_AT(a, 3)))
    """
    ctypedef struct Quad:
        pass
    void QUAD_CLEAR(Quad) noexcept nogil
    void QUAD_LOAD(Quad, const double*) noexcept nogil
    void QUAD_ADD_PRODUCT(Quad, Quad, Quad) noexcept nogil
    void QUAD_ADD(Quad, Quad) noexcept nogil
    void QUAD_ADD_MULTIPLE(Quad, double, Quad) noexcept nogil
    void QUAD_STORE(double*, Quad) noexcept nogil
    double QUAD_TOTAL(Quad) noexcept nogil


cdef inline void few_dots(
    const double* x, const double** y, int many, Py_ssize_t count, double* out, Py_ssize_t stride
) noexcept nogil:
    cdef Quad sums[8]
    cdef Quad first, second, other
    cdef double total
    cdef Py_ssize_t i, whole = count - count % 8
    cdef int j
    for j in range(2 * many):
        QUAD_CLEAR(sums[j])
    for i in range(0, whole, 8):
        QUAD_LOAD(first, x + i)
        QUAD_LOAD(second, x + i + 4)
        for j in range(many):
            QUAD_LOAD(other, y[j] + i)
            QUAD_ADD_PRODUCT(sums[2 * j], first, other)
            QUAD_LOAD(other, y[j] + i + 4)
            QUAD_ADD_PRODUCT(sums[2 * j + 1], second, other)
    for j in range(many):
        QUAD_ADD(sums[2 * j], sums[2 * j + 1])
        out[j * stride] += QUAD_TOTAL(sums[2 * j])
    for j in range(many * (whole < count)):
        total = 0.0
        for i in range(whole, count):
            total += x[i] * y[j][i]
        out[j * stride] += total


cdef void dots(
    const double* x, const double** y, Py_ssize_t many, Py_ssize_t count, double* out,
    Py_ssize_t stride,
) noexcept nogil:
    # Adds the inner product of x and y[j] to out[j * stride].
    while many >= 4:
        few_dots(x, y, 4, count, out, stride)
        y, out, many = y + 4, out + 4 * stride, many - 4
    if many == 3:
        few_dots(x, y, 3, count, out, stride)
    elif many == 2:
        few_dots(x, y, 2, count, out, stride)
    elif many == 1:
        out[0] += dot(x, y[0], count)


cdef void combine(
    const double* a, const double** x, Py_ssize_t many, Py_ssize_t count, double* out
) noexcept nogil:
    # Sets out to the sum of a[j] * x[j], for at least one j. It takes three at a time.
    cdef Py_ssize_t i, j
    cdef double a0, a1, a2
    cdef const double* x0
    cdef const double* x1
    cdef const double* x2
    for j in range(0, many, 3):
        a0, a1, a2 = a[j], a[j + 1] if j + 1 < many else 0.0, a[j + 2] if j + 2 < many else 0.0
        x0, x1, x2 = x[j], x[min(j + 1, many - 1)], x[min(j + 2, many - 1)]
        for i in range(count * (j == 0)):
            out[i] = a0 * x0[i] + a1 * x1[i] + a2 * x2[i]
        for i in range(count * (j > 0)):
            out[i] += a0 * x0[i] + a1 * x1[i] + a2 * x2[i]


cdef inline void twelve_dots(
    const double* x, const double** y, Py_ssize_t count, double* out
) noexcept nogil:
    # Three rows of a tile against four vectors. The running sums stay in registers.
    cdef Quad sums[12]
    cdef Quad first, second, third, other
    cdef Py_ssize_t i, j, whole = count - count % 4
    for j in range(12):
        QUAD_CLEAR(sums[j])
    for i in range(0, whole, 4):
        QUAD_LOAD(first, x + i)
        QUAD_LOAD(second, x + TILE + i)
        QUAD_LOAD(third, x + 2 * TILE + i)
        for j in range(4):
            QUAD_LOAD(other, y[j] + i)
            QUAD_ADD_PRODUCT(sums[j], first, other)
            QUAD_ADD_PRODUCT(sums[4 + j], second, other)
            QUAD_ADD_PRODUCT(sums[8 + j], third, other)
    for j in range(12):
        out[j] = QUAD_TOTAL(sums[j])
    for i in range(whole, count):
        for j in range(12):
            out[j] += x[j // 4 * TILE + i] * y[j % 4][i]


cdef void products(
    const double** x,
    Py_ssize_t rows,
    const double** y,
    Py_ssize_t columns,
    const double* weight,
    Py_ssize_t count,
    double* out,
    Py_ssize_t stride,
) noexcept nogil:
    # Adds the weighted inner product of x[j] and y[k] to out[j * stride + k], over one tile. If x
    # is y, only the lower triangle is sure to be filled.
    cdef double scaled[3 * TILE]
    cdef double found[12]
    cdef const double* four[4]
    cdef Py_ssize_t j, k, a, b, last
    for j in range(0, rows, 3):
        for a in range(3):
            multiply(weight, x[min(j + a, rows - 1)], scaled + a * TILE, count)
        last = min(j + 3, columns) if x == y else columns
        for k in range(0, last, 4):
            for b in range(4):
                four[b] = y[min(k + b, last - 1)]
            twelve_dots(scaled, four, count, found)
            for a in range(min(3, rows - j)):
                for b in range(min(4, last - k)):
                    out[(j + a) * stride + k + b] += found[4 * a + b]


cdef void add_outer(
    const double* x, const double* weight, Py_ssize_t count, Py_ssize_t size, double* out
) noexcept nogil:
    # Adds weight[k] x_k x_k' to the lower triangle of out, where the vectors x_k lie end to end.
    # count and size are multiples of 4. A row of zeros is passed over, so categories cost little.
    cdef Quad total, other
    cdef double scaled[4]
    cdef Py_ssize_t i, j, block
    cdef int k
    for block in range(count // 4):
        for j in range(size):
            for k in range(4):
                scaled[k] = weight[4 * block + k] * x[k * size + j]
            if scaled[0] == 0.0 and scaled[1] == 0.0 and scaled[2] == 0.0 and scaled[3] == 0.0:
                continue
            for i in range(0, j + 1, 4):
                QUAD_LOAD(total, out + j * size + i)
                for k in range(4):
                    QUAD_LOAD(other, x + k * size + i)
                    QUAD_ADD_MULTIPLE(total, scaled[k], other)
                QUAD_STORE(out + j * size + i, total)
        x += 4 * size


cdef Lanes lanes
families = {}  # by name: its number, its parameters' links, and if its hazards are proportional


cdef int declare(
    str name, OverTile hazard, OverTile density, Prepare prepare, dict links, bint proportional
) except -1:
    # `links` names the parameters beside the predictor: a scale, a shape, or both.
    if len(families) == MOST_FAMILIES:
        raise ImportError("there are too many families")
    lanes.families[len(families)] = Family(hazard, density, prepare, "shape" in links)
    families[name] = len(families), links, proportional
    return 0


include "families.pxi"  # which the build makes from the folder of families
include "pimix_core/states/passes.pxi"

lanes.exp = exp_loop
lanes.log = log_loop
lanes.add_multiple = add_multiple
lanes.multiply = multiply
lanes.dot = dot
lanes.dots = dots
lanes.combine = combine
lanes.products = products
lanes.add_outer = add_outer
lanes.row_terms = row_terms
lanes.state_passes = state_passes

table = PyCapsule_New(&lanes, b"pimix_core.Lanes", NULL)
