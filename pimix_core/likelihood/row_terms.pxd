# Each row's log-likelihood, score and information in its four coordinates: Cheung (2), in logs.
# With a = softplus(log odds), A the cumulative hazard survived and D that inside the interval,
#     known incident    -a - A + log(1 - exp(-D))
#     unknown status    log(1 - exp(-(a + D)))

from libc.math cimport INFINITY, exp
from libc.string cimport memset

from pimix_core.simd.tiles cimport (
    CENSORED,
    EXACT,
    FIRST,
    FREE,
    INTERVAL,
    PREVALENT,
    PROPORTIONAL,
    TILE,
    UNKNOWN,
    Family,
    Law,
    Standard,
    Tile,
    pair,
)
from pimix_core.simd.vector_math cimport capped_exp, shrunk, softplus_from, vexpm1, vlog


cdef inline void standardise(
    const Family* family,
    const Law* law,
    const double* log_time,
    const Tile* t,
    bint density,
    Standard* f,
) noexcept nogil:
    # The cumulative hazard, or minus the log density, at z = (log time - predictor) / scale.
    cdef double rate = exp(-law.log_scale)
    cdef Py_ssize_t i, count = t.count
    for i in range(count):
        f.at[i] = (log_time[i] - t.predictor[i]) * rate
    if density:
        family.density(law, f, t.count)
    else:
        family.hazard(law, f, t.count)


cdef struct Jet:
    # A function's derivatives in coordinates 1 to 3. second holds the lower triangle by rows.
    double first[3]
    double second[6]


cdef inline Jet jet_at(const Standard* f, Py_ssize_t i, double rate, int dimension) noexcept nogil:
    cdef Jet jet
    cdef double z = f.at[i], bent = f.z[i] + z * f.zz[i]
    jet.first[0], jet.first[1] = -rate * f.z[i], -z * f.z[i]
    jet.second[0], jet.second[1], jet.second[2] = rate * rate * f.zz[i], rate * bent, z * bent
    if dimension == 3:
        jet.first[2] = f.s[i]
        jet.second[3], jet.second[4], jet.second[5] = -rate * f.zs[i], -z * f.zs[i], f.ss[i]
    return jet


cdef inline int above(int j) noexcept nogil:
    # Where element j of a Jet's second derivatives lies in a tile's information.
    return j + 2 + (j > 0) + (j > 2)


cdef inline void charge(
    Tile* t, const Standard* f, const double* weight, double rate, int dimension, bint afresh
) noexcept nogil:
    # Adds -weight * f to the log-likelihood. If afresh, the derivatives held nothing before.
    cdef Py_ssize_t i
    cdef int j
    cdef double w
    cdef Jet jet
    for i in range(t.count):
        jet, w = jet_at(f, i, rate, dimension), weight[i]
        t.value[i] -= w * f.value[i]
        for j in range(dimension):
            t.score[j + 1][i] = (0.0 if afresh else t.score[j + 1][i]) - w * jet.first[j]
        for j in range(pair(dimension, 0)):
            t.information[above(j)][i] = (
                (0.0 if afresh else t.information[above(j)][i]) + w * jet.second[j]
            )


cdef struct Onset:
    # Weighted log(1 - exp(-x)): its first derivative, and minus its second.
    double slope[TILE]
    double curvature[TILE]
    double prevalence[TILE]


cdef inline void add_onset(Tile* t, const double* hazard, Onset* onset) noexcept nogil:
    # Adds log(1 - exp(-x)), where x is the hazard, plus a for rows of unknown status.
    # Sets the terms of coordinate 0 alone for those rows.
    cdef double x[TILE]
    cdef double variance[TILE]
    cdef double chance, odds, rising, falling
    cdef Py_ssize_t i, count = t.count
    if t.kind == UNKNOWN:
        shrunk(t.log_odds, x, count)
        for i in range(count):
            x[i] = hazard[i] + softplus_from(t.log_odds[i], x[i], &rising, &falling)
            onset.prevalence[i] = rising
            variance[i] = rising * falling
        hazard = x
    elif t.kind == FIRST:
        memset(onset.prevalence, 0, sizeof(onset.prevalence))
    for i in range(count):
        onset.slope[i] = -vexpm1(-hazard[i])
    for i in range(count):
        chance = onset.slope[i]
        odds = (1.0 - chance) / chance
        t.value[i] += t.weight[i] * vlog(chance)
        onset.slope[i] = t.weight[i] * odds
        onset.curvature[i] = t.weight[i] * odds * (1.0 + odds)
    if t.kind == UNKNOWN:
        for i in range(count):
            rising = onset.prevalence[i]
            t.score[0][i] = onset.slope[i] * rising
            t.information[0][i] = (
                onset.curvature[i] * rising * rising - onset.slope[i] * variance[i]
            )


cdef inline void window_terms(
    Tile* t,
    const Standard* left,
    const Standard* right,
    const Onset* onset,
    double rate,
    int dimension,
    int kind,
) noexcept nogil:
    # Sets the derivatives of rows with an onset before the right end, and after any left end.
    cdef Py_ssize_t i
    cdef int j, k
    cdef double w, slope, curvature
    cdef Jet a, d
    for i in range(t.count):
        d, slope, curvature = jet_at(right, i, rate, dimension), onset.slope[i], onset.curvature[i]
        if kind == INTERVAL:
            a, w = jet_at(left, i, rate, dimension), t.weight[i]
            t.value[i] -= w * left.value[i]
            for j in range(dimension):
                d.first[j] -= a.first[j]
            for j in range(pair(dimension, 0)):
                d.second[j] -= a.second[j]
        for j in range(dimension):
            t.score[j + 1][i] = slope * d.first[j] - (w * a.first[j] if kind == INTERVAL else 0.0)
            if kind == UNKNOWN:
                t.information[pair(j + 1, 0)][i] = curvature * onset.prevalence[i] * d.first[j]
        for k in range(pair(dimension, 0)):  # one flat loop, which compilers unroll in time
            j = (k > 0) + (k > 2)
            t.information[above(k)][i] = (
                curvature * d.first[j] * d.first[k - pair(j, 0)]
                - slope * d.second[k]
                + (w * a.second[k] if kind == INTERVAL else 0.0)
            )


cdef inline void accelerated_terms(
    const Family* family, const Law* law, Tile* t, int dimension
) noexcept nogil:
    cdef Standard left, right
    cdef Onset onset
    cdef double credit[TILE]
    cdef double spare[TILE]
    cdef double rate = exp(-law.log_scale), log_scale = law.log_scale
    cdef Py_ssize_t i, count = t.count
    if t.kind == CENSORED or t.kind == INTERVAL or t.kind == EXACT:
        standardise(family, law, t.left, t, t.kind == EXACT, &left)
    if t.kind == CENSORED or t.kind == EXACT:
        charge(t, &left, t.weight, rate, dimension, True)
        for i in range(count * (t.kind == EXACT)):
            t.value[i] -= t.weight[i] * (log_scale + t.left[i])
            t.score[2][i] -= t.weight[i]
    else:
        standardise(family, law, t.right, t, False, &right)
        if t.kind == INTERVAL:
            for i in range(count):
                spare[i] = right.value[i] - left.value[i]
            add_onset(t, spare, &onset)
            window_terms(t, &left, &right, &onset, rate, dimension, INTERVAL)
        else:
            add_onset(t, right.value, &onset)
            window_terms(t, &left, &right, &onset, rate, dimension, UNKNOWN)
    if t.has_entry:
        for i in range(count):
            credit[i] = -t.weight[i] if t.entry[i] > -INFINITY else 0.0
            spare[i] = t.entry[i] if t.entry[i] > -INFINITY else t.predictor[i]
        standardise(family, law, spare, t, False, &left)
        charge(t, &left, credit, rate, dimension, False)


cdef inline void proportional_terms(Tile* t) noexcept nogil:
    # A = exp(predictor) * left and D = exp(predictor) * right. An exact time adds log(D) to -A.
    cdef Onset onset
    cdef double relative[TILE]
    cdef double window[TILE]
    cdef double exposure, survived, mixed
    cdef Py_ssize_t i, count = t.count
    for i in range(count):
        relative[i] = capped_exp(t.predictor[i])
    for i in range(count):
        exposure = t.weight[i] * relative[i]
        survived = exposure * t.left[i]
        t.value[i] -= survived
        t.score[1][i] = -survived
        t.score[2][i] = -exposure
        t.information[2][i] = survived
        t.information[4][i] = exposure
    if t.kind == CENSORED:
        memset(t.score[3], 0, sizeof(t.score[3]))
    elif t.kind == EXACT:
        memset(t.information[7], 0, sizeof(t.information[7]))
        for i in range(count):
            t.value[i] += t.weight[i] * (t.predictor[i] + vlog(t.right[i]))
            t.score[1][i] += t.weight[i]
            t.score[3][i] = t.weight[i] / t.right[i]
            t.information[9][i] = t.score[3][i] / t.right[i]
    else:
        for i in range(count):
            window[i] = relative[i] * t.right[i]
        add_onset(t, window, &onset)
        for i in range(count):
            mixed = onset.curvature[i] * window[i] - onset.slope[i]
            t.score[1][i] += onset.slope[i] * window[i]
            t.score[3][i] = onset.slope[i] * relative[i]
            t.information[2][i] += mixed * window[i]
            t.information[7][i] = mixed * relative[i]
            t.information[9][i] = onset.curvature[i] * relative[i] * relative[i]
        if t.kind == UNKNOWN:
            for i in range(count):
                mixed = onset.curvature[i] * onset.prevalence[i]
                t.information[1][i] = mixed * window[i]
                t.information[6][i] = mixed * relative[i]


cdef inline void baseline_status_terms(Tile* t) noexcept nogil:
    # log(prevalence) or log(1 - prevalence), for rows whose status at baseline is known.
    cdef double sign = -1.0 if t.kind == PREVALENT else 1.0, rising, falling
    cdef Py_ssize_t i, count = t.count
    shrunk(t.log_odds, t.value, count)
    for i in range(count):
        t.value[i] = -t.weight[i] * softplus_from(
            sign * t.log_odds[i], t.value[i], &rising, &falling
        )
        t.score[0][i] = -sign * t.weight[i] * rising
        t.information[0][i] = t.weight[i] * rising * falling


cdef inline void row_terms(const Family* family, const Law* law, Tile* t) noexcept nogil:
    # Sets every score, and the information of the pairs that this kind of row links.
    if t.has_prevalence and t.kind != UNKNOWN:
        baseline_status_terms(t)
    else:
        memset(t.value, 0, sizeof(t.value))
    if t.kind == PREVALENT or t.kind == FREE:
        memset(t.score[1], 0, law.dimension * sizeof(t.score[1]))
    elif law.family == PROPORTIONAL:
        proportional_terms(t)
    elif law.dimension == 2:  # with the number known, the loops over coordinates unroll
        accelerated_terms(family, law, t, 2)
    else:
        accelerated_terms(family, law, t, 3)
