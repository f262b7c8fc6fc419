"""The risks of a table's groups against those of one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, listing
from pimix._types import Floats, Indices
from pimix.analyses.groups.figures import GroupFit
from pimix.analyses.groups.fitter import GroupFitter
from pimix.analyses.groups.sparse import SparseEstimate
from pimix.files.text import folded, number
from pimix.frames.columns import subset
from pimix.models.reference import NORMAL, Reference
from pimix.results.limits.recovery import Contrast, RisksAtLevels, check_kind, recovered
from pimix.results.questions.risk import beside


def _is(value: Any, wanted: Any) -> bool:
    """Say whether a group's value is the one named, perhaps as text."""
    if pd.isna(value) or pd.isna(wanted):
        return all(pd.isna(x) or x == "" for x in (value, wanted))
    return bool(value == wanted or folded(value) == folded(wanted) or value == number(str(wanted)))


def place_of(keys: pd.DataFrame, reference: Any) -> int:
    """Return the one group that has some values."""
    if len(keys) < 2:
        raise ValueError("A contrast needs a table with two groups or more.")
    if isinstance(reference, Mapping):
        columns = subset(keys, list(reference))
        wanted = list(reference.values())
    else:
        columns = keys
        wanted = list(reference) if isinstance(reference, list | tuple) else [reference]
    rows = list(columns.itertuples(index=False, name=None))
    matches = (
        [j for j, row in enumerate(rows) if row == tuple(wanted)]
        if not pd.isna(columns).any(axis=None)
        else []
    )
    if len(wanted) == columns.shape[1] and not matches:
        matches = [j for j, row in enumerate(rows) if all(map(_is, row, wanted))]
    if len(matches) != 1:
        groups = (
            row if len(row) > 1 else row[0] for row in keys.itertuples(index=False, name=None)
        )
        raise DataError(
            f"The reference {reference!r} must name one group by its {listing(keys.columns)}. "
            f"The groups are {listing(map(repr, groups), 8)}."
        )
    return matches[0]


def _influences(fitter: GroupFitter, fit: GroupFit, rows: Indices, times: Floats) -> Floats:
    """Return roughly how each row moves its group's risk at each time, up to a factor."""
    group = fitter.subset(rows)
    curve = (fit.sparse or SparseEstimate.of(group, fitter.pooled)).curve
    return curve.influences(group.selection.cohort.onsets, times)


def _correlation(
    fitter: GroupFitter, rows: Sequence[Indices], influences: Sequence[Floats]
) -> Floats:
    """Return that between two groups' risks at each time, which the design alone can cause."""
    both = fitter.subset(np.concatenate(rows))
    size = len(influences[0])
    terms = np.zeros((2 * size, sum(map(len, rows))))
    terms[:size, : len(rows[0])], terms[size:, len(rows[0]) :] = influences
    spread = both.spread(lambda variance: terms[:, variance])
    variance = spread.diagonal() + both.plan.adds_to_model * (
        terms**2 @ both.selection.cohort.weights()
    )
    scale = np.sqrt(np.maximum(variance[:size] * variance[size:], 1e-300))
    return np.asarray(np.clip(spread.diagonal(size) / scale, -0.95, 0.95))


def _law(fit: GroupFit) -> Reference:
    if fit.fitted is not None:
        return fit.fitted.uncertainty.reference
    dispersion = fit.sparse and fit.sparse.dispersion
    return dispersion.reference if dispersion else NORMAL


def _risks(fit: GroupFit, times: Floats, level: float) -> RisksAtLevels:
    """Return a group's risks, of which only those without plain Wald limits are worked out anew."""
    figures = fit.figures(times, level)
    fitted = fit.fitted
    scaled = list[str]()
    if fitted is not None and fitted.replicates:
        scaled = ["model", "blend", "extended"]
    elif fitted is not None and fitted.has_wald_limits:
        scaled = ["model"]

    def find(other: float, places: Indices) -> Floats:
        return fit.figures(times[places], other).values[2:]

    flags = np.array([method in scaled for method in figures.method])
    return RisksAtLevels(figures.values[[0, 2, 3]], level, _law(fit), flags, find)


def group_contrasts(
    fitter: GroupFitter,
    fits: Sequence[GroupFit],
    rows: Sequence[Indices],
    keys: pd.DataFrame,
    reference: Any,
    times: Floats,
    kind: Contrast,
    level: float,
) -> pd.DataFrame:
    """Return a row for each other group and time."""
    check_kind(kind)
    if (base := fits[first := place_of(keys, reference)]).is_blank:
        raise DataError("Nobody in the reference group has a result.")
    bottom = _risks(base, times, level)
    is_weighted = fitter.sample.is_weighted and fitter.shared_correlation(base, base, times) is None
    of_reference = _influences(fitter, base, rows[first], times) if is_weighted else None
    others = [j for j in range(len(fits)) if j != first]
    compared = []
    for j in others:
        shared = fitter.shared_correlation(fits[j], base, times)
        correlation = np.zeros(len(times)) if shared is None else shared
        if of_reference is not None and not fits[j].is_blank:
            of_group = _influences(fitter, fits[j], rows[j], times)
            correlation = _correlation(fitter, [rows[j], rows[first]], [of_group, of_reference])
        top = _risks(fits[j], times, level)
        law = Reference(min(top.reference.freedom, bottom.reference.freedom))
        compared.append(recovered(top, bottom, correlation, kind, law))
    columns = {name: np.concatenate([x[name] for x in compared]) for name in compared[0]}
    return beside(keys.take(others), len(times), {"time": np.tile(times, len(others)), **columns})
