"""A fit's tables, laid out and labelled as R's PIMixture gives them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pimix._types import Data, Floats
from pimix.results.fit import Fit

# Each model's name, and the labels of its baseline's parameters.
_LABELS: dict[str, tuple[str, dict[str, str]]] = {
    "weibull": ("Weibull", {"scale": "1/shape"}),
    "exponential": ("Exponential", {}),
    "lognormal": ("lognormal", {"scale": "sdlog"}),
    "loglogistic": ("Loglogistic", {"scale": "shape"}),
    "gamma": ("Gamma", {"Intercept": "Intercept"}),
    "gengamma": ("Generalized Gamma", {"scale": "sigma", "shape": "Q"}),
    "spline": ("Cox", {}),
    "semiparametric": ("Cox", {}),
    "npmle": ("non-parametric", {}),
}
_INTERCEPT, _SHAPE, _SCALE = (
    ("incidence", "Intercept"),
    ("baseline", "shape"),
    ("baseline", "scale"),
)
_MOST_TIMES = 5_000_000


def _label(model: str, part: str, term: str) -> str:
    if part == "baseline" or (part, term) == _INTERCEPT:
        term = _LABELS[model][1].get(term, "(Intercept)" if term == "Intercept" else term)
    elif term == "Intercept":
        term = "(Intercept)"
    return re.sub(r"(?:C\(([^()]*)\)|([^:\[]+))\[T\.([^\]]*)\]", r"\1\2=\3", term)


def _laid_out(result: Fit, table: pd.DataFrame, estimate: str) -> pd.DataFrame:
    """Return rows that are indexed by part and term under R's headings."""
    rows = [
        (
            "logit" if part == "prevalence" else _LABELS[result.model][0],
            _label(result.model, part, term),
        )
        for part, term in table.index
    ]
    values = table.iloc[:, :4].set_axis([estimate, "SE", "95%LL", "95%UL"], axis="columns")
    return pd.DataFrame(rows, columns=["Model", "Label"]).join(values.reset_index(drop=True))


def covariance(result: Fit) -> pd.DataFrame:
    """Return the covariance of `coefficients`."""
    own = result.covariance
    if result.model != "gamma":
        return own
    change = pd.DataFrame(np.eye(len(own)), own.index, own.columns)
    change.loc[_INTERCEPT, _SHAPE] = 1 / result.coefficients["estimate"][_SHAPE]
    known = change @ own.fillna(0.0) @ change.T
    return known.mask(change @ own.isna().astype(float) @ change.T > 0)


def coefficients(result: Fit) -> pd.DataFrame:
    """Return regression.coef. R's gamma intercept is the log of the mean, and ours of the scale."""
    table: Any = result.coefficients.copy()
    if result.model == "spline":
        table = table.drop("baseline", level="part")
    if result.model == "gamma":
        centre = table["estimate"][_INTERCEPT] + np.log(table["estimate"][_SHAPE])
        error = np.sqrt(covariance(result)[_INTERCEPT][_INTERCEPT])
        arm = error * result._uncertainty.reference.radius(0.95)
        table.loc[_INTERCEPT, table.columns[:4]] = centre, error, centre - arm, centre + arm
    return _laid_out(result, table, "Coef.")


def _ratios(result: Fit, part: str, name: str, log: float, slope: dict[Any, float]) -> pd.DataFrame:
    """Return a part's ratios under its intercept, given that one's log and the log's gradient.

    The intercept's row has the index -1, so each term's counts from 0.
    """
    own = result.odds_ratios if part == "prevalence" else result.hazard_ratios
    rows = dict(zip(own.index, own.to_numpy()[:, :4], strict=True))
    if slope:
        gradient = pd.Series(slope)
        error = np.sqrt(gradient @ result.covariance.loc[list(slope), list(slope)] @ gradient)
        arm = error * result._uncertainty.reference.radius(0.95)
        with np.errstate(over="ignore", invalid="ignore"):
            first = np.exp([log, log, log - arm, log + arm]) * [1, error, 1, 1]
        rows = {"Intercept": first} | rows
    index = pd.MultiIndex.from_product([[part], list(rows)])
    table = _laid_out(result, pd.DataFrame(np.reshape(list(rows.values()), (-1, 4)), index), name)
    return table.set_axis(table.index - bool(slope))


def odds_ratios(result: Fit) -> pd.DataFrame | None:
    """Return OR."""
    if not hasattr(result, "odds_ratios"):
        return None
    estimates, key = result.coefficients["estimate"], ("prevalence", "Intercept")
    slope = {key: 1.0} if key in estimates else {}
    return _ratios(result, "prevalence", "OR", estimates.get(key, 0.0), slope)


def hazard_ratios(result: Fit) -> pd.DataFrame | None:
    """Return HR."""
    if not hasattr(result, "hazard_ratios"):
        return None
    estimates = result.coefficients["estimate"]
    intercept, scale = estimates.get(_INTERCEPT, 0.0), estimates.get(_SCALE, 1.0)
    slope = (
        {_INTERCEPT: -1 / scale, _SCALE: intercept / scale**2} if _INTERCEPT in estimates else {}
    )
    slope = {key: value for key, value in slope.items() if key in estimates}
    table = _ratios(result, "incidence", "HR", -intercept / scale, slope)
    return (
        table.assign(**{"exp(-coef/scale)": table["HR"]})
        if result.model == "exponential"
        else table
    )


def data_summary(result: Fit, unknown: int) -> pd.DataFrame:
    """Return data.summary. Its counts stand under two names."""
    counts = result.counts
    rows = {
        "Num. of observations": counts["rows_read"],
        "Included subjects": counts["rows_used"],
        "Known prevalent cases": counts["prevalent"],
        "Interval censoring": counts["interval_censored"] + counts["exact"],
        "Left censoring": counts["prevalent_or_incident"],
        "Right censoring": counts["right_censored"],
        "Missing prevalent status": unknown,
        "Non-informative interval": counts["baseline_only"] + counts["uninformative"],
    }
    return pd.DataFrame(
        [(k, n, n) for k, n in rows.items()], columns=["label", "no. of cases", "no.obs"]
    )


def baseline(
    result: Fit, step: float, end: float | None
) -> tuple[pd.DataFrame | None, list[float] | None]:
    """Return the cumulative hazard and any spline weights, at covariates of zero."""
    curve: Any = result._curve
    if result.model not in ("spline", "semiparametric"):
        return None, None
    end = curve.horizon if end is None else end
    if not (step > 0 and end >= 0):
        raise ValueError("time_interval must be positive, and max_time not negative.")
    step = max(step, end / _MOST_TIMES)
    predictors, terms = curve.predictors, curve.predictors.incidence
    slopes = curve.theta[predictors.split : predictors.size]
    factor = np.exp(-slopes @ (terms.centre / terms.spread))
    times = float(step) * np.arange(int(end / step + 1e-9) + 1)
    hazard = curve.hazard(result._average.take(np.zeros(len(times), np.intp)), times)[0]
    table = pd.DataFrame({"time": times, "cum.hazard": (hazard - hazard[0]) * factor})
    weights: Floats = curve.theta[predictors.size :] * getattr(curve, "unit", 0.0) * factor
    return table, weights.tolist() or None


def predictors(result: Fit, data: Data | None) -> dict[str, list[str]]:
    """Return each row of both model matrices as text, such as "1,0.5"."""
    if result.model == "npmle":
        return {}
    people, is_cox = result._subjects(data)[1], _LABELS[result.model][0] == "Cox"
    names = ("logit", "cox") if is_cox else ("prev", "survival")
    found = {}
    for name, matrix in zip(names, (people.prevalence, people.incidence), strict=True):
        assert matrix is not None
        columns = [x for x in matrix.dense().columns if x is not None or name != "cox"]
        found[f"{name}.predictor"] = [
            ",".join("1" if x is None else f"{x[j]:.15g}" for x in columns)
            for j in range(people.size)
        ]
    return found
