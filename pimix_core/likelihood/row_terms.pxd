# Each row's log-likelihood, score and information in its four coordinates: Cheung (2), in logs.
# With a = softplus(log odds), A the cumulative hazard survived and D that inside the interval,
#     known incident    -a - A + log(1 - exp(-D))
#     unknown status    log(1 - exp(-(a + D)))

from libc.math cimport INFINITY, exp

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
    Jet,
    Law,
    Standard,
    Tile,
    pair,
)
from pimix_core.simd.vector_math cimport capped_exp, softplus, vexpm1, vlog


cdef inline void accelerated_jet(
    const Family* family,
    const Law* law,
    const double* log_time,
    const double* predictor,
    Py_ssize_t count,
    bint density,
    Jet* jet,
) noexcept nogil:
    # The cumulative hazard, or minus the log density, at z = (log time - predictor) / scale.
    cdef Standard f
    cdef double rate = exp(-law.log_scale), log_scale = law.log_scale, z, bent
    cdef Py_ssize_t i
    for i in range(count):
        f.at[i] = (log_time[i] - predictor[i]) * rate
    if density:
        family.density(law, &f, count)
    else:
        family.hazard(law, &f, count)
    for i in range(count):
        z = f.at[i]
        bent = f.z[i] + z * f.zz[i]
        jet.value[i] = f.value[i]
        jet.first[0][i] = -rate * f.z[i]
        jet.first[1][i] = -z * f.z[i]
        jet.second[0][i] = rate * rate * f.zz[i]
        jet.second[1][i] = rate * bent
        jet.second[2][i] = z * bent
    if law.dimension == 3:
        for i in range(count):
            jet.first[2][i] = f.s[i]
            jet.second[3][i] = -rate * f.zs[i]
            jet.second[4][i] = -f.at[i] * f.zs[i]
            jet.second[5][i] = f.ss[i]
    if density:
        for i in range(count):
            jet.value[i] += log_scale + log_time[i]
            jet.first[1][i] += 1.0


cdef inline void subtract(Jet* jet, const Jet* other, const Law* law, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef int j
    for i in range(n):
        jet.value[i] -= other.value[i]
    for j in range(law.dimension):
        for i in range(n):
            jet.first[j][i] -= other.first[j][i]
    for j in range(pair(law.dimension, 0)):
        for i in range(n):
            jet.second[j][i] -= other.second[j][i]


cdef inline void add_penalty(
    Tile* t, const Jet* jet, const double* weight, int dimension
) noexcept nogil:
    # Adds -weight * jet to the log-likelihood.
    cdef Py_ssize_t i, count = t.count
    cdef int j, k, source, target
    for i in range(count):
        t.value[i] -= weight[i] * jet.value[i]
    for j in range(dimension):
        for i in range(count):
            t.score[j + 1][i] -= weight[i] * jet.first[j][i]
        for k in range(j + 1):
            source = pair(j, k)
            target = pair(j + 1, k + 1)
            for i in range(count):
                t.information[target][i] += weight[i] * jet.second[source][i]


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
        for i in range(count):
            x[i] = hazard[i] + softplus(t.log_odds[i], &rising, &falling)
            onset.prevalence[i] = rising
            variance[i] = rising * falling
        hazard = x
    for i in range(count):
        chance = -vexpm1(-hazard[i])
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


cdef inline void accelerated_terms(const Family* family, const Law* law, Tile* t) noexcept nogil:
    cdef Jet survived, window
    cdef Onset onset
    cdef double credit[TILE]
    cdef double log_entry[TILE]
    cdef Py_ssize_t i, count = t.count
    cdef int j, k, source, target
    if t.has_entry:
        for i in range(count):
            credit[i] = -t.weight[i] if t.entry[i] > -INFINITY else 0.0
            log_entry[i] = t.entry[i] if t.entry[i] > -INFINITY else t.left[i]
        accelerated_jet(family, law, log_entry, t.predictor, count, False, &survived)
        add_penalty(t, &survived, credit, law.dimension)
    if t.kind == CENSORED or t.kind == INTERVAL or t.kind == EXACT:
        accelerated_jet(family, law, t.left, t.predictor, count, t.kind == EXACT, &survived)
        add_penalty(t, &survived, t.weight, law.dimension)
    if t.kind == CENSORED or t.kind == EXACT:
        return
    accelerated_jet(family, law, t.right, t.predictor, count, False, &window)
    if t.kind == INTERVAL:
        subtract(&window, &survived, law, count)
    add_onset(t, window.value, &onset)
    for j in range(law.dimension):
        for i in range(count):
            t.score[j + 1][i] += onset.slope[i] * window.first[j][i]
        for k in range(j + 1):
            source = pair(j, k)
            target = pair(j + 1, k + 1)
            for i in range(count):
                t.information[target][i] += (
                    onset.curvature[i] * window.first[j][i] * window.first[k][i]
                    - onset.slope[i] * window.second[source][i]
                )
        if t.kind == UNKNOWN:
            target = pair(j + 1, 0)
            for i in range(count):
                t.information[target][i] = (
                    onset.curvature[i] * onset.prevalence[i] * window.first[j][i]
                )


cdef inline void proportional_terms(Tile* t) noexcept nogil:
    # A = exp(predictor) * left and D = exp(predictor) * right. An exact time adds log(D) to -A.
    cdef Onset onset
    cdef double relative[TILE]
    cdef double window[TILE]
    cdef double exposure, survived, mixed
    cdef Py_ssize_t i, count = t.count
    for i in range(count):
        relative[i] = capped_exp(t.predictor[i])
        exposure = t.weight[i] * relative[i]
        survived = exposure * t.left[i]
        t.value[i] -= survived
        t.score[1][i] = -survived
        t.score[2][i] = -exposure
        t.information[2][i] = survived
        t.information[4][i] = exposure
    if t.kind == EXACT:
        for i in range(count):
            t.value[i] += t.weight[i] * (t.predictor[i] + vlog(t.right[i]))
            t.score[1][i] += t.weight[i]
            t.score[3][i] = t.weight[i] / t.right[i]
            t.information[9][i] = t.score[3][i] / t.right[i]
    elif t.kind == FIRST or t.kind == INTERVAL or t.kind == UNKNOWN:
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
    for i in range(count):
        t.value[i] = -t.weight[i] * softplus(sign * t.log_odds[i], &rising, &falling)
        t.score[0][i] = -sign * t.weight[i] * rising
        t.information[0][i] = t.weight[i] * rising * falling


cdef inline void row_terms(const Family* family, const Law* law, Tile* t) noexcept nogil:
    cdef Py_ssize_t i
    cdef int j
    for i in range(TILE):
        t.value[i] = 0.0
    for j in range(law.dimension + 1):
        for i in range(TILE):
            t.score[j][i] = 0.0
    for j in range(pair(law.dimension + 1, 0)):
        for i in range(TILE):
            t.information[j][i] = 0.0
    if t.has_prevalence and t.kind != UNKNOWN:
        baseline_status_terms(t)
    if t.kind == PREVALENT or t.kind == FREE:
        return
    if law.family == PROPORTIONAL:
        proportional_terms(t)
    else:
        accelerated_terms(family, law, t)
