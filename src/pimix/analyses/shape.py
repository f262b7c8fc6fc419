"""A score test of a model's shape in time, against hazards that differ from it by period."""

from typing import NamedTuple

import numpy as np

from pimix._types import Floats
from pimix.analyses.spans import Spans
from pimix.data.cohort import Cohort
from pimix.data.outcomes import ROUNDING
from pimix.models.curve import Curve
from pimix.sampling.analysis import Analysis

_PERIODS, _CASES_EACH = 6, 15


class Verdict(NamedTuple):
    """A chi-squared statistic with its degrees of freedom, which are 0 if there is no test."""

    statistic: float
    df: int
    p: float


def _period_scores(cohort: Cohort, curve: Curve, cuts: Floats) -> Floats:
    """Return each row's score for a factor on the incident hazard up to each cut."""
    owner, left, right, chance, exact = Spans.of(cohort.onsets, getattr(curve, "accuracy", None))
    people, ended = cohort.covariates.take(owner), right < np.inf

    def hazard(time: Floats | float) -> Floats:
        return curve.hazard(people, np.maximum(time, np.zeros(len(owner))))[0]

    prevalent, low, high = hazard(0.0), hazard(left), hazard(np.where(ended, right, 0.0))
    entered = prevalent if cohort.onsets.entry is None else hazard(cohort.onsets.entry[owner])
    before = np.where(left < 0, 0.0, low)
    inside = np.where(ended & ~exact, high - before, np.inf)
    alone = len(owner) == len(cohort)
    weight = chance * (1.0 if alone else np.exp(-before))
    total = np.bincount(owner, weight * -np.expm1(-inside))
    scores = []
    for cut in cuts:
        top = hazard(float(cut))
        survived = np.minimum(low, top) - np.minimum(entered, top)
        window = np.where(ended, np.minimum(high, top) - np.minimum(low, top), 0.0)
        # Events tied at a cut count half, as they do for a smooth hazard.
        counted = np.where(np.isclose(right, cut, ROUNDING, 0), 0.5, right < cut)
        own = survived * np.expm1(-inside) + window * np.exp(-inside) + exact * counted
        scores.append(np.bincount(owner, weight * own) / np.maximum(total, 1e-300))
    return np.array(scores)


def shape_test(analysis: Analysis) -> Verdict:
    """Test the scores' totals, less what the model's own parameters explain, under the design."""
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
    scores = _period_scores(cohort, curve, cuts)
    scores /= np.sqrt(np.maximum(scores**2 @ weight, 1e-300))[:, None]
    own = analysis.scores()(np.arange(len(cohort)))[estimate.precision.covariance.diagonal() > 0]
    own /= np.sqrt(np.maximum(own**2 @ weight, 1e-300))[:, None]
    residuals = (
        scores
        - np.linalg.lstsq((own * weight) @ own.T, (own * weight) @ scores.T, 1e-10)[0].T @ own
    )
    values, vectors = np.linalg.eigh((residuals * weight) @ residuals.T)
    # What the model can all but mimic is no test of it.
    residuals = (vectors[:, values > 1e-3] / np.sqrt(values[values > 1e-3])).T @ residuals
    reference = sample.reference(lambda rows: residuals[:, rows])
    residuals = residuals[: int(min(len(residuals), max(reference.freedom / 3, 1)))]
    if not (df := len(residuals)):
        return Verdict(0.0, 0, 1.0)
    variance = sample.plan.adds_to_model * np.eye(df)
    if sample.is_weighted:
        variance = variance + sample.spread(lambda rows: residuals[:, rows])
    total = residuals @ weight
    statistic = float(total @ np.linalg.pinv(variance) @ total)
    return Verdict(statistic, df, reference.joint_p(statistic, df))
