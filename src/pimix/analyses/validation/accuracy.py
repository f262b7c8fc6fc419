"""How well predicted risks agree with a cohort in which disease status is only partly seen.

Each measure is a smooth function of people's chances f of being at risk and q of being a case. A
control has the chance ``f - q``. The delta method allows for the curves behind them.
"""

import numpy as np

from pimix._types import Floats
from pimix.analyses.validation.cases import Cases
from pimix.inference.analysis import Sample

MEASURES = ("observed", "expected", "observed_over_expected", "auc", "brier")


def _concordance(risk: Floats, case: Floats, control: Floats) -> tuple[float, Floats, Floats]:
    """Return the AUC, and its slopes in each row's weight as a case and as a control."""
    rank = np.unique(risk, return_inverse=True)[1]
    cases = np.bincount(rank, case)
    controls = np.bincount(rank, control)
    below = ((np.cumsum(controls) - controls / 2) / controls.sum())[rank]
    above = (1 - (np.cumsum(cases) - cases / 2) / cases.sum())[rank]
    auc = float(case @ below / cases.sum())
    return auc, (below - auc) / cases.sum(), (above - auc) / controls.sum()


@np.errstate(all="ignore")
def measures(sample: Sample, risk: Floats, cases: Cases, level: float) -> Floats:
    """Return a row for each of `MEASURES`: its estimate, error, and two limits."""
    weight = sample.selection.cohort.weights()
    f = cases.at_risk
    q = cases.case
    total = weight @ f
    share = weight / total
    observed = share @ q
    expected = share @ (f * risk)
    ratio = observed / expected
    brier = share @ (q * (1 - risk) ** 2 + (f - q) * risk**2)
    auc, as_case, as_control = _concordance(risk, share * q, share * (f - q))
    estimate = np.array([observed, expected, ratio, auc, brier])
    ones = np.ones(len(risk))
    by_q = np.array([ones, 0 * ones, ones / expected, as_case - as_control, 1 - 2 * risk])
    by_f = np.array(
        [-observed * ones, risk - expected, -ratio * risk / expected, as_control, risk**2 - brier]
    )
    influence = (by_f * f + by_q * q) / total + cases.carried(by_f * share, by_q * share)
    is_known = np.isfinite(influence).all(axis=1)
    influence[~is_known] = 0.0
    variance = sample.variance(influence).diagonal()
    error = np.where(is_known, np.sqrt(np.maximum(variance, 0.0)), np.nan)
    radius = sample.reference(lambda rows: influence[:, rows]).radius(level)
    # The ratio's limits are on the log scale, and those of the shares on the logit.
    is_ratio = np.array(MEASURES) == MEASURES[2]
    rest = np.where(is_ratio, 1.0, 1 - estimate)
    odds = estimate / rest * np.exp(np.array([[-radius], [radius]]) * error / (estimate * rest))
    limits = np.where(is_ratio, odds, 1 / (1 + 1 / odds))
    return np.vstack([estimate, error, np.where(error == 0, estimate, limits)]).T
