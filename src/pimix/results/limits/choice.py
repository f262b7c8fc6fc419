"""The confidence limits of any functional: the one choice of method.

Each quantity gets the first of these that applies.

1. A prevalent or incident part of it is on a boundary: its own profile likelihood.
2. There are bootstrap replicates, and they differ: their percentiles.
3. The baseline is a step function with known errors: Wald limits that take those in.
4. It is a step estimate with no such errors: its own profile likelihood.
5. The baseline's weights are near their bounds: the profile likelihood of the average case or,
   where the fit kept no counts for that, Wald limits within the bounds.
6. Wald limits.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pimix._types import Floats
from pimix.models.reference import NORMAL, Reference, normal_quantile
from pimix.results.coefficients import percentiles
from pimix.results.limits.functional import Fitted, Functional, Limits, Method, RiskOfPeople
from pimix.results.limits.wald import moved


def limits(functional: Functional, fitted: Fitted, level: float, profiled: bool = False) -> Limits:
    """Return a functional's estimates, errors and limits. `profiled` asks for step 1 regardless."""
    normal_quantile(level)
    functional = functional.simplest()
    if (recover := functional.parts(fitted)) is not None:
        recovered = recover(lambda part: limits(part, fitted, level, profiled))
        return recovered._replace(method=np.full(len(recovered.se), Method.PARTS, dtype=object))
    hazard, gradient = functional.linearise(fitted.curve)
    resampled = _bootstrap(functional, fitted, gradient, level) if fitted.replicates else None
    method = _choose(functional, fitted, hazard, gradient, resampled, profiled)
    figures = np.full((3, len(hazard)), np.nan)  # the error, and the two limits
    for chosen in dict.fromkeys(method.tolist()):
        rows = np.flatnonzero(method == chosen)
        if chosen in (Method.WALD, Method.BOUNDED):
            figures[:, rows] = _wald(functional, fitted, hazard, gradient, level)[:, rows]
        elif chosen == Method.BOOTSTRAP and resampled is not None:
            figures[:, rows] = resampled[:, rows]
        elif isinstance(functional, RiskOfPeople) and chosen != Method.NONE:
            figures[:, rows] = _of_people(
                functional.take(rows), fitted, chosen, hazard[rows], level
            )
    se, lower, upper = figures
    return Limits(functional.reported(hazard), se, lower, upper, method)


def _choose(
    functional: Functional,
    fitted: Fitted,
    hazard: Floats,
    gradient: Floats,
    resampled: Floats | None,
    profiled: bool,
) -> NDArray[np.object_]:
    """Return the method of each quantity. The list above is applied from its last item up."""
    curve, uncertainty, _ = fitted
    profile = uncertainty.profile if isinstance(functional, RiskOfPeople) else None
    method = np.full(len(hazard), Method.WALD, dtype=object)
    if profile is not None and profile.score is not None:
        method[:] = Method.CARRIED
    elif uncertainty.steps is not None:
        method[:] = Method.STEPS
    elif curve.is_step:
        method[np.isnan(gradient).any(axis=0) | (not len(gradient))] = Method.NONE
    elif uncertainty.to_bound is not None:
        method[:] = Method.BOUNDED
    if resampled is not None:
        # Replicates of data with no event, or with nothing else, all agree.
        has_no_other = uncertainty.steps is None and profile is None
        method[(resampled[2] > resampled[1]) | has_no_other] = Method.BOOTSTRAP
    if profile is None or not isinstance(functional, RiskOfPeople):
        return method
    needs_profile = (method == Method.NONE) | (profiled and profile.score is None)
    if uncertainty.flat.size:
        slopes = functional.slopes(fitted) if curve.is_step else gradient
        needs_profile |= uncertainty.on_boundary(curve, slopes)
    has_answer = ~np.isnan(hazard) & (functional.is_within_data(curve) | (not curve.is_step))
    method[needs_profile & has_answer] = Method.PROFILE
    return method


@np.errstate(all="ignore")
def _wald(
    functional: Functional, fitted: Fitted, hazard: Floats, gradient: Floats, level: float
) -> Floats:
    """Return the errors and the limits. Within bounds, the error is the mean of both at 95%."""
    uncertainty = fitted.uncertainty
    error = np.sqrt(functional.variance(fitted, gradient))
    reported_error = error
    shares = None
    if uncertainty.to_bound is not None:

        def errors_at(level: float) -> Floats:
            left = uncertainty.within_bounds(gradient, normal_quantile(level))
            return np.sqrt([functional.variance(fitted, share * gradient) for share in left])

        usual = errors_at(0.95)
        reported_error = usual.mean(axis=0)
        shares = np.where(error > 0, (usual if level == 0.95 else errors_at(level)) / error, 1.0)
    steps = uncertainty.reference.radius(level) * np.array([[-1], [1]]) * error
    ends = functional.reported(moved(hazard, steps, shares))
    return np.vstack([functional.slope_of_reported(hazard) * reported_error, ends])


def _bootstrap(functional: Functional, fitted: Fitted, gradient: Floats, level: float) -> Floats:
    """Return the replicates' standard deviations and percentiles, spread out by any `inflation`."""
    draws = functional.reported(np.array([functional.value(x) for x in fitted.replicates]))
    error, *ends = resampled_limits(draws, level, fitted.uncertainty.reference)
    inflation = functional.inflation(fitted, gradient)
    if (inflation != 1).any():
        middle = np.mean(ends, axis=0)
        ends = list(middle + inflation * (ends - middle))
    ceiling = functional.reported(np.array(np.inf))
    return np.array([inflation * error, *np.clip(ends, 0.0, ceiling)])


def resampled_limits(draws: Floats, level: float, reference: Reference = NORMAL) -> Floats:
    """Return the standard deviation and the percentile limits of each column of replicates."""
    return np.vstack([pd.DataFrame(draws).std(), percentiles(draws, level, reference)])


def _of_people(
    functional: RiskOfPeople, fitted: Fitted, method: Method, hazard: Floats, level: float
) -> Floats:
    """Return the errors and the limits by one of the methods that look at the people.

    Where there is no standard error, it is that of Wald limits as wide as those at 95%.
    """
    if method == Method.STEPS:
        error, ends = functional.by_steps(fitted, level)
        lower, upper = functional.reported(ends)
        se = (upper - lower) / (2 * normal_quantile(level))
        is_known = np.isfinite(hazard + error)
        se[is_known] = functional.slope_of_reported(hazard[is_known]) * error[is_known]
        return np.array([se, lower, upper])
    find = functional.by_profile if method == Method.PROFILE else functional.by_average_case
    ends = functional.reported(find(fitted, level))
    usual = ends if level == 0.95 else functional.reported(find(fitted, 0.95))
    return np.vstack(
        [(usual[1] - usual[0]) / (2 * fitted.uncertainty.reference.radius(0.95)), ends]
    )
