"""The paths through the states that a person may have taken, each as a product of rows.

A person has the times t_0 < ... < t_K: the last that is known disease-free, any doubtful screens,
and the diagnosis or infinity. c_k is the chance of those screens' results given onset in
(t_k, t_k+1]. With S(t) the chance of being neither prevalent nor gone by t, the likelihood is

    one move    sum_k c_k (S(t_k) - S(t_k+1))
    several     c_0 p A(entry) + sum_k c_k int S(u) h(u) A(u) du + c_K-1 S(end) d(end)

Here p is the prevalence, h the hazard of the cause seen, A(u) the chance of what was seen of death
after an onset at u, and d the hazard of death while well, or 1 for a survivor. A path is one S(t_k)
in the first form. In the second it is one term, or one node of an integral.

Move 0 is prevalence, moves 1 to `exits` leave the well state, and any last is death after onset.
Rows are cut wherever a spell of covariates or a period of varying effects ends.
"""

cimport cython
from libc.math cimport INFINITY, exp, log, log1p
from libc.string cimport memcpy, memset

from pimix_core.histories.lists cimport extend
from pimix_core.rows.ragged cimport check_starts

cdef double WIDEST = 0.75  # of a panel in log time
cdef double MOST_PANELS = 24.0

cdef enum:
    PREVALENCE = 0
    DEATH = 2  # the move from well to dead


@cython.final
cdef class OnsetRule:
    """Gauss-Legendre rules on (0, 1), as rows of nodes and of the logs of their weights.

    With no `powers`, the `usual` rule serves between each two `knots`. Otherwise a hazard may be
    infinite at 0, and panels are even in log time. An interval from 0 then has the `early` nodes,
    raised to the power of its cause.
    """

    def __init__(
        self,
        const double[:, ::1] usual,
        const double[:, ::1] early,
        const double[::1] powers,
        const double[::1] knots,
    ):
        if usual.shape[0] != 2 or early.shape[0] != 2:
            raise ValueError("a rule has two rows")
        self.usual = usual
        self.early = early
        self.powers = powers
        self.knots = knots


@cython.final
cdef class Observations:
    """What was seen of each person.

    Person i has the times points[starts[i]:starts[i + 1]]. The first is negative if the disease may
    be prevalent. With `exact`, onset is at the last. `positive` marks positive screens.
    `spells` are the starts of each person's spells, and when each spell stops. A row of `cuts`
    divides the periods, for each `stratum` or for all.

    With several `exits`, `cause` numbers the one that was taken, from 0. `deaths` are the end of
    follow-up, and whether the person died then.
    """

    def __init__(
        self,
        const double[::1] entry,
        const Py_ssize_t[::1] starts,
        const double[::1] points,
        const uint8_t[::1] exact,
        const uint8_t[::1] positive,
        tuple spells,
        const double[:, ::1] cuts,
        const Py_ssize_t[::1] stratum=None,
        int exits=1,
        const int32_t[::1] cause=None,
        tuple deaths=None,
        OnsetRule quadrature=None,
    ):
        cdef Py_ssize_t i, size = entry.shape[0]
        cdef bint valid = starts.shape[0] == size + 1 and exact.shape[0] == size
        self.longest = check_starts(starts, points.shape[0], 2)
        self.entry, self.starts, self.points, self.exact = entry, starts, points, exact
        self.size = self.spells = size
        self.has_positive = positive is not None
        if self.has_positive:
            self.positive = positive
            valid &= positive.shape[0] == points.shape[0]
        self.has_spells = spells is not None
        if self.has_spells:
            self.spell_starts, self.spell_stops = spells
            self.spells = self.spell_stops.shape[0]
            check_starts(self.spell_starts, self.spells, 1)
            valid &= self.spell_starts.shape[0] == size + 1
        self.cuts = cuts
        self.has_strata = stratum is not None
        valid &= cuts.shape[0] > 0
        if self.has_strata:
            self.stratum = stratum
            valid &= stratum.shape[0] == size
            for i in range(size * valid):
                valid &= 0 <= stratum[i] < cuts.shape[0]
        self.exits = exits
        self.has_deaths = deaths is not None
        self.moves = 1 + exits + self.has_deaths
        valid &= exits == 2 if self.has_deaths else exits >= 1
        if self.has_deaths:
            self.end, self.died = deaths
            valid &= self.end.shape[0] == self.died.shape[0] == size
        if exits > 1:
            self.cause, self.quadrature = cause, quadrature
            valid &= cause is not None and quadrature is not None and cause.shape[0] == size
            valid &= valid and not 0 < quadrature.powers.shape[0] < exits
            for i in range(size * valid):
                valid &= cause[i] < exits
        if not valid:
            raise ValueError("the arrays do not agree")

    cdef int list_paths(self, Py_ssize_t i, Batch* batch) except -1 nogil:
        # Adds person i to a batch, with the rows of what is certain and then any paths.
        cdef Person* person = <Person*>extend(&batch.people, 1, sizeof(Person))
        cdef double known = self.points[self.starts[i]]
        cdef Cursor at
        person.index = i
        person.value = 0.0
        person.first = <int32_t>batch.paths.count
        self.begin(i, batch, &at)
        if known >= 0.0:
            add_status(batch, i, False, EVERY_PATH, 0)
            self.reach(&at, known, EVERY_PATH, 0)
            self.stay_well(&at, known, EVERY_PATH, 0)
            at.time = max(at.time, known)
        if self.exits == 1:
            self.paths_of_one_move(i, &at)
        else:
            self.paths_of_several(i, &at)
        person.last = <int32_t>batch.paths.count
        return 0

    cdef void begin(self, Py_ssize_t i, Batch* batch, Cursor* at) noexcept nogil:
        at.batch = batch
        at.time = self.entry[i]
        at.spell = self.spell_starts[i] if self.has_spells else i
        at.last_spell = self.spell_starts[i + 1] - 1 if self.has_spells else i
        at.period = 0
        at.cuts = NULL
        if self.cuts.shape[1]:
            at.cuts = &self.cuts[self.stratum[i] if self.has_strata else 0, 0]
        self.find_stop(at)

    cdef void find_stop(self, Cursor* at) noexcept nogil:
        at.stop = self.spell_stops[at.spell] if at.spell < at.last_spell else INFINITY
        if at.period < self.cuts.shape[1]:
            at.stop = min(at.stop, at.cuts[at.period])

    cdef void next_episode(self, Cursor* at) noexcept nogil:
        at.time = max(at.time, at.stop)
        if at.spell < at.last_spell and not self.spell_stops[at.spell] > at.stop:
            at.spell += 1
        else:
            at.period += 1
        self.find_stop(at)

    cdef int stay_well(self, Cursor* at, double time, int first, int last) except -1 nogil:
        # Adds that no exit was taken from the cursor up to a time in its episode.
        cdef int move
        for move in range(1, 1 + self.exits * (time > at.time)):
            add_row(at, 2 * move, at.time, time, first, last)
        return 0

    cdef int reach(self, Cursor* at, double time, int first, int last) except -1 nogil:
        # Stays well through whole episodes, as far as the one that holds a time.
        while at.stop < time:
            self.stay_well(at, at.stop, first, last)
            self.next_episode(at)
        return 0

    cdef void results_after(
        self, Py_ssize_t i, Py_ssize_t point, const Batch* batch, Py_ssize_t* alarms, double* out
    ) noexcept nogil:
        # Writes c_k for onset after a point. Calls must follow the points in order, since `alarms`
        # counts the positive screens: up to the point, and in all.
        cdef Py_ssize_t j, first = self.starts[i], last = self.starts[i + 1] - 1, hits
        cdef double a[3]
        cdef double b[3]
        if point == first:
            alarms[0] = alarms[1] = 0
            for j in range(first + 1, last if self.has_positive else first):
                alarms[1] += self.positive[j] != 0
        elif point < last and self.has_positive:
            alarms[0] += self.positive[point] != 0
        if point == last or last == first + 1:
            memset(out, 0, ORDERS * sizeof(double))
            out[VALUE] = point < last
            return
        hits = alarms[1] - alarms[0]
        binomial(batch.powers, hits, last - 1 - point - hits, a)
        binomial(batch.powers + 2, point - first - alarms[0], alarms[0], b)
        out[VALUE] = a[0] * b[0]
        out[BY_A] = a[1] * b[0]
        out[BY_B] = a[0] * b[1]
        out[BY_AA] = a[2] * b[0]
        out[BY_AB] = a[1] * b[1]
        out[BY_BB] = a[0] * b[2]

    cdef int paths_of_one_move(self, Py_ssize_t i, Cursor* at) except -1 nogil:
        cdef Py_ssize_t point, first = self.starts[i], last = self.starts[i + 1] - 1
        cdef Py_ssize_t alarms[2]
        cdef Path* path
        cdef double time = self.points[last]
        cdef int number
        if self.exact[i]:
            return add_row(at, 3, time, time, EVERY_PATH, 0)
        if time == INFINITY and last == first + 1:
            return 0
        for point in range(first, last + (time < INFINITY)):
            number = <int>at.batch.paths.count
            path = add_path(at.batch)
            self.results_after(i, point, at.batch, alarms, path.results)
            if point == first + 1 and self.points[first] < 0.0:
                add_status(at.batch, i, False, number, ONWARD)
            if point > first:
                self.reach(at, self.points[point], number, ONWARD)
                self.stay_well(at, self.points[point], number, number + 1)
        return 0

    cdef int paths_of_several(self, Py_ssize_t i, Cursor* at) except -1 nogil:
        cdef Py_ssize_t point, first = self.starts[i], last = self.starts[i + 1] - 1
        cdef Py_ssize_t alarms[2]
        cdef double results[ORDERS]
        cdef double end = self.end[i] if self.has_deaths else INFINITY
        cdef bint is_diagnosed = self.points[last] < INFINITY
        cdef int cause = max(self.cause[i], 0), number
        cdef int opening = <int>at.batch.paths.count + 1
        cdef Path* path
        if not (is_diagnosed or self.has_deaths):
            return 0
        path = add_path(at.batch)  # which has no chance, and is where the mean score is kept
        memset(path.results, 0, sizeof(path.results))
        path.log_chance = -INFINITY
        for point in range(first, last):
            self.results_after(i, point, at.batch, alarms, results)
            if point == first and self.points[first] < 0.0:
                path = add_path(at.batch)
                path.onset = at.time
                memcpy(path.results, results, sizeof(results))
                add_status(at.batch, i, True, opening, opening + 1)
                add_status(at.batch, i, False, opening + 1, ONWARD)
            if self.exact[i]:
                self.onset_at(at, cause, self.points[last], 0.0, results)
            else:
                self.onsets_within(
                    at, cause, max(self.points[point], self.entry[i]),
                    min(self.points[point + 1], end), results,
                )
        if not self.has_deaths:
            return 0
        number = <int>at.batch.paths.count
        self.after_onset(i, at.batch, opening, number)
        if not is_diagnosed:
            memcpy(add_path(at.batch).results, results, sizeof(results))
            self.reach(at, end, number, ONWARD)
            self.stay_well(at, end, number, ONWARD)
            if self.died[i]:
                add_row(at, 2 * DEATH + 1, end, end, number, ONWARD)
        return 0

    cdef int onset_at(
        self, Cursor* at, int cause, double time, double log_weight, const double* results
    ) except -1 nogil:
        # Adds the path of an onset at a time in the cursor's episode.
        cdef int number = <int>at.batch.paths.count
        cdef Path* path = add_path(at.batch)
        path.log_chance = log_weight
        path.onset = time
        memcpy(path.results, results, sizeof(path.results))
        self.stay_well(at, time, number, number + 1)
        return add_row(at, 2 * (1 + cause) + 1, time, time, number, number + 1)

    cdef int onsets_within(
        self, Cursor* at, int cause, double low, double high, const double* results
    ) except -1 nogil:
        # Adds a path for each node of the integral over (low, high].
        while low < high:
            if at.stop > low:
                self.onsets_in_episode(at, cause, low, min(high, at.stop), results)
                low = at.stop
            if low < high:
                self.stay_well(at, at.stop, <int>at.batch.paths.count, ONWARD)
                self.next_episode(at)
        return 0

    cdef int onsets_in_episode(
        self, Cursor* at, int cause, double low, double high, const double* results
    ) except -1 nogil:
        cdef Py_ssize_t j, panel, panels, knot = 0, knots = self.quadrature.knots.shape[0]
        cdef Py_ssize_t order = self.quadrature.usual.shape[1]
        cdef const double* node = &self.quadrature.usual[0, 0]
        cdef const double* log_weight = &self.quadrature.usual[1, 0]
        cdef double top, width, log_width, log_time, log_node, power
        if self.quadrature.powers.shape[0] == 0:
            while low < high:
                while knot < knots and self.quadrature.knots[knot] <= low:
                    knot += 1
                top = min(self.quadrature.knots[knot], high) if knot < knots else high
                log_width = log(top - low)
                for j in range(order):
                    self.onset_at(
                        at, cause, min(low + node[j] * (top - low), top),
                        log_width + log_weight[j], results,
                    )
                low = top
        elif low > 0.0:
            width = log1p((high - low) / low)
            panels = 1 + <Py_ssize_t>min(width / WIDEST, MOST_PANELS)
            width /= panels
            log_width = log(width)
            top = log(low)
            for panel in range(panels):
                for j in range(order):
                    log_time = top + (panel + node[j]) * width
                    self.onset_at(
                        at, cause, min(exp(log_time), high),
                        log_time + log_width + log_weight[j], results,
                    )
        else:
            power = self.quadrature.powers[cause]
            top = log(high)
            log_width = log(power)
            for j in range(self.quadrature.early.shape[1]):
                log_node = log(self.quadrature.early[0, j])
                log_time = max(top + power * log_node, -690.0)
                self.onset_at(
                    at, cause, min(exp(log_time), high),
                    log_time + log_width - log_node + self.quadrature.early[1, j], results,
                )
        return 0

    cdef int after_onset(self, Py_ssize_t i, Batch* batch, int first, int last) except -1 nogil:
        # Adds A(u) to some paths, whose onsets are in order: survival to the end, and any death.
        cdef Path* paths = <Path*>batch.paths.items
        cdef int number = first, rows = 2 * (self.moves - 1)
        cdef double end = self.end[i], top
        cdef Cursor at
        if first == last:
            return 0
        self.begin(i, batch, &at)
        while True:
            top = min(at.stop, end)
            if number > first and top > at.time:
                add_row(&at, rows, at.time, top, first, number)
            while number < last and paths[number].onset <= top:
                if paths[number].onset < top:
                    add_row(&at, rows, paths[number].onset, top, number, number + 1)
                number += 1
            if not at.stop < end:
                break
            self.next_episode(&at)
        if self.died[i]:
            add_row(&at, rows + 1, end, end, first, last)
        return 0


cdef inline int add_row(
    const Cursor* at, int to, double begin, double end, int first, int last
) except -1 nogil:
    cdef Row* row = <Row*>extend(&at.batch.rows[to], 1, sizeof(Row))
    row.begin = begin
    row.end = end
    row.spell = at.spell
    row.period = at.period
    row.person = <int32_t>at.batch.people.count - 1
    row.first = first
    row.last = last
    return 0


cdef inline int add_status(
    Batch* batch, Py_ssize_t i, bint is_prevalent, int first, int last
) except -1 nogil:
    # Adds p or 1 - p. The terms of prevalence have a row for each person, not for each spell.
    cdef Cursor at
    at.batch = batch
    at.spell = i
    at.period = 0
    return add_row(&at, 2 * PREVALENCE + is_prevalent, 0.0, 0.0, first, last)


cdef inline Path* add_path(Batch* batch) except NULL nogil:
    cdef Path* path = <Path*>extend(&batch.paths, 1, sizeof(Path))
    path.log_chance = 0.0
    return path


cdef inline void binomial(
    const double* powers, Py_ssize_t right, Py_ssize_t wrong, double* out
) noexcept nogil:
    # Writes p^right (1 - p)^wrong and two derivatives in p, which stay finite at p = 1.
    cdef double p[3]
    cdef double q[3]
    cdef int j
    for j in range(3):
        p[j] = powers[4 * max(right - j, 0)]
        q[j] = powers[4 * max(wrong - j, 0) + 1]
    out[0] = p[0] * q[0]
    out[1] = right * p[1] * q[0] - wrong * p[0] * q[1]
    out[2] = right * (right - 1) * p[2] * q[0] - 2 * right * wrong * p[1] * q[1]
    out[2] += wrong * (wrong - 1) * p[0] * q[2]
