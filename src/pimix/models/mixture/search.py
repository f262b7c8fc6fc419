"""The search for the highest maximum: Newton's method from Cheung's starts, with EM behind it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pimix._errors import DataError, Note
from pimix._threads import Workers
from pimix._types import Flags, Floats, RowTerms
from pimix.data.outcomes import Kind
from pimix.models.curve import Curve, Estimate
from pimix.models.identification import baseline_notes, invert, name_of, verdict
from pimix.models.mixture.packed import Packed
from pimix.solvers.newton import WIDE, Ascent, Bounds, Quadratic, maximise, on_bounds, tolerance_for

EXTREME_SHARES = (0.99, 0.01)
"""Shares of unknown cases taken as prevalent at the starts. From 1 or 0, EM could never leave."""

_SAME_HEIGHT = 1e-6


@dataclass(frozen=True)
class Climber:
    """A likelihood with its bounds, and the ways to climb it."""

    packed: Packed
    bounds: Bounds | None
    workers: Workers

    def newton(self, start: Floats) -> Ascent:
        """Climb the observed log-likelihood."""
        return maximise(self.packed.objective(self.workers), start, self.bounds)

    def refine(self, start: Floats) -> Ascent:
        """Climb from a pilot's maximum.

        With many numeric terms the information costs several times the score. A thinned copy's
        then steers the climb, and the exact one is worked out only at the top.
        """
        packed, size = self.packed, len(self.packed.design.terms)
        if size <= WIDE or packed.design.categories or len(packed) < 1_000 * size:
            return self._refine_narrow(start)
        copy = replace(packed.thinned(200 * size), penalty=None).objective(self.workers)
        rough = maximise(copy, start, self.bounds, most_iterations=1)
        objective = packed.objective(self.workers, rough.at.information)
        near = maximise(objective, rough.stepped(self.bounds), self.bounds, most_iterations=3)
        top = maximise(
            packed.objective(self.workers), near.stepped(self.bounds), self.bounds, tolerance=1e-4
        )
        return replace(
            top, at=top.at._replace(value=top.at.value + top.gap * (top.outcome == "maximum"))
        )

    def _refine_narrow(self, start: Floats) -> Ascent:
        """Come nearer on a tenth of a very large cohort, which saves a pass over all of it."""
        packed, rows = self.packed, len(self.packed)
        if rows > 300_000 and not packed.design.categories:
            tenth = packed.thinned(rows // 20).objective(self.workers)
            start = maximise(tenth, start, self.bounds, most_iterations=1).stepped(self.bounds)
        objective = packed.objective(self.workers)
        return maximise(objective, start, self.bounds, tolerance=tolerance_for(rows))

    def prevalent_shares(self, theta: Floats) -> Floats:
        """Return each unknown case's probability of having been prevalent: Cheung (4)."""
        rows = self.packed.rows_of(Kind.UNKNOWN)
        cases = rows, np.ones(len(rows))
        both = self.packed.regrouped({Kind.PREVALENT: cases, Kind.UNKNOWN: cases})
        prevalent, either = both.row_terms(theta, self.workers)[0].reshape(2, -1)
        return np.asarray(np.exp(np.minimum(prevalent - either, 0.0)))

    def m_step(self, theta: Floats, shares: Floats | float) -> Floats:
        """Fit the complete data, in which each unknown case is split by its prevalent share."""
        packed, weight = self.packed, self.packed.weights()
        groups = {kind: (rows := packed.rows_of(kind), weight[rows]) for kind in list(Kind)[:-1]}
        cases, case_weight = groups.pop(Kind.UNKNOWN)
        for kind, share in [(Kind.PREVALENT, shares), (Kind.FIRST, 1 - shares)]:
            rows, known_weight = groups[kind]
            groups[kind] = np.append(rows, cases), np.append(known_weight, case_weight * share)
        objective = packed.regrouped(groups).objective(self.workers)
        tolerance = 0.05 * weight.mean()
        return maximise(objective, theta, self.bounds, tolerance=tolerance, most_iterations=8).x

    def em(self, theta: Floats, steps: int) -> Floats:
        """Run Cheung's EM algorithm."""
        for _ in range(steps):
            theta = self.m_step(theta, self.prevalent_shares(theta))
        return theta

    def from_extremes(self, crude: Callable[[float], Floats]) -> list[Ascent]:
        """Climb from both extreme starts. `crude` gives rough parameters for a prevalent share."""
        if not len(self.packed.rows_of(Kind.UNKNOWN)):
            return [self.newton(crude(0.0))]
        found = []
        for share in EXTREME_SHARES:
            start = self.m_step(crude(share), share)
            found.append(self.newton(start))
            if found[-1].outcome == "stuck" and np.isfinite(found[-1].at.value):
                found.append(self.newton(self.em(start, 25)))
        return found


def ranked(found: list[Ascent]) -> list[Ascent]:
    """Return the ascents that ended at different heights, highest first."""
    bonus = {"maximum": _SAME_HEIGHT / 10, "drifting": _SAME_HEIGHT / 20, "stuck": 0.0}
    kept: list[Ascent] = []
    for ascent in sorted(found, key=lambda a: -a.at.value - bonus[a.outcome]):
        if not kept or kept[-1].at.value - ascent.at.value > _SAME_HEIGHT:
            kept.append(ascent)
    return kept


def search(
    climber: Climber, explore: Callable[[Climber], list[Ascent]], start: Floats | None
) -> list[Ascent]:
    """Return the distinct maxima, highest first.

    `explore` climbs from several starts. A large cohort is explored through a pilot sample, and
    only the maxima found there are refined on all rows.
    """
    found: list[Ascent] = []
    if start is not None:
        found = [climber.newton(start)]
    elif (pilot := climber.packed.pilot()) is not climber.packed:
        design, bounds = climber.packed.design, climber.bounds
        kept = design.parameters(coded=False)
        rough = ranked(
            explore(Climber(pilot, bounds and (bounds[0][kept], bounds[1][kept]), climber.workers))
        )
        for ascent in rough if rough[0].outcome == "maximum" else ():
            if ascent.outcome == "maximum":
                (theta := np.zeros(design.size))[kept] = ascent.x
                found = ranked([*found, climber.refine(theta)])
    # Among many categories some always run to the boundary, which is no sign of a poor start.
    settled = ("maximum", "drifting") if climber.packed.design.categories else ("maximum",)
    if not found or found[0].outcome not in settled:
        found = ranked(found + explore(climber))
    if not np.isfinite(found[0].at.value):
        raise DataError(
            "The likelihood cannot be evaluated at any start: the times span too many orders of "
            "magnitude. Look for codes such as 1e30 that stand for a missing or infinite time."
        )
    return found


def _off_bounds(at: Quadratic, held: Flags, covariance: Floats) -> Floats:
    """Return an information under which the parameters on a bound may leave it.

    Along such a parameter w the log-likelihood falls as ``g w - S w^2 / 2``, where the score g is
    not 0, and S is the Schur complement of the free parameters, whose `covariance` is given. Over a
    stretch with no events S is 0 and the score alone holds w down, to ``1.92 / |g|`` at 95%. A
    curvature of ``g^2`` gives about the same limit. So S, less any negative part, gains that.
    """
    information, block = np.nan_to_num(at.information, posinf=0.0, neginf=0.0), np.ix_(held, held)
    schur = information[block] - information[held] @ covariance @ information[:, held]
    values, vectors = np.linalg.eigh(schur)
    information[block] -= (vectors * np.minimum(values, 0.0)) @ vectors.T
    information[block] += np.diag(np.nan_to_num(at.gradient[held], posinf=0.0, neginf=0.0) ** 2)
    return information


def conclude(
    curve: Curve,
    found: list[Ascent],
    bounds: Bounds | None,
    totals: Floats,
    metric: Floats,
    scores: Callable[[], Floats | RowTerms],
    loosened: bool = False,
) -> Estimate:
    """Turn the highest maximum, whose parameters `curve` holds, into an estimate.

    If `loosened`, a spline's risks have no profile likelihood, so its weights are released.
    """
    best = found[0]
    held = on_bounds(best.x, bounds)
    precision = invert(best.at.information, metric, ~held, best.drift)
    released, is_spline = None, any(label.link == "weight" for label in curve.labels())
    if held.any() and (not is_spline or loosened):
        movable = held | True if bounds is None else bounds[0] < bounds[1]
        information = _off_bounds(best.at, held & movable, precision.covariance)
        released = invert(information, metric, movable, best.drift, interior=False)
    converged, diagnostics, notes = verdict(curve, precision, best.outcome, best.gap, totals)
    drops = [best.at.value - other.at.value for other in found[1:] if other.outcome == "maximum"]
    if converged and drops and drops[0] < 2:
        notes.append(
            Note(
                f"The likelihood has a second maximum only {drops[0]:.2g} lower. The higher one is "
                "reported, and its standard errors understate the uncertainty."
            )
        )
    diagnostics |= {
        "iterations": best.iterations,
        "on_bound": [name_of(x) for x, flag in zip(curve.labels(), held, strict=True) if flag],
        "lower_maxima": len(drops),
    }
    return Estimate(
        curve,
        best.at.value,
        precision,
        scores,
        converged,
        diagnostics,
        notes + baseline_notes(totals),
        released,
        score=np.where(held, best.at.gradient, 0.0) if is_spline else None,
    )


def crude_rates(cohort_totals: Floats, share: float, mean_time: float) -> tuple[float, float]:
    """Return a rough log odds of prevalence, and a rough incidence rate."""
    unknown = cohort_totals[Kind.UNKNOWN]
    everyone = cohort_totals[: Kind.SILENT].sum()
    half = 0.5 * min(1.0, everyone)
    prevalent = cohort_totals[Kind.PREVALENT] + share * unknown
    incident = cohort_totals[Kind.FIRST : Kind.UNKNOWN].sum() + (1 - share) * unknown
    followed = incident + cohort_totals[Kind.CENSORED]
    log_odds = np.log((prevalent + half) / (everyone - prevalent + half))
    return float(log_odds), float((incident + half) / (followed + half) / mean_time)
