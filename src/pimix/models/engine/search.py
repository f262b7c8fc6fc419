"""The search for the highest maximum of a smooth likelihood.

A large cohort is explored through a thinned copy, the pilot, and only the maxima found there are
climbed on everyone. Where the likelihood has integrals, their rule is refined until the next one
changes nothing that matters.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pimix._threads import Workers
from pimix._types import Floats
from pimix.data.cohort import Cohort
from pimix.data.thinning import FEW_ROWS, thinned_by_outcome
from pimix.models.engine.extremes import Climber, PlainHazard, ranked
from pimix.models.engine.general import General
from pimix.models.engine.likelihood import Likelihood, likelihood_of
from pimix.models.engine.process import process_of
from pimix.models.engine.quadrature import ORDERS
from pimix.models.engine.starts import lifted, mild_starts, rough_starts
from pimix.models.identification import require_finite
from pimix.solvers.newton import Ascent

_PILOT_ROWS = 1_000  # of each kind of outcome, at least
_FEW_OTHERS = 0.01  # the share of people beyond plain rows at which those still lead the way
_LARGE = 50_000  # people from which integrals are held to a looser tolerance


class Maxima(NamedTuple):
    """A likelihood, its distinct maxima from the highest down, and the error of its integrals."""

    likelihood: Likelihood
    ascents: list[Ascent]
    quadrature_error: float = 0.0


def allowed_error(cohort: Cohort) -> float:
    """Return the error in log-likelihood that integrals may have."""
    return float(cohort.weights().sum()) * (1e-6 if len(cohort) >= _LARGE else 3e-9)


def search(likelihood: Likelihood, is_warm: bool, allowed: float) -> Maxima:
    """Climb from the curve's own parameters if they are warm, or else from several starts."""
    curve = likelihood.curve
    pilot = _pilot_of(likelihood)
    ascents = []
    if is_warm:
        ascents = [_climb(likelihood, curve.theta)]
    elif _is_nearly_plain(likelihood):
        ascents = _from_plain_pilot(likelihood)
    elif pilot is not None:
        rough = search(likelihood_of(curve, pilot, Workers()), False, allowed / 2)
        if rough.likelihood.curve is not curve:  # it has a finer rule
            likelihood = likelihood_of(
                rough.likelihood.curve, likelihood.cohort, likelihood.workers
            )
        leads = [x.x for x in rough.ascents if x.outcome == "maximum"]
        ascents = ranked([_climb(likelihood, lifted(curve, x, 1e-3)) for x in leads])
    if not _is_settled(likelihood, ascents):
        ascents = ranked(ascents + _explore(likelihood))
    require_finite(ascents[0].at.value)
    return _with_fine_rule(likelihood, ascents, pilot or likelihood.cohort, allowed)


def _climb(likelihood: Likelihood, start: Floats) -> Ascent:
    """Climb. A pass over integrals is dear, so with many people a short last step goes unseen."""
    people = len(likelihood.cohort)
    if likelihood.process.rule is None or people < 8_000:
        return likelihood.climb(start)
    return likelihood.climb(start, min(5e-8 * people, 0.05)).completed()


def _pilot_of(likelihood: Likelihood) -> Cohort | None:
    """Return a thinned copy of a large cohort that needs the general kernel."""
    cohort = likelihood.cohort
    if len(cohort) <= FEW_ROWS or _is_nearly_plain(likelihood):
        return None
    pilot = thinned_by_outcome(cohort, max(_PILOT_ROWS, len(cohort) // 100))
    return replace(pilot, prior=cohort.case_weight or 1.0) if 2 * len(pilot) < len(cohort) else None


def _is_nearly_plain(likelihood: Likelihood) -> bool:
    is_few = len(likelihood.others) <= _FEW_OTHERS * len(likelihood.cohort)
    return is_few and likelihood.process.test is None


def _is_settled(likelihood: Likelihood, ascents: list[Ascent]) -> bool:
    """Say whether further starts would be in vain.

    Among many categories some always run to the boundary, which is no sign of a poor start.
    """
    if not ascents or ascents[0].outcome == "stuck":
        return False
    if ascents[0].outcome == "maximum" or likelihood.general is not None:
        return True
    return likelihood.plain is not None and bool(likelihood.plain.design.categories)


def _plain_climber(likelihood: Likelihood) -> tuple[PlainHazard, Climber]:
    hazard = likelihood.process.hazards[0]
    assert isinstance(hazard, PlainHazard)
    assert likelihood.plain is not None
    rows = likelihood.plain
    if likelihood.penalty is not None:
        rows = replace(rows, penalty=likelihood.penalty)
    return hazard, Climber(rows, likelihood.bounds, likelihood.workers)


def _from_plain_pilot(likelihood: Likelihood) -> list[Ascent]:
    """Explore a thinned copy of the plain rows, in which the effects of categories stay at 0."""
    hazard, climber = _plain_climber(likelihood)
    pilot = climber.packed.pilot()
    if pilot is climber.packed:
        return []
    kept = climber.packed.design.parameters(coded=False)
    bounds = climber.bounds and (climber.bounds[0][kept], climber.bounds[1][kept])
    rough = ranked(hazard.explore(Climber(pilot, bounds, climber.workers), likelihood.cohort))
    if rough[0].outcome != "maximum":
        return []
    refine = climber.refine if likelihood.general is None else likelihood.climb
    starts = np.zeros((len(rough), len(likelihood.curve.theta)))
    starts[:, kept] = [ascent.x for ascent in rough]
    return ranked([refine(x) for x, a in zip(starts, rough, strict=True) if a.outcome == "maximum"])


def _explore(likelihood: Likelihood) -> list[Ascent]:
    """Climb from all of the model's starts."""
    curve = likelihood.curve
    cohort = likelihood.cohort
    if likelihood.general is None and likelihood.process.test is None:
        hazard, climber = _plain_climber(likelihood)
        return hazard.explore(climber, cohort)
    resembling = thinned_by_outcome(cohort, 4 * _PILOT_ROWS) if len(cohort) > FEW_ROWS else cohort
    ascents = ranked([_climb(likelihood, x) for x in rough_starts(curve, resembling)])
    varying = cohort.covariates.varying
    if ascents[0].outcome == "stuck" or (varying is not None and varying.steps):
        ascents += [_climb(likelihood, x) for x in mild_starts(curve, resembling)]
    return ascents


def _with_fine_rule(
    likelihood: Likelihood, ascents: list[Ascent], checked: Cohort, allowed: float
) -> Maxima:
    """Climb by finer rules, until the next changes the `checked` people by at most `allowed`."""
    while likelihood.process.rule is not None:
        theta = ascents[0].x
        finer = likelihood.curve.moved(theta).changed(lambda curve: curve.with_finer_rule())
        values = [
            General(process_of(curve), checked).rows(theta, likelihood.workers)[0]
            for curve in (likelihood.curve, finer)
        ]
        error = float(np.sum(checked.weights() * np.abs(values[0] - values[1])))
        is_finest = likelihood.process.rule.order >= ORDERS[-2]
        if error <= allowed or is_finest or ascents[0].outcome == "stuck":
            return Maxima(likelihood, ascents, error)
        likelihood = likelihood_of(finer, likelihood.cohort, likelihood.workers)
        ascents = [_climb(likelihood, theta)]
        require_finite(ascents[0].at.value)
    return Maxima(likelihood, ascents)
