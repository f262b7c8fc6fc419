"""Whether the data determine the parameters, and what to tell the user where they do not."""

from typing import Any

import numpy as np

from pimix._errors import DataError, Note, listing
from pimix._types import Flags, Floats
from pimix.data.cohort import Cohort
from pimix.data.outcomes import ROUNDING, Kind
from pimix.models.curve import Curve, Label
from pimix.models.uncertainty import Uncertainty
from pimix.solvers.newton import WIDE
from pimix_core.likelihood.cholesky import mirror

EVENTS = [Kind.FIRST, Kind.INTERVAL, Kind.EXACT, Kind.UNKNOWN]
_LEAST_INFORMATION = 1e-5  # a standard error above 300 on the scale of a linear predictor


def require_events(totals: Floats) -> None:
    """Refuse a cohort, given the weight of each kind, that says nothing of incidence."""
    if not totals[EVENTS].any():
        beyond = " after baseline" if totals[Kind.PREVALENT] else ""
        raise DataError(
            f"The data have no events{beyond}, so incidence is estimated as 0 and a regression "
            "has no finite coefficients. Check the outcome columns, or use the nonparametric "
            "estimate, which gives this boundary answer."
        )


def require_finite(log_likelihood: float) -> None:
    """Refuse a fit that found no point at which every row is possible."""
    if not np.isfinite(log_likelihood):
        raise DataError(
            "The likelihood cannot be evaluated at any start. Look for extreme covariates, and for "
            "times that span too many orders of magnitude: codes such as 1e30 may stand for a "
            "missing or infinite time."
        )


def baseline_notes(totals: Floats) -> list[Note]:
    """Warn where only the model's shape tells prevalent from incident disease."""
    if totals[Kind.PREVALENT] or not totals[Kind.UNKNOWN]:
        return []
    return [
        Note(
            "No case is known to be prevalent: no one with disease was ascertained at baseline. "
            "The data cannot tell prevalent from early incident disease, so the prevalence, and "
            "risk before the first tests, rest on the model's assumptions alone."
        )
    ]


def rounding_notes(cohort: Cohort) -> list[Note]:
    """Warn a smooth model of exact times so tied that they must stand for whole periods.

    Half the events tied at the middle time would then have come before it.
    """
    exact = np.flatnonzero(cohort.onsets.kind == Kind.EXACT.value)
    if not len(exact):
        return []
    some = exact[:: (stride := 1 + len(exact) // 2_000)]
    some = some[np.argsort(cohort.onsets.right[some])]
    weight = np.ones(len(some)) if cohort.weight is None else cohort.weight[some]
    times = cohort.onsets.right[some]
    weight = weight / (cohort.case_weight or 1.0)
    middle = times[np.searchsorted(np.cumsum(weight), weight.sum() / 2)]
    tied = stride * weight[np.abs(times - middle) <= ROUNDING * middle].sum()
    total = stride * weight.sum()
    if tied < max(0.02 * total, 4 * np.sqrt(total / 2)):
        return []
    return [
        Note(
            f"{tied / total:.0%} of the events are ties at time {middle:g}. If times were rounded, "
            "a smooth model that takes them as exact shifts risk by more than its error: give "
            "each event its period as pimix.Intervals."
        )
    ]


def invert(
    information: Floats, metric: Floats, free: Flags, drift: Floats | None, *, interior: bool = True
) -> Uncertainty:
    """Invert the information of the free parameters, setting aside its flat directions.

    `metric` holds the correlations of the leading terms, so that mere near-collinearity does not
    count as flat. `drift` is the direction in which a solver was still moving, if it was. Away
    from an `interior` maximum, curvature may have either sign, and its size counts.
    """
    size = len(information)
    whole = np.eye(size)
    whole[: len(metric), : len(metric)] = metric
    kept = information[free][:, free]
    block = np.ix_(free, free)
    kept = np.where(np.isfinite(kept), kept, 0.0)
    if (
        size > WIDE
        and interior
        and (inverted := _invert_wide(kept, whole[block], drift if drift is None else drift[free]))
    ):
        covariance = np.zeros((size, size))
        loose = np.zeros((size, inverted[1].shape[1]))
        covariance[block], loose[free] = inverted
        return Uncertainty(covariance, loose)
    whiten = np.linalg.inv(np.linalg.cholesky(whole[block]))
    reduced = whiten @ kept @ whiten.T
    values, basis = np.linalg.eigh(reduced)
    values = values if interior else np.abs(values)
    vectors = np.zeros((size, len(values)))
    vectors[free] = whiten.T @ basis
    flat = values < max(_LEAST_INFORMATION, 1e-13 * values.max(initial=0.0))
    if drift is not None and size > WIDE:
        flat |= _is_flat(values, drift @ whole @ vectors)
    if drift is not None and len(values) and not flat.any():
        flat[np.abs(drift @ whole @ vectors).argmax()] = True
    covariance = (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T
    errors = 1 / np.sqrt(np.clip(np.abs(values[flat]), 1e-12, 1e-8))
    return Uncertainty((covariance + covariance.T) / 2, vectors[:, flat] * errors)


def _is_flat(values: Floats, steps: Floats) -> Flags:
    """Say which directions are flat. One that still takes long steps may be slightly curved."""
    return np.asarray(values < _LEAST_INFORMATION * np.where(np.abs(steps) > 0.02, 1e3, 1.0))


def _invert_wide(
    information: Floats, metric: Floats, drift: Floats | None
) -> tuple[Floats, Floats] | None:
    """Return the same covariance and flat directions through Cholesky's factor, where it serves.

    Flat directions dominate the inverse, so a few products with it find them.
    """
    from scipy.linalg import eigh, lapack

    def inverse(matrix: Floats) -> Floats | None:
        factor, failed = lapack.dpotrf(matrix.T, lower=0, clean=0)
        return (
            None
            if failed
            else mirror(np.ascontiguousarray(lapack.dpotri(factor, overwrite_c=1)[0].T))
        )

    drifts = drift is not None
    step = np.zeros(len(metric)) if drift is None else drift
    ridge = 1e-2 * _LEAST_INFORMATION * drifts
    if (rough := inverse(information + ridge * metric if drifts else information)) is None:
        return None
    shares = np.einsum("ij,ij->i", rough, metric)  # they add up to the sum of 1 / eigenvalues
    if not drifts and shares.sum() < 1 / _LEAST_INFORMATION:
        return (rough, np.zeros((len(rough), 0)))
    subspace = rough[:, (shares > 0.1 / _LEAST_INFORMATION) | (np.abs(step) > 0.1)]
    subspace = np.linalg.qr(rough @ (metric @ np.linalg.qr(subspace)[0]))[0]
    values, basis = eigh(subspace.T @ information @ subspace, subspace.T @ metric @ subspace)
    vectors = (subspace @ basis)[:, flat := _is_flat(values, step @ metric @ subspace @ basis)]
    image = metric @ vectors
    if not flat.any() or (rest := inverse(information + image @ image.T)) is None:
        return None
    rest -= (vectors / (1 + values[flat])) @ vectors.T
    if np.einsum("ij,ij->", rest, metric) > 1 / _LEAST_INFORMATION:
        return None
    return mirror(rest), vectors / np.sqrt(np.clip(np.abs(values[flat]), 1e-12, 1e-8))


def verdict(
    curve: Curve, uncertainty: Uncertainty, outcome: str, gap: float, totals: Floats
) -> tuple[bool, dict[str, Any], list[Note]]:
    """Return whether a fit converged, its diagnostics, and the warnings that go with them."""
    labels = curve.labels()
    names = []
    notes = []
    if uncertainty.flat.size:
        marked = uncertainty.undetermined(curve.reporting().T)
        lost = [label for label, flagged in zip(labels, marked, strict=True) if flagged]
        names = [name_of(label) for label in lost]
        notes.append(
            Note(
                f"The likelihood has no finite, unique maximum in {listing(names, 8)}: "
                f"{_cause(lost, totals)} Those estimates are arbitrary and have no standard error.",
                about_convergence=True,
            )
        )
    elif outcome != "maximum":
        notes.append(
            Note(
                f"The fit stopped before a maximum, with a gain of {gap:.2g} in log-likelihood "
                "still predicted. The likely cause is a model too flexible for these data: "
                "try fewer terms or a simpler family.",
                about_convergence=True,
            )
        )
    return not notes, {"gap": max(gap, 0.0), "undetermined": names}, notes


def name_of(label: Label) -> str:
    """Return a coefficient's name in messages."""
    return f"{label.part} {label.term}"


def _cause(lost: list[Label], totals: Floats) -> str:
    parts = {label.part for label in lost}
    if "prevalence" in parts and not totals[Kind.PREVALENT]:
        return (
            "no case is known to be prevalent, and the prevalence runs to 0 or cannot be told "
            "from incidence. Consider a model with no prevalence part."
        )
    if "incidence" in parts and not totals[[Kind.FIRST, Kind.INTERVAL, Kind.EXACT]].any():
        return "no case is known to be incident, and incidence runs to 0 or cannot be estimated."
    if parts & {"clearance", "background"}:
        return (
            "the data cannot tell progression from clearance and the background rate. Give "
            "clearance fewer terms, or use the Weibull model."
        )
    if "test" in parts:
        return "the data cannot tell the test's accuracy from the risk. Give it a value."
    terms = [x for x in lost if x.part in ("prevalence", "incidence") and x.term != "Intercept"]
    # A baseline's levels follow any coefficient that drifts.
    if any(x.part == "baseline" and not (terms and x.term not in ("scale", "shape")) for x in lost):
        return (
            "there are too few events, or too few distinct times, to fix the curve's shape. "
            "Try a simpler family."
        )
    if terms:
        return (
            "a category or a range of a covariate has no events, or only events (separation). "
            "Use prior='log-f' in pimix.fit, merge sparse categories, or remove the term."
        )
    return "nobody was seen disease-free, so the risk runs to 1."
