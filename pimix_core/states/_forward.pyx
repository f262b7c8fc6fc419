"""The likelihood of people's paths through hidden states. The passes are in passes.pxi."""

import numpy as np

from libc.stdlib cimport free, malloc

from pimix_core.simd.dispatch cimport current_lanes

include "pimix_core/states/layout.pxi"


cdef class Forward:
    """A Markov model laid over rows. `arrays` has the members of the structs in layout.pxi."""

    cdef MarkovModel model
    cdef PathRows paths
    cdef const Py_ssize_t* order
    cdef Py_ssize_t longest
    cdef dict arrays
    cdef Py_ssize_t[::1] tile_starts  # among the rungs
    cdef uint8_t[:, ::1] rungs
    cdef uint8_t[:, :, ::1] results

    def __init__(self, dict arrays, Py_ssize_t parameters, Py_ssize_t depth, double ceiling):
        cdef const Py_ssize_t[:, :, ::1] slots = arrays["slots"]
        cdef const Py_ssize_t[:, ::1] terms = arrays["terms"]
        cdef const uint8_t[:, ::1] result = arrays["result"]
        cdef const double[:, ::1] by_person = arrays["by_person"], by_row = arrays["by_row"]
        cdef const double[::1] base = arrays["base"], gap = arrays["gap"]
        cdef const uint16_t[::1] mark = arrays["mark"], barred = arrays["barred"]
        cdef const uint8_t[::1] varies = arrays["varies"]
        cdef Py_ssize_t people = by_person.shape[1], rows = gap.shape[0], i, length
        cdef Py_ssize_t tests = slots.shape[0], moves = len(arrays["source"])
        if slots.shape[1] > MOST_STATES or moves > MOST_MOVES or not (people and tests and moves):
            raise ValueError("the model is too large, or empty")
        if not rows == mark.shape[0] == barred.shape[0] == result.shape[1] == by_row.shape[1]:
            raise ValueError("the shapes do not agree")
        self.arrays = {k: x for k, x in arrays.items() if k != "gap"}
        self.order = indices(arrays["order"], people, people)
        self.model = MarkovModel(
            states=slots.shape[1],
            moves=moves,
            depth=min(depth, MOST_STATES),
            tests=tests,
            results=slots.shape[2],
            predictors=base.shape[0],
            parameters=parameters,
            ceiling=ceiling,
            source=indices(arrays["source"], moves, slots.shape[1]),
            target=indices(arrays["target"], moves, slots.shape[1]),
            blocks=indices(arrays["blocks"], tests + 2, base.shape[0] + 1),
            choice_end=indices(arrays["choice_end"], base.shape[0], base.shape[0] + 1),
            slots=&slots[0, 0, 0],
            base=&base[0],
            terms=NULL,
            block_terms=indices(arrays["block_terms"], tests + 2, terms.shape[0] + 1),
            varies=&varies[0],
        )
        self.paths = PathRows(
            people=people,
            rows=rows,
            fixed_columns=by_person.shape[0],
            starts=indices(arrays["starts"], people + 1, rows + 1),
            by_person=NULL,
            by_row=NULL,
        )
        if terms.shape[0]:
            self.model.terms = &terms[0, 0]
        if by_person.shape[0]:
            self.paths.by_person = &by_person[0, 0]
        if by_row.shape[0]:
            self.paths.by_row = &by_row[0, 0]
        self.tile_starts = np.zeros((people + WIDTH - 1) // WIDTH + 1, np.intp)
        for i in range(people):
            length = self.paths.starts[self.order[i] + 1] - self.paths.starts[self.order[i]]
            if length < 1:
                raise ValueError("someone has no rows")
            self.longest = max(self.longest, length)
            self.tile_starts[i // WIDTH + 1] = max(self.tile_starts[i // WIDTH + 1], length)
        self.tile_starts = np.cumsum(self.tile_starts)
        self.pack(gap, mark, barred, result)

    cdef int pack(
        self,
        const double[::1] gap,
        const uint16_t[::1] mark,
        const uint16_t[::1] barred,
        const uint8_t[:, ::1] result,
    ) except -1:
        # Lays the rows of each tile's people side by side, so that a pass reads straight through.
        cdef Py_ssize_t tiles = self.tile_starts.shape[0] - 1, tile, lane, person, row, j, test
        cdef Rung* rung
        self.rungs = np.zeros((self.tile_starts[tiles], sizeof(Rung)), np.uint8)
        self.results = np.zeros((self.tile_starts[tiles], self.model.tests, WIDTH), np.uint8)
        for tile in range(tiles):
            for lane in range(WIDTH):
                person = self.order[min(tile * WIDTH + lane, self.paths.people - 1)]
                row = self.paths.starts[person]
                for j in range(self.tile_starts[tile], self.tile_starts[tile + 1]):
                    rung = <Rung*>&self.rungs[j, 0]
                    rung.mark[lane] = GIVEN + (1 << MOST_STATES) - 1
                    if row < self.paths.starts[person + 1]:
                        rung.gap[lane] = gap[row]
                        rung.mark[lane] = mark[row]
                        rung.barred[lane] = barred[row]
                        for test in range(self.model.tests):
                            if result[test, row] > self.model.results:
                                raise ValueError("a result is out of range")
                            self.results[j, test, lane] = result[test, row]
                    row += 1
        return 0

    cdef void* open(self, PathTile* t, const double[::1] theta) except NULL:
        # Returns the one block of memory that the tile works in. The caller frees it.
        cdef Py_ssize_t n = self.model.states * WIDTH
        cdef Py_ssize_t slots = self.model.predictors * WIDTH
        cdef Py_ssize_t scores = (self.model.parameters + 1) * WIDTH
        cdef Py_ssize_t tape = (3 * self.longest + 1) * n
        cdef Py_ssize_t powers = (MOST_HALVINGS + 3) * self.model.states * n
        if theta.shape[0] != self.model.parameters + 1:
            raise ValueError("theta has the parameters, and then 1 for any offset")
        cdef Py_ssize_t size = 2 * slots + scores + tape + MOST_TERMS * n + powers
        cdef char* block = <char*>malloc(size * sizeof(double) + 64)
        if block == NULL:
            raise MemoryError
        t.model = &self.model
        t.paths = &self.paths
        t.theta = &theta[0]
        t.wants_score = True
        t.is_warm = False
        t.ahead = t.posterior = NULL
        t.value = <double*>(block + 64 - <size_t>block % 64)
        t.slope = t.value + slots
        t.score = t.slope + slots
        t.tape = t.score + scores
        t.series = t.tape + tape
        t.powers = t.series + MOST_TERMS * n
        return block

    cdef void run(self, PathTile* t, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        cdef Py_ssize_t i
        t.count = min(stop - first, WIDTH)
        for i in range(WIDTH):  # spare lanes repeat the last person
            t.person[i] = self.order[first + min(i, t.count - 1)]
        i = self.tile_starts[first // WIDTH]
        t.steps = self.tile_starts[first // WIDTH + 1] - i
        t.rungs = <const Rung*>&self.rungs[i, 0]
        t.results = &self.results[i, 0, 0]
        current_lanes().state_passes(t)

    cdef int check(self, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t people) except -1:
        if start % WIDTH or not 0 <= start <= stop <= people == self.paths.people:
            raise ValueError("the people are out of range")
        return 0

    def total(
        self,
        const double[::1] theta,
        const double[::1] weight,
        Py_ssize_t start,
        Py_ssize_t stop,
        double[::1] out,
    ):
        """Add the log-likelihood, its score and, if `out` has room, the scores' outer product.

        That is a square matrix, of which the lower triangle is written.
        """
        cdef PathTile t
        cdef double[WIDTH] own, weighted
        cdef Py_ssize_t size = self.model.parameters, tile, i, j, k
        cdef bint wants_outer = out.shape[0] == 1 + size + size * size
        if not wants_outer and out.shape[0] != 1 + size:
            raise ValueError("out has the wrong length")
        self.check(start, stop, weight.shape[0])
        cdef void* block = self.open(&t, theta)
        with nogil:
            for tile in range((stop - start + WIDTH - 1) // WIDTH):
                self.run(&t, start + tile * WIDTH, stop)
                for i in range(t.count):
                    own[i] = weight[t.person[i]]
                    out[0] += own[i] * t.log_likelihood[i] if own[i] else 0.0
                for j in range(size):
                    out[1 + j] += current_lanes().dot(own, t.score + j * WIDTH, t.count)
                    if wants_outer:
                        current_lanes().multiply(own, t.score + j * WIDTH, weighted, t.count)
                        for k in range(j + 1):
                            out[1 + size + j * size + k] += current_lanes().dot(
                                weighted, t.score + k * WIDTH, t.count
                            )
        free(block)

    def each(
        self,
        const double[::1] theta,
        Py_ssize_t start,
        Py_ssize_t stop,
        double[::1] value,
        double[:, ::1] score=None,
        double[:, ::1] ahead=None,
        double[:, ::1] posterior=None,
    ):
        """Write each person's log-likelihood and score, and each row's chances of the states."""
        cdef PathTile t
        cdef Py_ssize_t size = self.model.parameters, tile, i, j
        cdef bint wants_score = score is not None
        self.check(start, stop, value.shape[0])
        if wants_score and (score.shape[0] != size or score.shape[1] != value.shape[0]):
            raise ValueError("score has the wrong shape")
        cdef double* before = self.by_state(ahead)
        cdef double* after = self.by_state(posterior)
        cdef void* block = self.open(&t, theta)
        t.ahead = before
        t.posterior = after
        t.wants_score = wants_score or after != NULL
        with nogil:
            for tile in range((stop - start + WIDTH - 1) // WIDTH):
                self.run(&t, start + tile * WIDTH, stop)
                for i in range(t.count):
                    value[t.person[i]] = t.log_likelihood[i]
                    for j in range(size if wants_score else 0):
                        score[j, t.person[i]] = t.score[j * WIDTH + i]
        free(block)

    cdef double* by_state(self, double[:, ::1] out) except? NULL:
        if out is None:
            return NULL
        if out.shape[0] != self.paths.rows or out.shape[1] != self.model.states:
            raise ValueError("the chances of the states have the wrong shape")
        return &out[0, 0]


cdef const Py_ssize_t* indices(
    const Py_ssize_t[::1] values, Py_ssize_t count, Py_ssize_t limit
) except NULL:
    cdef Py_ssize_t i
    if values.shape[0] != count:
        raise ValueError("the shapes do not agree")
    for i in range(count):
        if not 0 <= values[i] < limit:
            raise ValueError("an index is out of range")
    return &values[0]
