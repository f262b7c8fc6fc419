# The forward and backward passes of a hidden Markov process, for WIDTH people at once.
#
# With Q the rates, less those into barred states, and e the chance of a row's results by state,
#
#     a <- (a exp(Q gap)) * e,    or    a <- (a exp(Q gap) Q) * e    where a state is entered.
#
# Each step divides a by its sum, and the logs of those sums add up to the log-likelihood. The
# backward pass is the chain rule through the same arithmetic, and so gives the exact score.
#
# exp(Q gap) is never formed. With x the largest rate of exit times the gap, A = Q gap + x I has no
# negative entry, and a exp(Q gap) = exp(-x) (a + a A + a A A / 2 + ...): uniformisation.

from libc.math cimport ceil, ldexp, log2
from libc.string cimport memcpy, memset

include "pimix_core/states/layout.pxi"


cdef extern from *:
    "typedef double* __restrict Lanewise;"
    ctypedef double* Lanewise  # an output that overlaps no input, so that its loop needs no check


cdef struct Gap:
    # The matrix A of each lane. Only the `active` moves have an entry off the diagonal.
    Py_ssize_t states
    Py_ssize_t active
    Py_ssize_t stirred  # the states that are left or entered; any other keeps its chance
    Py_ssize_t terms
    Py_ssize_t halvings
    Py_ssize_t state[MOST_STATES]  # where each of those starts in a vector
    Py_ssize_t move[MOST_MOVES]
    Py_ssize_t source[MOST_MOVES]
    Py_ssize_t target[MOST_MOVES]
    double length[WIDTH]
    double halved[WIDTH]  # how many times each lane's gap was halved
    double decay[WIDTH]
    double diagonal[MOST_STATES * WIDTH]
    double entry[MOST_MOVES * WIDTH]


cdef inline void clear_lanes(double* x, Py_ssize_t count) noexcept nogil:
    memset(x, 0, count * WIDTH * sizeof(double))


cdef inline void copy_lanes(double* out, const double* x, Py_ssize_t count) noexcept nogil:
    memcpy(out, x, count * WIDTH * sizeof(double))


cdef inline void set_product(Lanewise out, const double* x, const double* y) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(WIDTH):
        out[i] = x[i] * y[i]


cdef inline void add_product(Lanewise out, const double* x, const double* y) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(WIDTH):
        out[i] += x[i] * y[i]


cdef inline void add_scaled(Lanewise out, double factor, const double* x) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(WIDTH):
        out[i] += factor * x[i]


# Predictors, and the chain rule through them.


cdef inline Py_ssize_t row_of(PathTile* t, Py_ssize_t lane, Py_ssize_t step) noexcept nogil:
    cdef const Py_ssize_t* start = t.paths.starts + t.person[lane]
    return min(start[0] + max(step, 0), start[1] - 1)


cdef inline void read_column(PathTile* t, Py_ssize_t column, bint held, double* x) noexcept nogil:
    # A value that is `held` comes from the row before, as a rate's covariates do.
    cdef const PathRows* p = t.paths
    cdef const double* values
    cdef Py_ssize_t i
    if column < 0:
        for i in range(WIDTH):
            x[i] = 1.0
    elif column < p.fixed_columns:
        values = p.by_person + column * p.people
        for i in range(WIDTH):
            x[i] = values[t.person[i]]
    else:
        values = p.by_row + (column - p.fixed_columns) * p.rows
        for i in range(WIDTH):
            x[i] = values[row_of(t, i, t.step - held)]


cdef void evaluate_block(PathTile* t, Py_ssize_t block) noexcept nogil:
    # Writes the rates, which are exponentials, or a test's chances, which are multinomial logits.
    cdef const MarkovModel* m = t.model
    cdef const Py_ssize_t* term
    cdef double[WIDTH] x, total
    cdef double* value
    cdef Py_ssize_t first = m.blocks[block], last = m.blocks[block + 1], i, j, k
    cdef double ceiling = m.ceiling if block == 0 else 300.0
    for k in range(first, last):
        for i in range(WIDTH):
            t.value[k * WIDTH + i] = m.base[k]
    for j in range(m.block_terms[block], m.block_terms[block + 1]):
        term = m.terms + 3 * j
        read_column(t, term[1], block == 0, x)
        add_scaled(t.value + term[0] * WIDTH, t.theta[term[2]], x)
    value = t.value + first * WIDTH
    for i in range((last - first) * WIDTH):
        value[i] = vexp(ceiling if value[i] > ceiling else value[i])
    while block and first < last:
        clear_lanes(total, 1)
        for k in range(first, m.choice_end[first]):
            add_scaled(total, 1.0, t.value + k * WIDTH)
        for i in range(WIDTH):
            total[i] = 1.0 / total[i]
        for k in range(first, m.choice_end[first]):
            for i in range(WIDTH):
                t.value[k * WIDTH + i] *= total[i]
        first = m.choice_end[first]


cdef void score_block(PathTile* t, Py_ssize_t block) noexcept nogil:
    # Moves a block's slopes into the score. A test's come as the expected count of each result.
    cdef const MarkovModel* m = t.model
    cdef const Py_ssize_t* term
    cdef double[WIDTH] x, total
    cdef Py_ssize_t first = m.blocks[block], last = m.blocks[block + 1], i, j, k
    cdef double highest = vexp(m.ceiling) * (1.0 - 1e-12)
    if block == 0:
        for i in range(last * WIDTH):
            t.slope[i] = t.slope[i] if t.value[i] < highest else 0.0
    while block and first < last:
        clear_lanes(total, 1)
        for k in range(first, m.choice_end[first]):
            add_scaled(total, -1.0, t.slope + k * WIDTH)
        for k in range(first, m.choice_end[first]):
            add_product(t.slope + k * WIDTH, total, t.value + k * WIDTH)
        first = m.choice_end[first]
    for j in range(m.block_terms[block], m.block_terms[block + 1]):
        term = m.terms + 3 * j
        read_column(t, term[1], block == 0, x)
        add_product(t.score + term[2] * WIDTH, x, t.slope + term[0] * WIDTH)
    clear_lanes(t.slope + m.blocks[block] * WIDTH, last - m.blocks[block])


# The move across a gap.


cdef inline Py_ssize_t terms_needed(double x, Py_ssize_t depth, double error) noexcept nogil:
    # Returns the n beyond which the Poisson chances exp(-x) x^n / n! are small, even beside that of
    # the `depth` jumps that the farthest state takes.
    cdef double chance = vexp(-x), farthest = 1.0
    cdef Py_ssize_t n = 0
    while n < max(x, depth) or chance * x > error * farthest * (n + 1):
        n += 1
        chance *= x / n
        farthest *= min(x / n, 1.0) if n <= depth else 1.0
    return n


cdef void open_gap(PathTile* t, Gap* g) noexcept nogil:
    # Makes A. Where rate times gap is large, it is that of a gap halved until it is not.
    cdef const MarkovModel* m = t.model
    cdef double[WIDTH] x, is_open
    cdef int[WIDTH] barred
    cdef const Rung* rung = t.rungs + t.step
    cdef int everywhere = -1, touched = 0, bit
    cdef double largest = 0.0
    cdef double* entry
    cdef Py_ssize_t i, k, s
    for i in range(WIDTH):
        g.length[i] = rung.gap[i]
        barred[i] = rung.barred[i] if rung.gap[i] > 0.0 else -1
        everywhere &= barred[i]
    g.states = m.states
    g.active = g.terms = g.halvings = 0
    clear_lanes(g.diagonal, m.states)
    clear_lanes(x, 1)
    if everywhere == -1:
        return
    for k in range(m.moves):
        add_product(g.diagonal + m.source[k] * WIDTH, t.value + k * WIDTH, g.length)
    for s in range(m.states):
        for i in range(WIDTH):
            x[i] = x[i] if x[i] > g.diagonal[s * WIDTH + i] else g.diagonal[s * WIDTH + i]
    for i in range(WIDTH):
        largest = x[i] if x[i] > largest else largest
    if largest > 10.0 * m.states:
        for i in range(WIDTH):
            g.halved[i] = min(ceil(log2(x[i])), <double>MOST_HALVINGS) if x[i] > 1.0 else 0.0
            g.halvings = max(g.halvings, <Py_ssize_t>g.halved[i])
            g.length[i] = ldexp(g.length[i], -<int>g.halved[i])
            x[i] = ldexp(x[i], -<int>g.halved[i])
            for s in range(m.states):
                g.diagonal[s * WIDTH + i] = ldexp(g.diagonal[s * WIDTH + i], -<int>g.halved[i])
        g.terms = terms_needed(1.0, m.depth, 1e-17)
    else:
        g.terms = terms_needed(largest, m.depth, 1e-11)
    for i in range(WIDTH):
        g.decay[i] = vexp(-x[i])
    for s in range(m.states):
        for i in range(WIDTH):
            g.diagonal[s * WIDTH + i] = x[i] - g.diagonal[s * WIDTH + i]
    for k in range(m.moves):
        bit = 1 << m.target[k]
        touched |= 1 << m.source[k]
        if everywhere & bit:
            continue
        touched |= bit
        for i in range(WIDTH):
            is_open[i] = 0.0 if barred[i] & bit else g.length[i]
        entry = g.entry + g.active * WIDTH
        set_product(entry, is_open, t.value + k * WIDTH)
        g.move[g.active] = k
        g.source[g.active] = m.source[k] * WIDTH
        g.target[g.active] = m.target[k] * WIDTH
        g.active += 1
    g.stirred = 0
    for s in range(m.states):
        if touched >> s & 1:
            g.state[g.stirred] = s * WIDTH
            g.stirred += 1


cdef void expand(const Gap* g, const double* start, double* series, double* out) noexcept nogil:
    # Writes exp(-x) start A^n for each n into `series` and, unless it is NULL, their sum over n!
    # into `out`. Now and then the factorial is taken into the term, which would else overflow.
    cdef Py_ssize_t size = g.states * WIDTH, i, n, k, s
    cdef double factor = 1.0
    cdef double* term = series
    if out != NULL:
        copy_lanes(out, start, g.states)
    for s in g.state[:g.stirred]:
        set_product(term + s, start + s, g.decay)
        if out != NULL:
            copy_lanes(out + s, term + s, 1)
    for n in range(1, g.terms + (out != NULL)):
        for s in g.state[:g.stirred]:
            set_product(term + size + s, term + s, g.diagonal + s)
        for k in range(g.active):
            add_product(term + size + g.target[k], term + g.source[k], g.entry + k * WIDTH)
        term += size
        factor /= n
        if n % 32 == 0:
            for s in g.state[:g.stirred]:
                for i in range(WIDTH):
                    term[s + i] *= factor
            factor = 1.0
        if out != NULL:
            for s in g.state[:g.stirred]:
                add_scaled(out + s, factor, term + s)


cdef inline void step_back(
    Lanewise later,
    Lanewise earlier,
    Lanewise by_diagonal,
    double kept,
    double factor,
    const double* end,
    const double* term,
    const Gap* g,
    Py_ssize_t state,
) noexcept nogil:
    # Completes the slope in one term, and takes it back through a state's diagonal.
    cdef Py_ssize_t i
    for i in range(WIDTH):
        later[i] = kept * later[i] + factor * end[i]
        by_diagonal[i] += later[i] * term[i]
        earlier[i] = later[i] * g.diagonal[state + i]


cdef void contract(
    PathTile* t, const Gap* g, const double* series, const double* end, double* out
) noexcept nogil:
    # The reverse of `expand`: from the slope `end` in its sum, to the slope `out` in its start.
    # Adds the slope in each log rate, through that rate's entry and its source's diagonal.
    cdef const MarkovModel* m = t.model
    cdef double[MOST_TERMS] factors
    cdef double[2 * MOST_STATES * WIDTH] both
    cdef double[MOST_STATES * WIDTH] by_diagonal
    cdef double[MOST_MOVES * WIDTH] by_entry
    cdef double[WIDTH] exposure
    cdef double* later = both
    cdef double* earlier = both + MOST_STATES * WIDTH
    cdef const double* term
    cdef double factor, kept
    cdef Py_ssize_t size = g.states * WIDTH, i, n, k, s
    factors[0] = 1.0
    for n in range(1, g.terms + 1):
        factors[n] = (factors[n - 1] if (n - 1) % 32 else 1.0) / n
    clear_lanes(by_diagonal, g.states)
    clear_lanes(by_entry, g.active)
    clear_lanes(later, g.states)
    for n in range(g.terms, 0, -1):
        term = series + (n - 1) * size
        factor = factors[n]
        kept = 1.0 if n % 32 else factor
        for s in g.state[:g.stirred]:
            step_back(
                later + s, earlier + s, by_diagonal + s, kept, factor, end + s, term + s, g, s
            )
        for k in range(g.active):
            add_product(by_entry + k * WIDTH, later + g.target[k], term + g.source[k])
            add_product(earlier + g.source[k], later + g.target[k], g.entry + k * WIDTH)
        later, earlier = earlier, later
    copy_lanes(out, end, g.states)
    for s in g.state[:g.stirred]:
        add_scaled(later + s, 1.0, end + s)
        set_product(out + s, later + s, g.decay)
    for k in range(g.active):
        add_product(t.slope + g.move[k] * WIDTH, by_entry + k * WIDTH, g.entry + k * WIDTH)
    for k in range(m.moves):
        for i in range(WIDTH):
            exposure[i] = -t.value[k * WIDTH + i] * g.length[i]
        add_product(t.slope + k * WIDTH, exposure, by_diagonal + m.source[k] * WIDTH)


cdef inline void unit_vector(double* x, Py_ssize_t states, Py_ssize_t state) noexcept nogil:
    cdef Py_ssize_t i
    clear_lanes(x, states)
    for i in range(WIDTH):
        x[state * WIDTH + i] = 1.0


cdef double* square_up(PathTile* t, const Gap* g) noexcept nogil:
    # Writes the matrix of chances over the halved gap, and its squares in turn. Returns the last.
    cdef double[MOST_STATES * WIDTH] start
    cdef double* matrix = t.powers
    cdef double* square
    cdef Py_ssize_t n = g.states, i, j, r, s, k
    for r in range(n):
        unit_vector(start, n, r)
        expand(g, start, t.series, matrix + r * n * WIDTH)
    for j in range(g.halvings):
        square = matrix + n * n * WIDTH
        clear_lanes(square, n * n)
        for r in range(n):
            for s in range(n):
                for k in range(n):
                    add_product(
                        square + (r * n + s) * WIDTH,
                        matrix + (r * n + k) * WIDTH,
                        matrix + (k * n + s) * WIDTH,
                    )
        for k in range(n * n):
            for i in range(WIDTH):
                if g.halved[i] <= j:
                    square[k * WIDTH + i] = matrix[k * WIDTH + i]
        matrix = square
    return matrix


cdef void cross_forward(PathTile* t, const Gap* g, const double* start, double* out) noexcept nogil:
    cdef const double* matrix
    cdef Py_ssize_t n = g.states, r, s
    if not g.terms:
        copy_lanes(out, start, n)
    elif not g.halvings:
        expand(g, start, t.series, out)
    else:
        matrix = square_up(t, g)
        clear_lanes(out, n)
        for r in range(n):
            for s in range(n):
                add_product(out + s * WIDTH, start + r * WIDTH, matrix + (r * n + s) * WIDTH)


cdef void cross_backward(
    PathTile* t, const Gap* g, const double* start, const double* end, double* out
) noexcept nogil:
    cdef double[MOST_STATES * WIDTH] vector, unused
    cdef const double* matrix
    cdef double* slope = t.powers + (MOST_HALVINGS + 1) * g.states * g.states * WIDTH
    cdef double* earlier = slope + g.states * g.states * WIDTH
    cdef const double* own
    cdef Py_ssize_t n = g.states, i, j, r, s, k
    if not g.terms:
        copy_lanes(out, end, n)
        return
    if not g.halvings:
        expand(g, start, t.series, NULL)
        contract(t, g, t.series, end, out)
        return
    matrix = square_up(t, g)
    clear_lanes(out, n)
    for r in range(n):
        for s in range(n):
            add_product(out + r * WIDTH, end + s * WIDTH, matrix + (r * n + s) * WIDTH)
            set_product(slope + (r * n + s) * WIDTH, start + r * WIDTH, end + s * WIDTH)
    for j in range(g.halvings - 1, -1, -1):  # the slope G in P P is G P' + P' G in P
        matrix -= n * n * WIDTH
        clear_lanes(earlier, n * n)
        for r in range(n):
            for s in range(n):
                own = slope + (r * n + s) * WIDTH
                for k in range(n):
                    add_product(earlier + (r * n + k) * WIDTH, own, matrix + (k * n + s) * WIDTH)
                    add_product(earlier + (k * n + s) * WIDTH, own, matrix + (r * n + k) * WIDTH)
        for k in range(n * n):
            for i in range(WIDTH):
                if g.halved[i] > j:
                    slope[k * WIDTH + i] = earlier[k * WIDTH + i]
    for r in range(n):
        unit_vector(vector, n, r)
        expand(g, vector, t.series, NULL)
        contract(t, g, t.series, slope + r * n * WIDTH, unused)


# The steps from row to row.


cdef bint go_to_step(PathTile* t, Py_ssize_t step, Lanewise enters, Lanewise counts) noexcept nogil:
    # Returns whether anyone enters a state there.
    cdef const uint16_t* mark = t.rungs[step].mark
    cdef int marks = 0
    cdef Py_ssize_t i
    t.step = step
    for i in range(WIDTH):
        enters[i] = <int>mark[i] // ENTERS % 2
        counts[i] = 1 - <int>mark[i] // GIVEN
        marks |= mark[i]
    if t.model.varies[0] == BY_ROW:
        evaluate_block(t, 0)
    return marks & ENTERS


cdef inline const uint8_t* results_of(PathTile* t, Py_ssize_t test, int* highest) noexcept nogil:
    # Returns each lane's result. If anyone had the test, its chances are made ready.
    cdef const uint8_t* results = t.results + (t.step * t.model.tests + test) * WIDTH
    cdef uint8_t top = 0
    cdef Py_ssize_t i
    for i in range(WIDTH):
        top = max(top, results[i])
    highest[0] = top
    if top and t.model.varies[test + 1] == BY_ROW:
        evaluate_block(t, test + 1)
    return results


cdef inline void flag_result(Lanewise out, const uint8_t* results, int result) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(WIDTH):
        out[i] = <int>(results[i] == result)


cdef void write_emissions(PathTile* t, Lanewise emission) noexcept nogil:
    cdef const MarkovModel* m = t.model
    cdef const uint16_t* mark = t.rungs[t.step].mark
    cdef const uint8_t* results
    cdef double[WIDTH] has_result
    cdef double[MOST_STATES * WIDTH] chance
    cdef Py_ssize_t i, s, test, slot
    cdef int result, highest, bit
    for s in range(m.states):
        bit = 1 << s
        for i in range(WIDTH):
            emission[s * WIDTH + i] = <int>((mark[i] & bit) != 0)
    for test in range(m.tests):
        results = results_of(t, test, &highest)
        if not highest:
            continue
        for s in range(m.states):
            flag_result(chance + s * WIDTH, results, 0)
        for result in range(1, highest + 1):
            flag_result(has_result, results, result)
            for s in range(m.states):
                slot = m.slots[(test * m.states + s) * m.results + result - 1]
                if slot >= 0:
                    add_product(chance + s * WIDTH, has_result, t.value + slot * WIDTH)
        for i in range(m.states * WIDTH):
            emission[i] *= chance[i]


cdef void score_emissions(PathTile* t, const double* share) noexcept nogil:
    cdef const MarkovModel* m = t.model
    cdef const uint8_t* results
    cdef double[WIDTH] has_result
    cdef Py_ssize_t s, test, slot
    cdef int result, highest
    for test in range(m.tests):
        results = results_of(t, test, &highest)
        for result in range(1, highest + 1):
            flag_result(has_result, results, result)
            for s in range(m.states):
                slot = m.slots[(test * m.states + s) * m.results + result - 1]
                if slot >= 0:
                    add_product(t.slope + slot * WIDTH, has_result, share + s * WIDTH)
        if highest and m.varies[test + 1] == BY_ROW:
            score_block(t, test + 1)


cdef void write_rows(PathTile* t, const double* chances, double* out) noexcept nogil:
    cdef Py_ssize_t n = t.model.states, i, s, row
    for i in range(t.count):
        row = t.paths.starts[t.person[i]] + t.step
        if row < t.paths.starts[t.person[i] + 1]:
            for s in range(n):
                out[row * n + s] = chances[s * WIDTH + i]


cdef void step_forward(PathTile* t, Py_ssize_t step, Gap* g) noexcept nogil:
    # The tape has the vector at the step's start, after the gap, the emissions, and then the next.
    cdef const MarkovModel* m = t.model
    cdef Py_ssize_t size = m.states * WIDTH, i, k, s
    cdef double* start = t.tape + 3 * step * size
    cdef double* moved = start + size
    cdef double* emission = moved + size
    cdef double* after = emission + size
    cdef double[WIDTH] enters, counts, total, flow
    cdef bint any_entry = go_to_step(t, step, enters, counts)
    open_gap(t, g)
    cross_forward(t, g, start, moved)
    if t.ahead != NULL:
        write_rows(t, moved, t.ahead)
    write_emissions(t, emission)
    for s in range(m.states):
        for i in range(WIDTH):
            after[s * WIDTH + i] = moved[s * WIDTH + i] * (1.0 - enters[i])
    for k in range(m.moves if any_entry else 0):
        set_product(flow, enters, t.value + k * WIDTH)
        add_product(after + m.target[k] * WIDTH, flow, moved + m.source[k] * WIDTH)
    clear_lanes(total, 1)
    for s in range(m.states):
        add_product(total, after + s * WIDTH, emission + s * WIDTH)
    for i in range(WIDTH):
        total[i] = total[i] if total[i] > 1e-290 else 0.0
    for i in range(WIDTH):
        flow[i] = vlog(total[i])
    for i in range(WIDTH):  # a condition that cannot hold leaves no likelihood either
        counts[i] = 1.0 if total[i] == 0.0 else counts[i]
        t.log_likelihood[i] += counts[i] * flow[i]
        total[i] = 1.0 / total[i] if total[i] > 0.0 else 0.0
    for s in range(m.states):  # the backward pass needs the emissions over that sum
        for i in range(WIDTH):
            emission[s * WIDTH + i] *= total[i]
            after[s * WIDTH + i] *= emission[s * WIDTH + i]


cdef void step_backward(PathTile* t, Py_ssize_t step, Gap* g, double* slope) noexcept nogil:
    # `slope` is that of the later rows' log-likelihood in the vector after the step, then before.
    cdef const MarkovModel* m = t.model
    cdef Py_ssize_t size = m.states * WIDTH, i, k, s
    cdef const double* start = t.tape + 3 * step * size
    cdef const double* moved = start + size
    cdef const double* emission = moved + size
    cdef const double* after = emission + size
    cdef double[WIDTH] enters, shift, flow
    cdef double[MOST_STATES * WIDTH] share, by_moved
    cdef bint any_entry = go_to_step(t, step, enters, shift)
    for s in range(m.states):
        for i in range(WIDTH):
            shift[i] -= slope[s * WIDTH + i] * after[s * WIDTH + i]
    for s in range(m.states):
        add_scaled(slope + s * WIDTH, 1.0, shift)
        for i in range(WIDTH):
            share[s * WIDTH + i] = slope[s * WIDTH + i] * after[s * WIDTH + i]
            slope[s * WIDTH + i] *= emission[s * WIDTH + i]
            by_moved[s * WIDTH + i] = slope[s * WIDTH + i] * (1.0 - enters[i])
    if t.posterior != NULL:
        write_rows(t, share, t.posterior)
    score_emissions(t, share)
    for k in range(m.moves if any_entry else 0):
        for i in range(WIDTH):
            flow[i] = enters[i] * t.value[k * WIDTH + i] * slope[m.target[k] * WIDTH + i]
        add_scaled(by_moved + m.source[k] * WIDTH, 1.0, flow)
        add_product(t.slope + k * WIDTH, flow, moved + m.source[k] * WIDTH)
    open_gap(t, g)
    cross_backward(t, g, start, by_moved, slope)
    if m.varies[0] == BY_ROW:
        score_block(t, 0)


cdef void state_passes(void* tile) noexcept nogil:
    cdef PathTile* t = <PathTile*>tile
    cdef const MarkovModel* m = t.model
    cdef Gap gap
    cdef double[MOST_STATES * WIDTH] slope
    cdef Py_ssize_t i, block, step
    clear_lanes(t.log_likelihood, 1)
    for i in range(m.states * WIDTH):
        t.tape[i] = 1.0
    for block in range(m.tests + 1):
        if m.varies[block] == BY_PERSON or (m.varies[block] == NEVER and not t.is_warm):
            evaluate_block(t, block)
    t.is_warm = True
    for step in range(t.steps):
        step_forward(t, step, &gap)
    if not t.wants_score:
        return
    clear_lanes(slope, m.states)
    clear_lanes(t.slope, m.predictors)
    clear_lanes(t.score, m.parameters + 1)
    for step in range(t.steps - 1, -1, -1):
        step_backward(t, step, &gap, slope)
    for block in range(m.tests + 1):
        if m.varies[block] != BY_ROW:
            score_block(t, block)
