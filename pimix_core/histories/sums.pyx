"""The log-likelihood of histories, from their paths, with its score and its information.

Let path k have the log chance g_k, a sum of rows, with the gradient v_k. Let its share of the
likelihood be s_k; the shares add up to 1, though with one move some are negative. Then

    score          m = sum_k s_k v_k
    information    -sum_k s_k g_k'' - sum_k s_k v_k v_k' + m m'

which is Louis's identity. The first sum is the information of ordinary rows, each weighted by the
shares of its paths. People are taken a few at a time, so that their rows stay in the cache.
"""

import numpy as np

from libc.math cimport INFINITY, exp, expm1, log
from libc.stdint cimport int32_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from pimix_core.histories.lists cimport extend
from pimix_core.histories.moves cimport Move
from pimix_core.histories.paths cimport BY_A, BY_AA, BY_AB, BY_BB, EVERY_PATH, ORDERS, VALUE
from pimix_core.likelihood.design cimport CODE, COORDINATE, codes_of
from pimix_core.simd.dispatch cimport current_lanes
from pimix_core.simd.tiles cimport COORDINATES, TILE, pair

cdef enum:
    BATCH = 2 * TILE - 16  # the rows of one move, or the people, at which a batch is full


cdef class PathLikelihood:
    """The likelihood of some histories, given a `Move` for each of their moves.

    That of prevalence may be None. The parameters are each move's in turn and then, with
    `has_test`, the sensitivity and the specificity.
    """

    def __init__(
        self, Observations histories not None, tuple moves, const double[::1] weight, bint has_test
    ):
        cdef Py_ssize_t j, periods = histories.cuts.shape[1] + 1
        cdef Move move
        if len(moves) != histories.moves or None in moves[1:]:
            raise ValueError("every move needs a hazard")
        if weight is not None and weight.shape[0] != histories.size:
            raise ValueError("weight must have an element for each person")
        if histories.longest > 2 and not has_test:
            raise ValueError("doubtful screens need a test")
        self.first = np.zeros(len(moves) + 1, np.intp)
        for j, move in enumerate(moves):
            self.first[j + 1] = self.first[j]
            if move is None:
                continue
            self.first[j + 1] += move.size
            if move.values.shape[1] != (histories.spells if j else histories.size):
                raise ValueError("a move has the wrong number of spells")
            if move.by_period.shape[0] and move.by_period.shape[1] != periods:
                raise ValueError("a move has the wrong number of periods")
        self.histories = histories
        self.moves = moves
        self.weight = weight
        self.is_weighted = weight is not None
        self.has_test = has_test
        self.size = self.first[len(moves)] + 2 * has_test

    def accumulate(
        self, Py_ssize_t start, Py_ssize_t stop, const double[::1] theta, double[::1] sums
    ):
        """Add some people's value, score and information into sums, as `Likelihood` does."""
        cdef Totals totals = Totals(self, theta)
        totals.open(sums)
        totals.run(start, stop)
        totals.close()

    def row_scores(
        self, Py_ssize_t start, Py_ssize_t stop, const double[::1] theta, double[:, ::1] out
    ):
        """Write each person's weighted log-likelihood, and then the score, into a column of out."""
        cdef Scores scores = Scores(self, theta)
        if out.shape[0] != 1 + self.size or out.shape[1] < stop:
            raise ValueError("out has the wrong shape")
        scores.out = out
        scores.run(start, stop)

    def residuals(
        self, Py_ssize_t start, Py_ssize_t stop, const double[::1] theta, double[:, :, ::1] out
    ):
        """Add each person's events less those expected, given the data, by hazard and period.

        That is the weighted score for a factor on the hazard within the period.
        """
        cdef Residuals residuals = Residuals(self, theta)
        if (
            out.shape[0] != self.histories.moves - 1
            or out.shape[1] != self.histories.cuts.shape[1] + 1
            or out.shape[2] < stop
        ):
            raise ValueError("out has the wrong shape")
        residuals.out = out
        residuals.run(start, stop)


cdef class Pass:
    """One thread's walk over some people. A subclass says what to `collect` from each batch."""

    def __cinit__(self, PathLikelihood likelihood not None, const double[::1] theta):
        cdef Py_ssize_t j, size = likelihood.size
        if theta.shape[0] != size:
            raise ValueError("the number of parameters is wrong")
        self.likelihood = likelihood
        self.theta = np.append(theta, 0.0)  # so that a move with no parameters has an address
        self.stride = 4 * (size // 4 + 1) if size % 4 else max(size, 4)
        self.batch.rows = <List*>calloc(2 * len(likelihood.moves), sizeof(List))
        self.sheets = <List*>calloc(2 * len(likelihood.moves), sizeof(List))
        self.moves = <void**>calloc(len(likelihood.moves), sizeof(void*))
        if self.batch.rows == NULL or self.sheets == NULL or self.moves == NULL:
            raise MemoryError
        self.lists = 2 * len(likelihood.moves)
        for j, move in enumerate(likelihood.moves):
            self.moves[j] = NULL if move is None else <void*>move
        self.powers = np.ones(4 * likelihood.histories.longest + 4)
        self.batch.powers = &self.powers[0]
        for j in range(4, self.powers.shape[0] * likelihood.has_test):
            self.powers[j] = theta[size - 2 + j % 4 // 2]
            self.powers[j] = 1.0 - self.powers[j] if j % 2 else self.powers[j]
            self.powers[j] *= self.powers[j - 4]

    def __dealloc__(self):
        cdef Py_ssize_t index, tile
        for index in range(self.lists):
            for tile in range(self.sheets[index].count):
                free(sheet_of(&self.sheets[index], tile))
            free(self.sheets[index].items)
            free(self.batch.rows[index].items)
        free(self.batch.rows)
        free(self.batch.people.items)
        free(self.batch.paths.items)
        free(self.gradients.items)
        free(self.sheets)
        free(self.moves)

    cdef int run(self, Py_ssize_t start, Py_ssize_t stop) except -1:
        cdef Observations histories = self.likelihood.histories
        cdef Batch* batch = &self.batch
        cdef Person* person
        cdef Py_ssize_t i
        cdef int index
        if not 0 <= start <= stop <= histories.size:
            raise ValueError("the range of people is wrong")
        with nogil:
            while start < stop:
                batch.people.count = batch.paths.count = 0
                for index in range(self.lists):
                    batch.rows[index].count = 0
                while start < stop and max(batch.people.count, batch.rows[2].count) < BATCH:
                    histories.list_paths(start, batch)
                    start += 1
                if self.moves[0] == NULL:
                    batch.rows[0].count = batch.rows[1].count = 0
                self.evaluate_rows()
                for i in range(batch.people.count):
                    person = people_of(batch) + i
                    person.weight = 1.0
                    if self.likelihood.is_weighted:
                        person.weight = self.likelihood.weight[person.index]
                    share_out(person, paths_of(batch), histories.exits == 1)
                self.weigh_rows()
                self.collect()
        return 0

    cdef int evaluate_rows(self) except -1 nogil:
        # Works out every row, and adds its value to its person or to its paths.
        cdef Person* people = people_of(&self.batch)
        cdef Path* paths = paths_of(&self.batch)
        cdef const double* theta
        cdef Sheet** slot
        cdef Sheet* sheet
        cdef Row* rows
        cdef Py_ssize_t tile, i, k, count
        cdef int index
        for index in range(self.lists):
            theta = &self.theta[self.likelihood.first[index // 2]]
            for tile in range((self.batch.rows[index].count + TILE - 1) // TILE):
                if tile == self.sheets[index].count:
                    slot = <Sheet**>extend(&self.sheets[index], 1, sizeof(Sheet*))
                    slot[0] = NULL
                    slot[0] = (<Move>self.moves[index // 2]).new_sheet(theta)
                sheet = sheet_of(&self.sheets[index], tile)
                rows = rows_of(&self.batch, index) + tile * TILE
                count = min(<Py_ssize_t>TILE, self.batch.rows[index].count - tile * TILE)
                (<Move>self.moves[index // 2]).evaluate(sheet, theta, rows, count, index % 2)
                for i in range(count):
                    if rows[i].first == EVERY_PATH:
                        people[rows[i].person].value += sheet.value[i]
                        continue
                    rows[i].last = min(rows[i].last, people[rows[i].person].last)
                    for k in range(rows[i].first, rows[i].last):
                        paths[k].log_chance += sheet.value[i]
        return 0

    cdef void weigh_rows(self) noexcept nogil:
        cdef Person* people = people_of(&self.batch)
        cdef Path* paths = paths_of(&self.batch)
        cdef Row* row
        cdef Py_ssize_t i, k
        cdef double share
        cdef int index
        for index in range(self.lists):
            for i in range(self.batch.rows[index].count):
                row = rows_of(&self.batch, index) + i
                share = 1.0
                if row.first != EVERY_PATH:
                    share = 0.0
                    for k in range(row.first, row.last):
                        share += paths[k].share[VALUE]
                row.weight = people[row.person].weight * share

    cdef int find_gradients(self) except -1 nogil:
        # Writes each path's v_k, `stride` apart. A person's first path has none, and holds m.
        cdef Py_ssize_t i, j, k, tile, count = self.batch.paths.count + 3, size = self.stride
        cdef Path* paths = paths_of(&self.batch)
        cdef Person* person
        cdef double* gradients
        cdef double* mean
        cdef int index
        self.gradients.count = 0
        gradients = <double*>extend(&self.gradients, count, size * sizeof(double))
        memset(gradients, 0, count * size * sizeof(double))
        for index in range(self.lists * (count > 3)):
            for tile in range((self.batch.rows[index].count + TILE - 1) // TILE):
                add_to_paths(
                    <Move>self.moves[index // 2], sheet_of(&self.sheets[index], tile),
                    rows_of(&self.batch, index) + tile * TILE,
                    gradients + self.likelihood.first[index // 2], size,
                )
        for i in range(self.batch.people.count):
            person = people_of(&self.batch) + i
            mean = gradients + person.first * size
            for k in range(person.first + 1, person.last):
                if is_idle(paths + k):  # its rows may have no finite score
                    memset(gradients + k * size, 0, size * sizeof(double))
                for j in range(size):
                    mean[j] += paths[k].share[VALUE] * gradients[k * size + j]
            for j in range(2 * (self.likelihood.has_test and person.last > person.first)):
                mean[self.likelihood.size - 2 + j] = person.results[BY_A + j]
        return 0

    cdef int collect(self) except -1 nogil:
        return 0


cdef class Totals(Pass):
    """Adds up the value, the score and perhaps the information."""

    def __dealloc__(self):
        free(self.outer_weights.items)

    cdef int open(self, double[::1] sums) except -1:
        cdef Py_ssize_t size = self.likelihood.size
        cdef Py_ssize_t widest = np.diff(self.likelihood.first).max()
        self.curved = sums.shape[0] != 1 + size
        if self.curved and sums.shape[0] != 1 + size * (1 + size):
            raise ValueError("sums has the wrong length")
        self.sums = &sums[0]
        self.of_moves = np.zeros((self.lists // 2, 1 + widest * (1 + widest * self.curved)))
        self.products = np.zeros((self.stride * self.curved, self.stride))
        return 0

    cdef void close(self) noexcept:
        # Puts each move's sums, and the products of the gradients, in their places.
        cdef Py_ssize_t move, first, count, i, j, size = self.likelihood.size
        cdef double* information = self.sums + 1 + size
        for move in range(self.lists // 2):
            first = self.likelihood.first[move]
            count = self.likelihood.first[move + 1] - first
            for i in range(count):
                self.sums[1 + first + i] += self.of_moves[move, 1 + i]
                for j in range((i + 1) * self.curved):
                    self.products[first + i, first + j] += self.of_moves[
                        move, 1 + count + i * count + j
                    ]
        for i in range(size * self.curved):
            for j in range(i + 1):
                information[i * size + j] += self.products[i, j]

    cdef int collect(self) except -1 nogil:
        if self.curved:
            self.find_gradients()
        return self.add_totals()

    cdef int add_totals(self) except -1 nogil:
        cdef Py_ssize_t i, j, size = self.likelihood.size
        cdef Person* person
        cdef double value = 0.0
        cdef int index
        for i in range(self.batch.people.count):
            person = people_of(&self.batch) + i
            value += person.weight * person.value if person.weight != 0.0 else 0.0
            for j in range(2 * self.likelihood.has_test):
                self.sums[size - 1 + j] += person.weight * person.results[BY_A + j]
        self.sums[0] += value
        if self.curved:
            self.add_spread_of_paths()
        for index in range(self.lists):
            self.add_rows(index)
        return 0

    cdef void add_rows(self, int index) noexcept nogil:
        # Weights the sheets of one list, and carries them to the parameters.
        cdef Py_ssize_t tile
        cdef Sheet* sheet
        cdef double* sums = &self.of_moves[index // 2, 0]
        for tile in range((self.batch.rows[index].count + TILE - 1) // TILE):
            sheet = sheet_of(&self.sheets[index], tile)
            sheet.curved = self.curved
            weigh_sheet(
                <Move>self.moves[index // 2], sheet, rows_of(&self.batch, index) + tile * TILE
            )
            (<Move>self.moves[index // 2]).add_numbers(sheet, sums)
            (<Move>self.moves[index // 2]).add_categories(sheet, sums)

    cdef int add_spread_of_paths(self) except -1 nogil:
        # Adds m m' - sum_k s_k v_k v_k', and the second derivatives that involve an accuracy.
        cdef Py_ssize_t i, j, k, a, count = self.batch.paths.count, size = self.stride
        cdef Py_ssize_t test = self.likelihood.size - 2
        cdef const double* gradients = <double*>self.gradients.items
        cdef Path* paths = paths_of(&self.batch)
        cdef Person* person
        cdef double* weights
        cdef double* products = &self.products[0, 0]
        cdef double factor
        self.outer_weights.count = 0
        weights = <double*>extend(&self.outer_weights, count + 3, sizeof(double))
        memset(weights, 0, (count + 3) * sizeof(double))
        for i in range(self.batch.people.count):
            person = people_of(&self.batch) + i
            for k in range(person.first, person.last):
                weights[k] = person.weight * (1.0 if k == person.first else -paths[k].share[VALUE])
            if not self.likelihood.has_test:
                continue
            products[test * size + test] -= person.weight * person.results[BY_AA]
            products[(test + 1) * size + test] -= person.weight * person.results[BY_AB]
            products[(test + 1) * size + test + 1] -= person.weight * person.results[BY_BB]
            for k in range(person.first + 1, person.last):
                for a in range(2):
                    factor = person.weight * paths[k].share[BY_A + a]
                    for j in range(test * (factor != 0.0)):
                        products[(test + a) * size + j] -= factor * gradients[k * size + j]
        current_lanes().add_outer(gradients, weights, (count + 3) // 4 * 4, size, products)
        return 0


cdef class Scores(Pass):
    """Writes each person's value and score."""

    cdef double[:, ::1] out

    cdef int collect(self) except -1 nogil:
        cdef Py_ssize_t i, j, tile, size = self.likelihood.size
        cdef Person* person
        cdef int index
        for j in range(1 + size):
            for i in range(self.batch.people.count):
                self.out[j, people_of(&self.batch)[i].index] = 0.0
        for i in range(self.batch.people.count):
            person = people_of(&self.batch) + i
            self.out[0, person.index] = person.weight * person.value
            for j in range(2 * self.likelihood.has_test):
                self.out[size - 1 + j, person.index] = person.weight * person.results[BY_A + j]
        for index in range(self.lists):
            for tile in range((self.batch.rows[index].count + TILE - 1) // TILE):
                add_to_people(
                    <Move>self.moves[index // 2], sheet_of(&self.sheets[index], tile),
                    rows_of(&self.batch, index) + tile * TILE,
                    &self.out[0, people_of(&self.batch).index]
                    + (1 + self.likelihood.first[index // 2]) * self.out.shape[1],
                    self.out.shape[1],
                )
        return 0


cdef class Residuals(Pass):
    """Adds each person's events, less the cumulative hazard survived, over the paths."""

    cdef double[:, :, ::1] out

    cdef int collect(self) except -1 nogil:
        cdef Py_ssize_t i, first = people_of(&self.batch).index
        cdef Row* row
        cdef double amount
        cdef int index
        for index in range(2, self.lists):
            for i in range(self.batch.rows[index].count):
                row = rows_of(&self.batch, index) + i
                amount = 1.0
                if index % 2 == 0 and row.weight != 0.0:
                    amount = sheet_of(&self.sheets[index], i // TILE).value[i % TILE]
                self.out[index // 2 - 1, row.period, first + row.person] += row.weight * amount
        return 0


cdef inline bint is_idle(const Path* path) noexcept nogil:
    return path.share[0] == 0.0 and path.share[1] == 0.0 and path.share[2] == 0.0


cdef void share_out(Person* person, Path* paths, bint are_survivals) noexcept nogil:
    # Adds the log of the sum over a person's paths to the value, and gives each path its share.
    # Paths that are survivals S(t_k) count with c_k - c_k-1. Their sum is taken gap by gap, as
    # c_k S(t_k) (1 - S(t_k+1) / S(t_k)), which keeps its digits in a narrow window.
    cdef double totals[ORDERS]
    cdef double top = 0.0 if are_survivals else -1e300, chance, inside, inverse, fall
    cdef double survival = 1.0
    cdef int k, order
    memset(totals, 0, sizeof(totals))
    memset(person.results, 0, sizeof(person.results))
    if person.first == person.last:
        return
    for k in range(person.first, person.first if are_survivals else person.last):
        top = max(top, paths[k].log_chance)
    for k in range(person.first, person.last):
        if not are_survivals:
            chance = inside = exp(paths[k].log_chance - top)
        else:
            chance = inside = survival
            if k + 1 < person.last:
                fall = min(paths[k + 1].log_chance - paths[k].log_chance, 0.0)
                inside = -survival * expm1(fall)
                survival = survival - inside if fall > -1.0 else exp(paths[k + 1].log_chance)
        for order in range(ORDERS):
            totals[order] += inside * paths[k].results[order]
        for order in range(3):
            paths[k].share[order] = chance * paths[k].results[order]
            if are_survivals and k > person.first:
                paths[k].share[order] -= chance * paths[k - 1].results[order]
    person.value += top + log(totals[VALUE]) if totals[VALUE] != 0.0 else -INFINITY
    inverse = 1.0 / totals[VALUE] if totals[VALUE] > 0.0 and person.weight != 0.0 else 0.0
    for order in range(ORDERS):
        person.results[order] = totals[order] * inverse
    for k in range(person.first, person.last):
        for order in range(3):
            paths[k].share[order] *= inverse


cdef void add_to_paths(
    Move move, const Sheet* sheet, const Row* rows, double* gradients, Py_ssize_t stride
) noexcept nogil:
    # Adds the score of each row to the gradients of its paths.
    cdef Py_ssize_t[TILE] row_of, place
    cdef Py_ssize_t i, k, count = 0
    for i in range(sheet.count):
        for k in range(rows[i].first, rows[i].last if rows[i].first != EVERY_PATH else -1):
            row_of[count] = i
            place[count] = k * stride
            count += 1
            if count == TILE:
                scatter_scores(move, sheet, row_of, place, count, gradients)
                count = 0
    scatter_scores(move, sheet, row_of, place, count, gradients)


cdef void scatter_scores(
    Move move, const Sheet* sheet, const Py_ssize_t* row_of, const Py_ssize_t* place,
    Py_ssize_t count, double* gradients,
) noexcept nogil:
    cdef const double* score
    cdef const double* x
    cdef const int32_t* code
    cdef double* out
    cdef Py_ssize_t i, j
    for j in range(move.terms.shape[0]):
        if not sheet.scored[move.terms[j, COORDINATE]]:
            continue
        score = sheet.score + move.terms[j, COORDINATE] * TILE
        x = sheet.columns[j]
        code = codes_of(sheet, move.terms[j, CODE])
        out = gradients + move.first[j]
        if code == NULL:
            for i in range(count):
                out[place[i]] += score[row_of[i]] * x[row_of[i]]
        else:
            for i in range(count):
                out[place[i] + code[row_of[i]]] += score[row_of[i]] * x[row_of[i]]


cdef void add_to_people(
    Move move, const Sheet* sheet, const Row* rows, double* out, Py_ssize_t stride
) noexcept nogil:
    # Adds the weighted score of each row to its person's column.
    cdef const double* score
    cdef const int32_t* code
    cdef Py_ssize_t i, j, parameter
    for j in range(move.terms.shape[0]):
        if not sheet.scored[move.terms[j, COORDINATE]]:
            continue
        score = sheet.score + move.terms[j, COORDINATE] * TILE
        code = codes_of(sheet, move.terms[j, CODE])
        for i in range(sheet.count):
            if rows[i].weight != 0.0:
                parameter = move.first[j] + (0 if code == NULL else code[i])
                out[parameter * stride + rows[i].person] += (
                    rows[i].weight * score[i] * sheet.columns[j][i]
                )


cdef void weigh_sheet(Move move, Sheet* sheet, const Row* rows) noexcept nogil:
    # Multiplies the derivatives in the coordinates that have terms by the rows' weights.
    cdef double[TILE] weight
    cdef bint[COORDINATES] is_used = [False, False, False, False]
    cdef Py_ssize_t i
    cdef int a, b
    for i in range(sheet.count):
        weight[i] = rows[i].weight
    for i in range(move.terms.shape[0]):
        is_used[move.terms[i, COORDINATE]] = sheet.scored[move.terms[i, COORDINATE]]
    for a in range(COORDINATES):
        if is_used[a]:
            weigh(weight, sheet.score + a * TILE, sheet.count)
        for b in range((a + 1) * (is_used[a] and sheet.curved)):
            if is_used[b] and sheet.linked[pair(a, b)]:
                weigh(weight, sheet.information + pair(a, b) * TILE, sheet.count)


cdef inline void weigh(const double* weight, double* x, Py_ssize_t count) noexcept nogil:
    # A row of a path that has no chance may have no finite derivatives.
    cdef Py_ssize_t i
    for i in range(count):
        x[i] = weight[i] * x[i] if weight[i] != 0.0 else 0.0
