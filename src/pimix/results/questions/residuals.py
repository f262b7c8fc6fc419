"""What each row leaves unexplained, and how far it moves the coefficients."""

import numpy as np
import pandas as pd

from pimix._errors import listing
from pimix.inference.analysis import Analysis
from pimix.models.martingales import hazard_names, hazard_scores
from pimix.models.step.baselines import CoxCurve
from pimix.models.step.ties import efron_credits
from pimix.results.coefficients import Inference, label_index

KINDS = ("martingale", "cox-snell", "score", "dfbeta")


def check_residuals(kind: str) -> None:
    """Refuse an unknown kind."""
    if kind not in KINDS:
        raise ValueError(f"kind is one of {listing(map(repr, KINDS))}, not {kind!r}.")


def residuals(
    analysis: Analysis, inference: Inference, kind: str, ties: str | None
) -> "pd.Series[float] | pd.DataFrame":
    """Return them for every row of the fitted table, with NaN in those that were left out."""
    sample = analysis.sample
    curve = analysis.estimate.curve
    cohort = sample.selection.cohort
    labels = curve.labels()
    if kind in KINDS[:2]:
        values = hazard_scores(cohort, curve, np.array([np.inf]), ties == "grouped")[:, 0]
        if ties == "efron":
            assert isinstance(curve, CoxCurve)
            values += efron_credits(cohort, curve)
        values = values if kind == "martingale" else 1 - values
    else:
        slope = inference.natural([label.link for label in labels])[1]
        reporting = slope[:, None] * curve.reporting()
        scores = analysis.scores()(np.arange(len(cohort)))
        if kind == "score":
            values = np.linalg.solve(reporting[:, : len(labels)].T, scores[: len(labels)]).astype(
                float
            )
        else:
            values = reporting @ analysis.model_based @ scores
            values *= cohort.weights() if sample.is_weighted else 1.0
    whole = np.full((len(sample.frame), len(values)), np.nan)
    whole[sample.used(np.arange(len(whole)))] = values.T
    if kind in KINDS[:2] and (names := hazard_names(curve)):
        return pd.DataFrame(whole, sample.frame.index, list(names))
    if kind in KINDS[:2]:
        return pd.Series(whole[:, 0], sample.frame.index, name=kind)
    return pd.DataFrame(whole, sample.frame.index, label_index(labels))
