"""A score test of a model's shape in time, against hazards that differ from it by period."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pimix.models.curve import Model
from pimix.models.mixture.parametric import Parametric
from pimix.models.mixture.spline import Spline
from pimix.models.piecewise.likelihood import Piecewise
from pimix.models.windows import period_scores
from pimix.sampling.analysis import Analysis, Sample
from pimix.sampling.plan import Independent

_PERIODS, _CASES_EACH = 6, 15


class Verdict(NamedTuple):
    """A chi-squared statistic with its degrees of freedom, which are 0 if there is no test."""

    statistic: float
    df: int
    p: float


def has_fixed_shape(model: Model) -> bool:
    """Say whether a model is a parametric family, or has constant rates between given breaks."""
    base = getattr(model, "base", model)
    return isinstance(base, Parametric | Piecewise) or (isinstance(base, Spline) and base.stepped)


def _on_merged_rows(analysis: Analysis) -> Analysis:
    """Return an analysis of independent people with its distinct rows as the sample."""
    sample, cohort = analysis.sample, analysis.cohort
    if analysis.group is None or type(sample.plan) is not Independent:
        return analysis
    selection = replace(sample.selection, cohort=cohort, rows=None)
    merged = Sample(Independent(cohort.weight, len(cohort)), selection, sample.frame)
    return replace(analysis, sample=merged, group=None)


def shape_test(analysis: Analysis) -> Verdict:
    """Test the scores' totals, less what the model's own parameters explain, under the design."""
    analysis = _on_merged_rows(analysis)
    sample, estimate = analysis.sample, analysis.estimate
    cohort, curve = sample.selection.cohort, estimate.curve
    weight, right = cohort.weights(), cohort.onsets.right
    cases = np.flatnonzero((right > 0) & (right < np.inf))
    heads = len(cases) if sample.is_weighted else weight[cases].sum()
    periods = min(_PERIODS, int(heads // _CASES_EACH))
    if periods < 2:
        return Verdict(0.0, 0, 1.0)
    shares = np.arange(1, periods) / periods
    cuts = np.unique(
        np.quantile(right[cases], shares, weights=weight[cases], method="inverted_cdf")
    )
    scores = period_scores(cohort, curve, cuts)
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
