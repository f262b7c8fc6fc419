"""Each person's chance of having had the disease first, by a time, given all that was observed."""

from dataclasses import replace

import numpy as np

from pimix._threads import Workers
from pimix._types import Floats, Indices
from pimix.data.cohort import Cohort
from pimix.data.outcomes import ROUNDING, Kind
from pimix.models.causes.paths import Paths
from pimix.models.causes.smooth import endings_of
from pimix.models.causes.smooth_curve import HazardsCurve


def case_chances(
    cohort: Cohort, curve: HazardsCurve, time: float
) -> tuple[Floats, Indices, Floats]:
    """Return the chances, the rows in doubt, and their gradients.

    A chance is the likelihood of a row that also says the onset had come, over the row's own.
    """
    own = endings_of(cohort)
    found = (own.cause == 0) & (own.right <= time * (1 + ROUNDING))
    unknown = (own.kind >= Kind.UNKNOWN.value) & own.has_prevalence
    rows = np.flatnonzero(~found & (own.cause < 1) & (unknown | (own.left < time * (1 - ROUNDING))))
    chances = found.astype(float)
    if not len(rows):
        return chances, rows, np.zeros((len(curve.theta), 0))
    some, unknown = cohort.take(rows), unknown[rows]
    own, hazards = endings_of(some), curve.current()
    value, score = Paths(some, hazards, curve.rule, Workers()).rows(curve.theta)
    until = np.minimum(np.full(len(rows), time), np.inf if own.end is None else own.end)
    kind = np.where(unknown, np.where(until > 0, Kind.UNKNOWN, Kind.PREVALENT), Kind.INTERVAL)
    told = replace(own, kind=kind, right=until, cause=0 * own.cause)
    sooner, slope = Paths(replace(some, onsets=told), hazards, curve.rule, Workers()).rows(
        curve.theta
    )
    chance = np.where(unknown | (until > own.left), np.exp(sooner - value), 0.0)
    gradient = chance * (slope - score)
    if own.end is not None and own.died is not None:  # the living may fall ill after their end
        later = np.flatnonzero((own.cause < 0) & ~own.died & (own.end < time))
        if len(later):
            size, end = sum(len(x.theta) for x in hazards[:2]), own.end[later]
            told = replace(told.take(later), left=end, right=0 * end + time, end=None, died=None)
            told = replace(told, kind=np.full(len(later), Kind.INTERVAL))
            rest = Cohort(told, some.covariates.take(later), None)
            after, slope = Paths(rest, hazards[:2], curve.rule, Workers()).rows(curve.theta[:size])
            chance[later] += (added := np.exp(after - value[later]))
            gradient[:, later] -= added * score[:, later]
            gradient[:size, later] += added * slope
    chances[rows] = np.minimum(chance, 1.0)
    return chances, rows, gradient
