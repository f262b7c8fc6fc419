"""From the highest maximum to an estimate: its uncertainty, its diagnostics and its warnings."""

from collections.abc import Callable

import numpy as np

from pimix._errors import Note
from pimix._types import Flags, Floats, RowTerms
from pimix.models.curve import Curve
from pimix.models.estimate import Estimate
from pimix.models.identification import baseline_notes, invert, name_of, verdict
from pimix.solvers.newton import Ascent, Bounds, Quadratic, on_bounds


def _off_bounds(at: Quadratic, held: Flags, covariance: Floats) -> Floats:
    """Return an information under which the parameters on a bound may leave it.

    Along such a parameter w the log-likelihood falls as ``g w - S w^2 / 2``, where the score g is
    not 0, and S is the Schur complement of the free parameters, whose `covariance` is given. Over a
    stretch with no events S is 0 and the score alone holds w down, to ``1.92 / |g|`` at 95%. A
    curvature of ``g^2`` gives about the same limit. So S, less any negative part, gains that.
    """
    information = np.nan_to_num(at.information, posinf=0.0, neginf=0.0)
    block = np.ix_(held, held)
    schur = information[block] - information[held] @ covariance @ information[:, held]
    values, vectors = np.linalg.eigh(schur)
    information[block] -= (vectors * np.minimum(values, 0.0)) @ vectors.T
    information[block] += np.diag(np.nan_to_num(at.gradient[held], posinf=0.0, neginf=0.0) ** 2)
    return information


def conclude(
    curve: Curve,
    maxima: list[Ascent],
    bounds: Bounds | None,
    totals: Floats,
    metric: Floats,
    scores: Callable[[], Floats | RowTerms],
    is_profiled: bool = False,
) -> Estimate:
    """Turn the highest maximum, whose parameters `curve` holds, into an estimate.

    Unless its risks' limits come from the profile likelihood, parameters on a bound are released.
    """
    best, *others = maxima
    held = on_bounds(best.x, bounds)
    uncertainty = invert(best.at.information, metric, ~held, best.drift)
    released = None
    if bounds is not None and held.any() and not is_profiled:
        movable = bounds[0] < bounds[1]
        information = _off_bounds(best.at, held & movable, uncertainty.covariance)
        released = invert(information, metric, movable, best.drift, interior=False)
    converged, diagnostics, notes = verdict(curve, uncertainty, best.outcome, best.gap, totals)
    drops = [best.at.value - other.at.value for other in others if other.outcome == "maximum"]
    if converged and drops and drops[0] < 2:
        message = (
            f"The likelihood has a second maximum only {drops[0]:.2g} lower. The higher one is "
            "reported, and its standard errors understate the uncertainty."
        )
        notes.append(Note(message))
    diagnostics |= {
        "iterations": best.iterations,
        "on_bound": [name_of(x) for x, flag in zip(curve.labels(), held, strict=True) if flag],
        "lower_maxima": len(drops),
    }
    return Estimate(
        curve,
        best.at.value,
        uncertainty,
        scores,
        converged,
        diagnostics,
        notes + baseline_notes(totals),
        released,
        score=np.where(held, best.at.gradient, 0.0) if is_profiled else None,
    )
