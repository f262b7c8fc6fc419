"""Profile-likelihood limits of risk in one group with few events, under a Weibull curve.

The cumulative hazard is a + h t^shape, and log shape has a normal penalty. The solver works in the
square roots of a and h, where 0 is an ordinary point and a count's likelihood is nearly quadratic.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, atan2, cos, exp, expm1, fabs, log, sin, sqrt


cdef enum:
    BINS = 33

# How the solver's first two coordinates (u, v) give a and h.
cdef enum:
    APART = 0  # a = u^2 and h = v^2
    POLAR = 1  # a + h = u^2, shared out by the angle v
    INCIDENT = 2  # a = 0 and h = u^2
    LATER = 3  # a = v^2, and h (1 - (start / reference)^shape) = u^2

cdef double CERTAIN = 40.0  # a cumulative hazard at which risk rounds to 1

cdef struct Expansion:
    double value
    double first[3]
    double second[3][3]

cdef struct Search:
    int form
    double reference  # the log time at which h is the incident hazard
    double start  # the log time from which a later risk runs
    double x[3]  # u, v and log shape


cpdef double critical_drop(double usual, double exact, double ratio) noexcept nogil:
    """Return the fall in log-likelihood at a limit: `exact` with no event, `usual` with many.

    `ratio` is the estimate over the limit, both measured from the bound of 0 or 1 behind them.
    """
    cdef double rest = 1.0 - min(max(ratio, 0.0), 1.0)
    return usual + max(exact - usual, 0.0) * rest * rest * rest * rest


def binned_logs(const double[::1] time, const double[::1] weight):
    """Return the weight, mean and variance of the positive times' logs in narrow bins."""
    cdef Py_ssize_t i, j
    cdef double top = 0.0, depth
    if time.shape[0] != weight.shape[0]:
        raise ValueError("time and weight differ in length")
    result = np.zeros((BINS, 3))
    cdef double[:, ::1] bins = result
    with nogil:
        for i in range(time.shape[0]):
            top = max(top, time[i])
        top = log(top)
        for i in range(time.shape[0]):
            if 0.0 < time[i] < INFINITY:
                depth = top - log(time[i])
                j = <Py_ssize_t>(8.0 * sqrt(depth)) if 0.0 <= depth < 16.0 else BINS - 1
                bins[j, 0] += weight[i]
                bins[j, 1] += weight[i] * depth
                bins[j, 2] += weight[i] * depth * depth
        for j in range(BINS):
            if bins[j, 0] != 0.0:
                depth = bins[j, 1] / bins[j, 0]
                bins[j, 1] = top - depth
                bins[j, 2] = max(bins[j, 2] / bins[j, 0] - depth * depth, 0.0)
    return result[result[:, 0] != 0.0]


cdef void newton_step(const Expansion* e, int first, double* step) noexcept nogil:
    # Solves for an uphill step in the coordinates from `first` on, reflecting convex pivots.
    cdef double m[3][3]
    cdef double factor
    cdef int i, j, k
    for i in range(3):
        step[i] = e.first[i] if i >= first else 0.0
        for j in range(3):
            m[i][j] = -e.second[i][j]
    for i in range(first, 3):
        m[i][i] = max(fabs(m[i][i]), 1e-9 * fabs(e.second[i][i]) + 1e-100)
        for j in range(i + 1, 3):
            factor = m[j][i] / m[i][i]
            step[j] -= factor * step[i]
            for k in range(i + 1, 3):
                m[j][k] -= factor * m[i][k]
    for i in range(2, first - 1, -1):
        for j in range(i + 1, 3):
            step[i] -= m[i][j] * step[j]
        step[i] /= m[i][i]


@cython.final
cdef class SparseLikelihood:
    """One group's penalised log-likelihood.

    `free` is the weight of those known disease-free at baseline, and `bins` holds the times up to
    which people were, from `binned_logs`. `exact` is the weight of exact onsets, and `exact_logs`
    the weighted sum of their log times. History i goes on from its first time in
    points[starts[i]:starts[i + 1]], and onset may lie between any two; each later point but the
    last multiplies its chance by `miss`. A negative time is before baseline.

    `chances`, if given, takes the place of `miss`: it has that of the screens, given onset after
    each point. `entry` has each history's baseline, if those are not all at time 0.
    """

    cdef double free, exact, exact_logs, centre, deviation
    cdef bint has_atom
    cdef const double[:, ::1] bins
    cdef const Py_ssize_t[::1] starts
    cdef const double[::1] points, weight, chances
    cdef double[::1] times, logs  # of each point, or for one before baseline, of the entry

    def __init__(
        self,
        double free,
        const double[:, ::1] bins,
        double exact,
        double exact_logs,
        const Py_ssize_t[::1] starts,
        const double[::1] points,
        const double[::1] weight,
        double miss,
        bint has_atom,
        double centre,
        double deviation,
        const double[::1] chances=None,
        const double[::1] entry=None,
    ):
        cdef Py_ssize_t i, count = weight.shape[0]
        if bins.shape[1] != 3 or starts.shape[0] != count + 1:
            raise ValueError("bins or starts has the wrong shape")
        if starts[0] != 0 or starts[count] != points.shape[0]:
            raise ValueError("starts must run from 0 to the number of points")
        for i in range(count):
            if starts[i + 1] < starts[i] + 2:
                raise ValueError("every history needs two points")
        if chances is None:
            last = np.repeat(np.asarray(starts)[1:] - 1, np.diff(starts))
            later = last - 1 - np.arange(points.shape[0])
            chances = np.where(later < 0, 0.0, miss ** np.maximum(later, 0))
        if chances.shape[0] != points.shape[0] or (entry is not None and entry.shape[0] != count):
            raise ValueError("chances or entry has the wrong length")
        self.free, self.bins, self.exact, self.exact_logs = free, bins, exact, exact_logs
        self.starts, self.points, self.weight, self.chances = starts, points, weight, chances
        self.has_atom, self.centre, self.deviation = has_atom, centre, deviation
        self.times = np.array(points)
        for i in range(0 if entry is None else count):
            self.times[starts[i]] = max(points[starts[i]], entry[i])
        self.logs = np.empty(points.shape[0])
        for i in range(points.shape[0]):
            self.logs[i] = log(self.times[i]) if 0.0 < self.times[i] < INFINITY else 0.0

    cdef void power(self, Py_ssize_t p, double shape, double origin, double* out) noexcept nogil:
        # Writes a point's factor of a, and its factor of h with two derivatives in log shape.
        cdef double z = min(shape * (self.logs[p] - origin), 200.0)
        out[0] = self.points[p] >= 0.0
        out[1] = exp(z) if self.times[p] > 0.0 else 0.0
        out[2] = out[1] * z
        out[3] = out[2] * (1.0 + z)

    cdef void exposure(self, double shape, double reference, double* out) noexcept nogil:
        # Writes the factor of -h in the log-likelihood, with two derivatives in log shape.
        cdef Py_ssize_t j
        cdef double z, spread, term
        out[0] = out[1] = out[2] = 0.0
        for j in range(self.bins.shape[0]):
            z, spread = shape * (self.bins[j, 1] - reference), shape * shape * self.bins[j, 2]
            term = self.bins[j, 0] * exp(min(z + 0.5 * spread, 200.0))
            out[0] += term
            out[1] += term * (z + spread)
            out[2] += term * ((z + spread) * (z + spread) + z + 2.0 * spread)
        if out[0] < 0.0:  # entries all but cancel exits
            out[0] = out[1] = out[2] = 0.0

    cdef void add_history(
        self, Py_ssize_t i, double a, double h, double shape, double reference, Expansion* e
    ) noexcept nogil:
        cdef Expansion chance
        cdef double base[4]
        cdef double here[4]
        cdef double slope[3]
        cdef double fall, term, share
        cdef Py_ssize_t p, start = self.starts[i]
        cdef int j, k
        clear(&chance)
        self.power(start, shape, reference, base)
        for p in range(self.starts[i + 1] - 1, start, -1):
            term = self.chances[p] - self.chances[p - 1]
            if self.points[p] == INFINITY:
                chance.value -= term
                continue
            self.power(p, shape, reference, here)
            for j in range(4):
                here[j] -= base[j]
            fall = expm1(-a * here[0] - h * here[1])
            chance.value += term * fall
            term *= 1.0 + fall
            slope[0], slope[1], slope[2] = here[0], here[1], h * here[2]
            for j in range(3):
                chance.first[j] -= term * slope[j]
                for k in range(j + 1):
                    chance.second[j][k] += term * slope[j] * slope[k]
            chance.second[2][1] -= term * here[2]
            chance.second[2][2] -= term * h * here[3]
        if not chance.value > 0.0:
            e.value = -INFINITY
            return
        e.value += self.weight[i] * log(chance.value)
        share = self.weight[i] / chance.value
        for j in range(3):
            e.first[j] += share * chance.first[j]
            for k in range(j + 1):
                e.second[j][k] += share * (
                    chance.second[j][k] - chance.first[j] * (chance.first[k] / chance.value)
                )

    cdef void expand(
        self, double a, double h, double log_shape, double reference, Expansion* e
    ) noexcept nogil:
        # The log-likelihood in a, h and log shape.
        cdef double survived[3]
        cdef double shape = exp(log_shape), stiffness = 1.0 / (self.deviation * self.deviation)
        cdef double offset = log_shape - self.centre
        cdef double logs = shape * (self.exact_logs - self.exact * reference)
        cdef Py_ssize_t i
        clear(e)
        self.exposure(shape, reference, survived)
        e.value = -a * self.free - h * survived[0] - 0.5 * stiffness * offset * offset
        e.first[0], e.first[1] = -self.free, -survived[0]
        e.first[2] = -h * survived[1] - stiffness * offset
        e.second[2][1] = -survived[1]
        e.second[2][2] = -h * survived[2] - stiffness
        if self.exact > 0.0:
            e.value += self.exact * (log(h) + log_shape) + logs
            e.first[1] += self.exact / h
            e.first[2] += self.exact + logs
            e.second[1][1] -= self.exact / h / h
            e.second[2][2] += logs
        for i in range(self.weight.shape[0]):
            self.add_history(i, a, h, shape, reference, e)
        e.second[0][1], e.second[0][2] = e.second[1][0], e.second[2][0]
        e.second[1][2] = e.second[2][1]
        if not (e.value < INFINITY and fabs(log_shape) < 5.0):
            e.value = -INFINITY

    cdef void evaluate(self, const Search* at, Expansion* out) noexcept nogil:
        # The same in the solver's coordinates.
        cdef Expansion e
        cdef double slope[3][3]  # of a, h and log shape, in each coordinate
        cdef double u = at.x[0], v = at.x[1], a = 0.0, h = u * u, c, s, contrast
        cdef double z = 0.0, factor = 1.0, by_shape = 0.0
        cdef int i, j, k, m
        for i in range(3):
            for j in range(3):
                slope[i][j] = 0.0
        slope[2][2] = 1.0
        if at.form == APART:
            a, h = u * u, v * v
            slope[0][0], slope[1][1] = 2.0 * u, 2.0 * v
        elif at.form == POLAR:
            c, s = cos(v), sin(v)
            a, h = u * u * c * c, u * u * s * s
            slope[0][0], slope[1][0] = 2.0 * u * c * c, 2.0 * u * s * s
            slope[1][1] = 2.0 * u * u * s * c
            slope[0][1] = -slope[1][1]
        elif at.form == LATER:
            if at.start > -INFINITY:
                z = exp(at.x[2]) * (at.start - at.reference)
                factor = -1.0 / expm1(z)
                by_shape = exp(z) * z * factor * factor
            a, h = v * v * self.has_atom, u * u * factor
            slope[0][1], slope[1][2] = 2.0 * v * self.has_atom, u * u * by_shape
        else:
            slope[1][0] = 2.0 * u
        self.expand(a, h, at.x[2], at.reference, &e)
        clear(out)
        out.value = e.value
        for i in range(3):
            for k in range(3):
                out.first[i] += e.first[k] * slope[k][i]
                for j in range(3):
                    for m in range(3):
                        out.second[i][j] += slope[k][i] * e.second[k][m] * slope[m][j]
        if at.form == POLAR:  # u is always held in this form
            contrast = e.first[1] - e.first[0]
            out.second[1][1] += 2.0 * contrast * u * u * (c * c - s * s)
        elif at.form == LATER:  # and in this
            out.second[1][1] += 2.0 * e.first[0] * self.has_atom
            out.second[2][2] += e.first[1] * slope[1][2] * (1.0 + z + 2.0 * by_shape / factor)
        elif at.form == APART:
            out.second[0][0] += 2.0 * e.first[0]
            out.second[1][1] += 2.0 * e.first[1]
        else:
            out.second[0][0] += 2.0 * e.first[1]

    cdef double climb(self, Search* at, int first, double tolerance) noexcept nogil:
        # Maximises over the coordinates from `first` on, and returns the value.
        cdef Expansion here, there
        cdef Search trial = at[0]
        cdef double step[3]
        cdef double gain, fraction, most
        cdef int i, _, _halving
        self.evaluate(at, &here)
        for _ in range(200 if here.value > -INFINITY else 0):
            newton_step(&here, first, step)
            gain, fraction = 0.0, 1.0
            for i in range(first, 3):
                gain += step[i] * here.first[i]
                most = 1.0 if i == 2 else 0.5 if at.form == POLAR else 1.0 + fabs(at.x[i])
                if fabs(step[i]) * fraction > most:
                    fraction = most / fabs(step[i])
            if not gain > tolerance + 1e-12 * fabs(here.value):  # or else rounding hides it
                break
            for _halving in range(40):
                for i in range(3):
                    trial.x[i] = at.x[i] + fraction * step[i]
                self.evaluate(&trial, &there)
                if there.value >= here.value + 0.1 * fraction * gain:
                    break
                fraction *= 0.4
            else:
                break
            at[0], here = trial, there
        return here.value

    cdef double cases(self) noexcept nogil:
        cdef double total = self.exact
        cdef Py_ssize_t i
        for i in range(self.weight.shape[0]):
            if self.points[self.starts[i + 1] - 1] < INFINITY:
                total += self.weight[i]
        return total

    cdef void one_event(self, double log_shape, double reference, double* out) noexcept nogil:
        # Writes roughly what one event adds to a and to h.
        cdef double survived[3]
        cdef double others = 1.0
        cdef Py_ssize_t i
        for i in range(self.weight.shape[0]):
            others += self.weight[i]
        self.exposure(exp(log_shape), reference, survived)
        out[0] = 1.0 / (self.free + others)
        out[1] = 1.0 / (survived[0] if survived[0] > 0.0 else others)

    def maximum(self, double time):
        """Return a, the incident hazard at `time`, log shape, and the value at the maximum."""
        cdef Search at, best
        cdef Expansion e
        cdef double unit[2]
        cdef double value, highest = -INFINITY, share, events
        cdef int start, i
        with nogil:
            at.form, at.reference = APART if self.has_atom else INCIDENT, log(time)
            self.one_event(self.centre, at.reference, unit)
            events = self.cases() + 0.25
            for start in range(1 + self.has_atom):
                share = 0.1 + 0.8 * start
                at.x[1], at.x[2] = sqrt(min(events * (1.0 - share) * unit[1], 3.0)), self.centre
                at.x[0] = sqrt(events * share * unit[0]) if self.has_atom else at.x[1]
                value = self.climb(&at, 0, 1e-11)
                if start == 0 or value > highest:
                    best, highest = at, value
            for i in range(1, -1, -1):  # a part that no event needs is exactly 0
                at = best
                at.x[i] = 0.0
                self.evaluate(&at, &e)
                if e.value >= highest - 1e-8 - 1e-11 * fabs(highest):
                    best, highest = at, e.value
        if self.has_atom:
            return best.x[0] * best.x[0], best.x[1] * best.x[1], best.x[2], highest
        return 0.0, best.x[0] * best.x[0], best.x[2], highest

    cdef double limit(
        self, const Search* fitted, double highest, int side, double usual, double exact
    ) noexcept nogil:
        # Finds u where the profile has fallen enough, by secants on the root of its fall.
        cdef Search at = fitted[0]
        cdef double unit[2]
        cdef double centre = at.x[0], total = centre * centre, hazard, ratio, excess, guess
        cdef double inside = 0.0, outside = INFINITY, before = 0.0, earlier = -sqrt(usual)
        cdef double least, distance
        cdef int _
        self.one_event(at.x[2], at.reference, unit)
        distance = unit[0] if at.form == APART else max(unit[0], unit[1])
        if at.form == LATER:
            distance = -unit[1] * expm1(exp(at.x[2]) * (at.start - at.reference))
        distance = min(sqrt(usual * distance), 1.0)
        for _ in range(60):
            distance = min(distance, centre if side < 0 else sqrt(CERTAIN) - centre)
            at.x[0] = centre + side * distance
            hazard = at.x[0] * at.x[0]
            # A part that sits at 0 has no slope there, so each climb starts a little way off.
            if at.form == APART:
                at.x[1] = max(fabs(at.x[1]), 0.3 * sqrt(min(unit[1], 1.0)))
            elif at.form == LATER:
                at.x[1] = max(fabs(at.x[1]), 0.3 * sqrt(unit[0]))
            elif at.form == POLAR:
                least = 0.3 * at.x[0] / sqrt(unit[0] + unit[1] + hazard)
                at.x[1] = atan2(
                    max(at.x[0] * fabs(sin(at.x[1])), least * sqrt(unit[1])),
                    max(at.x[0] * fabs(cos(at.x[1])), least * sqrt(unit[0])),
                ) if hazard > 0.0 else at.x[1]
            ratio = expm1(-total) / expm1(-hazard) if side > 0 else exp(hazard - total)
            excess = sqrt(max(highest - self.climb(&at, 1, 1e-6 * usual), 0.0))
            excess -= sqrt(critical_drop(usual, exact, ratio))
            if excess < 0.0:
                inside = distance
                if hazard == 0.0 or (side > 0 and hazard >= CERTAIN * (1.0 - 1e-9)):
                    return 0.0 if side < 0 else INFINITY
            else:
                outside = distance
            guess = distance - excess * (distance - before) / (excess - earlier)
            if excess < INFINITY:
                before, earlier = distance, excess
            if not inside <= guess <= outside:
                guess = 0.5 * (inside + outside) if outside < INFINITY else 3.0 * distance
            elif fabs(excess) < 1e-3 * sqrt(usual):
                distance = guess
                break
            distance = min(guess, 5.0 * distance)
        distance = max(centre + side * distance, 0.0)
        return distance * distance

    def limits(
        self,
        double a,
        const double[::1] incident,
        double log_shape,
        double highest,
        const double[::1] time,
        const double[::1] usual,
        const double[::1] exact,
        double start=-1.0,
    ):
        """Return the lower and the upper limit of the cumulative hazard at each time.

        The first four arguments give the maximum, with the incident hazard at each time. `usual`
        and `exact` are those of `critical_drop`. With a `start` that is not negative, the hazard is
        that from then on, and so is `incident`.
        """
        cdef Search at
        cdef Py_ssize_t j, count = time.shape[0]
        cdef double unit[2]
        if not incident.shape[0] == usual.shape[0] == exact.shape[0] == count:
            raise ValueError("the arrays differ in length")
        result = np.zeros((2, count))
        cdef double[:, ::1] out = result
        with nogil:
            for j in range(count):
                at.x[0], at.x[1], at.x[2] = sqrt(min(a + incident[j], CERTAIN)), 0.0, log_shape
                if start >= 0.0:
                    if time[j] <= start:
                        continue
                    at.form, at.reference, at.start = LATER, log(time[j]), log(start)
                    at.x[0], at.x[1] = sqrt(min(incident[j], CERTAIN)), sqrt(a)
                elif time[j] > 0.0:
                    at.form, at.reference = POLAR if self.has_atom else INCIDENT, log(time[j])
                    at.x[1] = atan2(sqrt(incident[j]), sqrt(a))
                elif self.has_atom:
                    at.form = APART
                    at.reference = self.bins[0, 1] if self.bins.shape[0] else self.latest()
                    self.one_event(log_shape, at.reference, unit)
                    at.x[1] = sqrt(min(self.cases() * unit[1], 3.0))
                else:
                    continue
                if at.x[0] > 0.0:
                    out[0, j] = self.limit(&at, highest, -1, usual[j], exact[j])
                out[1, j] = INFINITY
                if a * (start < 0.0) + incident[j] < CERTAIN:
                    out[1, j] = self.limit(&at, highest, 1, usual[j], exact[j])
        return result

    cdef double latest(self) noexcept nogil:
        # The log of the last finite time in any history, or 0 if there is none after baseline.
        cdef double top = -INFINITY
        cdef Py_ssize_t p
        for p in range(self.points.shape[0]):
            if 0.0 < self.points[p] < INFINITY:
                top = max(top, self.logs[p])
        return top if top > -INFINITY else 0.0


cdef inline void clear(Expansion* e) noexcept nogil:
    cdef int i, j
    e.value = 0.0
    for i in range(3):
        e.first[i] = 0.0
        for j in range(3):
            e.second[i][j] = 0.0
