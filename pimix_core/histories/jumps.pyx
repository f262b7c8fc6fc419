"""The general likelihood over a step baseline, and the chain rule that carries it to the jumps.

Times are positions: the number of candidate jumps passed. A row's coordinates 2 and 3 are sums of
jumps over a few runs of candidates. Two runs meet in the information as edges of a graph on the
support's nodes; see `pimix_core.steps.information`.
"""

import numpy as np

cimport cython
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from pimix_core.histories.lists cimport List, extend
from pimix_core.histories.moves cimport Move
from pimix_core.histories.paths cimport BY_A, EVERY_PATH, VALUE, Path, Person, Row
from pimix_core.histories.sums cimport (
    PathLikelihood,
    Totals,
    paths_of,
    people_of,
    rows_of,
    sheet_of,
)
from pimix_core.likelihood.cox cimport StepBaseline
from pimix_core.likelihood.design cimport CODE, Sheet, codes_of
from pimix_core.simd.tiles cimport PROPORTIONAL, TILE, Tile, pair
from pimix_core.steps.passes cimport check_indices, rise

cdef enum:
    SURVIVED = 2  # the lists of the one hazard's rows
    EVENTS = 3


# A share of the jumps low to high - 1, as a part of one coordinate of a row.
cdef struct Run:
    int32_t low
    int32_t high
    int32_t coordinate
    int32_t row  # in its list
    double share
    double slope  # of the row's value, in the run's sum


@cython.final
cdef class StepMove(Move):
    """Proportional hazards or odds over jumps. A spell's stratum begins at the position `origin`.

    A position that is not whole has passed that share of a jump. That needs proportional hazards.
    """

    cdef const int32_t[::1] origin
    cdef StepBaseline baseline

    def __init__(
        self, values, codes, terms, changing, by_period, const int32_t[::1] origin, bint odds
    ):
        Move.__init__(self, values, codes, terms, changing, by_period, PROPORTIONAL, 2)
        if origin.shape[0] != self.values.shape[1] * odds:
            raise ValueError("proportional odds needs an origin for each spell")
        self.origin = origin
        if odds:
            self.take_odds()

    cdef inline int list_runs(self, const Row* row, bint is_event, Run* runs) noexcept nogil:
        # Writes up to three runs, and returns their number.
        cdef int32_t begin = <int32_t>row.begin, end = <int32_t>row.end
        cdef int count = 0
        if is_event:
            runs[0] = Run(end - 1, end, 3, 0, 1.0, 0.0)
            return end > 0
        if self.is_odds:
            runs[0] = Run(self.origin[row.spell], end, 2, 0, 1.0, 0.0)
            runs[1] = Run(self.origin[row.spell], begin, 3, 0, 1.0, 0.0)
            return 1 + (begin > runs[1].low)
        if row.begin > begin:
            runs[0] = Run(begin, begin + 1, 2, 0, min(row.end, begin + 1.0) - row.begin, 0.0)
            begin += 1
            count = 1
        if end > begin:
            runs[count] = Run(begin, end, 2, 0, 1.0, 0.0)
            count += 1
        if row.end > end and end >= begin:
            runs[count] = Run(end, end + 1, 2, 0, row.end - end, 0.0)
            count += 1
        return count

    cdef void write_times(
        self, double* table, const Row* rows, Py_ssize_t count, bint are_events
    ) noexcept nogil:
        cdef const int32_t* node = &self.baseline.node[0]
        cdef Run runs[3]
        cdef Py_ssize_t i
        cdef int j
        for i in range(count):
            table[i] = table[TILE + i] = 0.0
            for j in range(self.list_runs(rows + i, are_events, runs)):
                table[(runs[j].coordinate - 2) * TILE + i] += runs[j].share * rise(
                    self.baseline.level, node[runs[j].low], node[runs[j].high]
                )

    cdef void row_terms(self, Sheet* sheet, Py_ssize_t row) noexcept nogil:
        cdef Tile* t = <Tile*>sheet.work
        memcpy(t.left, sheet.table, sheet.count * sizeof(double))
        memcpy(t.right, sheet.table + TILE, sheet.count * sizeof(double))
        Move.row_terms(self, sheet, row)


@cython.final
cdef class StepLikelihood(PathLikelihood):
    """Histories with one hazard, a `StepMove`, whose positions are at most `candidates`."""

    cdef StepMove move
    cdef Py_ssize_t candidates

    def __init__(self, histories, tuple moves, weight, bint has_test, Py_ssize_t candidates):
        PathLikelihood.__init__(self, histories, moves, weight, has_test)
        _, self.move = moves
        self.candidates = candidates
        check_indices(self.move.origin, self.move.origin.shape[0], candidates)
        points, entry = np.asarray(self.histories.points), np.asarray(self.histories.entry)
        if ((points > candidates) & (points < np.inf)).any() or not (entry >= 0).all():
            raise ValueError("a position is out of range")

    def use(self, StepBaseline baseline not None):
        """Set the baseline of the next passes."""
        if baseline.node.shape[0] != self.candidates + 1:
            raise ValueError("the baseline has other candidates")
        self.move.baseline = baseline

    def slopes(
        self, Py_ssize_t start, Py_ssize_t stop, const double[::1] theta, double[:, ::1] out
    ):
        """Return some people's log-likelihood, and add its derivatives in the jumps to out.

        A run adds to the place of its high end, and takes from that of its low end, so totals from
        the last place back give the derivative at each candidate. If out has three rows, the second
        gets the positive parts alone, and the third the information's diagonal in the levels.
        """
        cdef Slopes slopes = Slopes(self, theta)
        if out.shape[0] not in (1, 3) or out.shape[1] != self.candidates + 1:
            raise ValueError("out has the wrong shape")
        slopes.out = out
        slopes.run(start, stop)
        return slopes.value

    def system(
        self, Py_ssize_t start, Py_ssize_t stop, const double[::1] theta, const int32_t[::1] node,
        bint concave,
    ):
        """Return the sums of `accumulate`, and the information that involves a support's jumps.

        That is a border with a row for each node, as differences like those of `slopes`; and the
        low ends, high ends and weights of edges. If `concave`, they leave out what is not definite.
        """
        cdef System system = System(self, theta)
        check_indices(node, self.candidates + 1, node[node.shape[0] - 1])
        sums = np.zeros(1 + self.size * (1 + self.size))
        border = np.zeros((node[self.candidates] + 1, system.stride))
        system.node = node
        system.border = border
        system.concave = concave
        system.edges = EdgeSums(border.shape[0])
        system.open(sums)
        system.run(start, stop)
        system.close()
        return sums, border[:, : self.size], system.edges.listed()

    def along(
        self, Py_ssize_t start, Py_ssize_t stop, const double[::1] theta,
        const double[:, ::1] levels, double[:, ::1] out,
    ):
        """Add each person's weighted derivative along some directions of the jumps to out.

        A row of levels has one direction's running totals, at the nodes of the baseline in use.
        """
        cdef Along along = Along(self, theta)
        if levels.shape[0] != out.shape[0] or out.shape[1] < stop:
            raise ValueError("out has the wrong shape")
        if levels.shape[1] != self.move.baseline.levels.shape[0]:
            raise ValueError("levels must have an element for each node")
        along.levels = levels
        along.out = out
        along.run(start, stop)


cdef class JumpPass(Totals):
    """A pass that lists the runs of a batch's rows."""

    cdef StepMove move
    cdef List runs

    def __cinit__(self, StepLikelihood likelihood not None, theta):
        self.move = likelihood.move
        if self.move.baseline is None:
            raise ValueError("there is no baseline yet")

    def __dealloc__(self):
        free(self.runs.items)

    cdef Run* list_runs(self, int index) except NULL nogil:
        cdef Row* rows = rows_of(&self.batch, index)
        cdef Py_ssize_t i, count = 0
        cdef Run* runs
        cdef Sheet* sheet
        cdef int _
        self.runs.count = 0
        runs = <Run*>extend(&self.runs, 3 * self.batch.rows[index].count, sizeof(Run))
        for i in range(self.batch.rows[index].count):
            sheet = sheet_of(&self.sheets[index], i // TILE)
            for _ in range(self.move.list_runs(rows + i, index == EVENTS, runs + count)):
                runs[count].row = <int32_t>i
                runs[count].slope = runs[count].share * sheet.score[
                    runs[count].coordinate * TILE + i % TILE
                ]
                count += 1
        self.runs.count = count
        return runs

    cdef double curvature(self, int index, const Run* run) noexcept nogil:
        # The weighted information of a run's own row, in the run's sum.
        cdef Sheet* sheet = sheet_of(&self.sheets[index], run.row // TILE)
        cdef int place = pair(run.coordinate, run.coordinate)
        if not sheet.linked[place]:
            return 0.0
        return rows_of(&self.batch, index)[run.row].weight * sheet.information[
            place * TILE + run.row % TILE
        ]


cdef inline double shared(const Path* paths, int first, int last, bint concave) noexcept nogil:
    # The total share of some paths or, if concave, of those whose share is negative.
    cdef double total = 0.0
    cdef int k
    for k in range(first, last):
        total += min(paths[k].share[VALUE], 0.0) if concave else paths[k].share[VALUE]
    return total


@cython.final
cdef class Slopes(JumpPass):
    cdef double[:, ::1] out
    cdef double value

    cdef int collect(self) except -1 nogil:
        cdef Person* people = people_of(&self.batch)
        cdef Path* paths = paths_of(&self.batch)
        cdef Run* runs
        cdef Row* row
        cdef double value = 0.0, slope, diagonal, share
        cdef Py_ssize_t i
        cdef int index
        for i in range(self.batch.people.count):
            value += people[i].weight * people[i].value
        self.value += value
        for index in range(SURVIVED, EVENTS + 1):
            runs = self.list_runs(index)
            for i in range(self.runs.count):
                row = rows_of(&self.batch, index) + runs[i].row
                slope = row.weight * runs[i].slope
                self.out[0, runs[i].high] += slope
                self.out[0, runs[i].low] -= slope
                if self.out.shape[0] == 1:
                    continue
                self.out[1, runs[i].high] += max(slope, 0.0)
                self.out[1, runs[i].low] -= max(slope, 0.0)
                diagonal = max(self.curvature(index, runs + i), 0.0)
                if row.first != EVERY_PATH:
                    share = shared(paths, row.first, row.last, False)
                    diagonal += people[row.person].weight * runs[i].slope * runs[i].slope * (
                        share * share - shared(paths, row.first, row.last, True)
                    )
                self.out[2, runs[i].high] += diagonal
                self.out[2, runs[i].low] += diagonal
        return 0


@cython.final
cdef class Along(JumpPass):
    cdef const double[:, ::1] levels
    cdef double[:, ::1] out

    cdef int collect(self) except -1 nogil:
        cdef const int32_t* node = &self.move.baseline.node[0]
        cdef Py_ssize_t i, j, first = people_of(&self.batch).index
        cdef Run* runs
        cdef Row* row
        cdef int index
        for index in range(SURVIVED, EVENTS + 1):
            runs = self.list_runs(index)
            for i in range(self.runs.count):
                row = rows_of(&self.batch, index) + runs[i].row
                for j in range(self.levels.shape[0]):
                    self.out[j, first + row.person] += row.weight * runs[i].slope * (
                        self.levels[j, node[runs[i].high]] - self.levels[j, node[runs[i].low]]
                    )
        return 0


@cython.final
cdef class EdgeSums:
    """Weights added up by pair of nodes, in a table with open addressing."""

    cdef int64_t nodes
    cdef int64_t[::1] keys  # 0 for an empty slot
    cdef double[::1] weights
    cdef Py_ssize_t count

    def __init__(self, Py_ssize_t nodes):
        self.nodes = nodes
        self.keys = np.zeros(256, np.int64)
        self.weights = np.zeros(256)

    cdef inline int add(self, int32_t one, int32_t other, double weight) except -1 nogil:
        if one == other:
            return 0
        self.add_at(max(one, other) * self.nodes + min(one, other), weight)
        if 3 * self.count > self.keys.shape[0]:
            with gil:
                self.grow()
        return 0

    cdef inline void add_at(self, int64_t key, double weight) noexcept nogil:
        cdef uint64_t mask = self.keys.shape[0] - 1
        cdef uint64_t slot = (<uint64_t>key * 0x9E3779B97F4A7C15ULL >> 32) & mask
        while self.keys[slot] != key and self.keys[slot] != 0:
            slot = (slot + 1) & mask
        self.count += self.keys[slot] == 0
        self.keys[slot] = key
        self.weights[slot] += weight

    cdef int grow(self) except -1:
        cdef int64_t[::1] keys = self.keys
        cdef double[::1] weights = self.weights
        cdef Py_ssize_t slot
        self.keys = np.zeros(4 * keys.shape[0], np.int64)
        self.weights = np.zeros(4 * keys.shape[0])
        self.count = 0
        for slot in range(keys.shape[0]):
            if keys[slot]:
                self.add_at(keys[slot], weights[slot])
        return 0

    cdef tuple listed(self):
        used = np.flatnonzero(self.keys)
        high, low = np.divmod(np.asarray(self.keys)[used], self.nodes)
        return low.astype(np.int32), high.astype(np.int32), np.asarray(self.weights)[used]


@cython.final
cdef class System(JumpPass):
    cdef const int32_t[::1] node
    cdef double[:, ::1] border
    cdef EdgeSums edges
    cdef bint concave

    cdef int collect(self) except -1 nogil:
        cdef Py_ssize_t i, count
        cdef Run* runs
        cdef double curvature
        cdef int index
        self.find_gradients()
        for index in range(SURVIVED, EVENTS + 1):
            runs = self.list_runs(index)
            count = 0
            for i in range(self.runs.count):
                runs[i].low = self.node[runs[i].low]
                runs[i].high = self.node[runs[i].high]
                if runs[i].low == runs[i].high:
                    continue
                curvature = self.curvature(index, runs + i)
                if curvature > 0.0 or (curvature < 0.0 and not self.concave):
                    self.edges.add(runs[i].low, runs[i].high, curvature)
                if index == SURVIVED:
                    self.add_cross_terms(runs + i)
                if rows_of(&self.batch, index)[runs[i].row].first != EVERY_PATH:
                    runs[count] = runs[i]
                    count += 1
            for i in range(count):
                self.add_through_paths(runs, i)
        return self.add_totals()

    cdef void add_cross_terms(self, const Run* run) noexcept nogil:
        # The information of a row between its run and its own predictor.
        cdef Sheet* sheet = sheet_of(&self.sheets[SURVIVED], run.row // TILE)
        cdef Py_ssize_t j, parameter, i = run.row % TILE
        cdef const int32_t* code
        cdef double cross = rows_of(&self.batch, SURVIVED)[run.row].weight * run.share
        cross *= sheet.information[pair(run.coordinate, 1) * TILE + i]
        for j in range(self.move.terms.shape[0]):
            code = codes_of(sheet, self.move.terms[j, CODE])
            parameter = self.likelihood.first[1] + self.move.first[j]
            parameter += 0 if code == NULL else code[i]
            self.border[run.high, parameter] += cross * sheet.columns[j][i]
            self.border[run.low, parameter] -= cross * sheet.columns[j][i]

    cdef int add_through_paths(self, const Run* runs, Py_ssize_t i) except -1 nogil:
        # Adds m m' - sum_k s_k v_k v_k' between run i and the parameters, itself and earlier runs.
        cdef const Run* run = runs + i
        cdef const Run* other
        cdef Row* rows = rows_of(&self.batch, SURVIVED)
        cdef Row* row = rows + run.row
        cdef Row* earlier
        cdef Person* person = people_of(&self.batch) + row.person
        cdef Path* paths = paths_of(&self.batch)
        cdef const double* mean = <double*>self.gradients.items + person.first * self.stride
        cdef const double* gradient
        cdef double* high = &self.border[run.high, 0]
        cdef double* low = &self.border[run.low, 0]
        cdef double slope = person.weight * run.slope, amount, both
        cdef double share = row.weight / person.weight, on_itself = 0.0
        cdef Py_ssize_t j, k, test = self.likelihood.size - 2
        for k in range(row.first, row.last):
            gradient = <double*>self.gradients.items + k * self.stride
            for j in range(self.stride):
                amount = slope * paths[k].share[VALUE] * (mean[j] - gradient[j])
                high[j] += amount
                low[j] -= amount
            for j in range(2 * self.likelihood.has_test):
                high[test + j] -= slope * paths[k].share[BY_A + j]
                low[test + j] += slope * paths[k].share[BY_A + j]
        for k in range(i, -1, -1):
            other = runs + k
            earlier = rows + other.row
            if earlier.person != row.person:
                break
            both = share * earlier.weight / person.weight - shared(
                paths, max(row.first, earlier.first), min(row.last, earlier.last), self.concave
            )
            both *= slope * other.slope
            if k == i:
                on_itself += both
            elif other.low == run.low:
                on_itself += both
                self.edges.add(other.low, other.high, both)
                self.edges.add(run.high, other.high, -both)
            else:
                self.edges.add(run.high, other.low, both)
                self.edges.add(run.low, other.high, both)
                self.edges.add(run.high, other.high, -both)
                self.edges.add(run.low, other.low, -both)
        return self.edges.add(run.low, run.high, on_itself)
