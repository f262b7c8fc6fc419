"""A score test of a model's shape in time, against hazards that differ from it by period."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pimix._types import Floats
from pimix.data.cohort import Cohort
from pimix.inference.analysis import Analysis, Sample
from pimix.models.engine.driver import ShapedModel
from pimix.models.engine.starts import alone
from pimix.models.estimate import Model, innermost
from pimix.models.hazards.spline import Spline
from pimix.models.martingales import hazard_names, hazard_scores
from pimix.models.piecewise.likelihood import Piecewise
from pimix.sampling.plan import Independent

_PERIODS = 6
_CASES_EACH = 15


class Verdict(NamedTuple):
    """A chi-squared statistic with its degrees of freedom, which are 0 if there is no test."""

    statistic: float
    df: int
    p: float


def has_fixed_shape(model: Model) -> bool:
    """Say whether a model is a parametric family, or has constant rates between given breaks."""
    base = innermost(model)
    return isinstance(base, ShapedModel | Piecewise) or (isinstance(base, Spline) and base.stepped)


def _on_merged_rows(analysis: Analysis) -> Analysis:
    """Return an analysis of independent people with its distinct rows as the sample."""
    sample = analysis.sample
    cohort = analysis.cohort
    if analysis.group is None or type(sample.plan) is not Independent:
        return analysis
    selection = replace(sample.selection, cohort=cohort, rows=None)
    merged = Sample(Independent(cohort.weight, len(cohort)), selection, sample.frame)
    return replace(analysis, sample=merged, group=None)


def _cuts(cohort: Cohort, is_weighted: bool) -> Floats:
    """Return times between which one hazard has about as many events each, and enough."""
    right = cohort.onsets.right
    cases = np.flatnonzero((right > cohort.onsets.origins()) & (right < np.inf))
    weight = cohort.weights()[cases]
    periods = min(_PERIODS, int((len(cases) if is_weighted else weight.sum()) // _CASES_EACH))
    if periods < 2:
        return np.zeros(0)
    shares = np.arange(1, periods) / periods
    return np.unique(np.quantile(right[cases], shares, weights=weight, method="inverted_cdf"))


def shape_test(analysis: Analysis, hazards: int | None = None) -> Verdict:
    """Test the scores' totals, less what the model's own parameters explain, under the design.

    With several hazards, the first so many are tested. By default all are.
    """
    analysis = _on_merged_rows(analysis)
    sample = analysis.sample
    estimate = analysis.estimate
    cohort = sample.selection.cohort
    curve = estimate.curve
    weight = cohort.weights()
    count = hazards or len(hazard_names(curve)) or 1
    cuts = [_cuts(alone(cohort, index), sample.is_weighted) for index in range(count)]
    every = np.unique(np.concatenate(cuts))
    if not len(every):
        return Verdict(0.0, 0, 1.0)
    of_hazards = zip(hazard_scores(cohort, curve, every), cuts, strict=False)
    scores = np.vstack([x[np.searchsorted(every, chosen)] for x, chosen in of_hazards])
    scores /= np.sqrt(np.maximum(scores**2 @ weight, 1e-300))[:, None]
    residuals = analysis.unexplained(scores)
    values, vectors = np.linalg.eigh((residuals * weight) @ residuals.T)
    # What the model can all but mimic is no test of it.
    residuals = (vectors[:, values > 1e-3] / np.sqrt(values[values > 1e-3])).T @ residuals
    reference = sample.reference(lambda rows: residuals[:, rows])
    residuals = residuals[: int(min(len(residuals), max(reference.freedom / 3, 1)))]
    if not (df := len(residuals)):
        return Verdict(0.0, 0, 1.0)
    variance = sample.variance(residuals)
    total = residuals @ weight
    statistic = float(total @ np.linalg.pinv(variance) @ total)
    return Verdict(statistic, df, reference.joint_p(statistic, df))
