"""The calling convention and the result tables of R's PIMixture. Dots in names are underscores."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._errors import DataWarning, suggestion, warn
from pimix._types import Data
from pimix.data.frames import as_frame, find, numbers
from pimix.data.outcomes import Intervals
from pimix.fitting.onset import fit, fit_npmle
from pimix.models.mixture.spline import PaperCount
from pimix.results.fit import Fit
from pimix.sampling.bootstrap import Seed
from pimix.sampling.survey import Survey
from pimix.sampling.two_phase import TwoPhase

_MODELS = {
    "semi-parametric": "semiparametric",
    "weakly-parametric": "spline",
    "non-parametric": "npmle",
    "logistic-Weibull": "weibull",
    **{
        f"logistic-{x}": x for x in ("exponential", "lognormal", "loglogistic", "gamma", "gengamma")
    },
}
_LIMITS = {"se": "SE", "lower": "95%LL", "upper": "95%UL"}


@dataclass(frozen=True)
class PIMix:
    """PIMixture's result. ``result["regression.coef"]`` is ``result.regression_coef``.

    A table that the model does not have is None. `fit` is the underlying `pimix.Fit`.
    """

    data_summary: pd.DataFrame
    regression_coef: pd.DataFrame
    OR: pd.DataFrame | None
    HR: pd.DataFrame | None
    knots: list[float] | None
    exp_spline_coeff: list[float] | None
    cum_hazard: pd.DataFrame | None
    covariance: pd.DataFrame
    model: str
    p_model: str
    i_model: str
    loglikelihood: float
    convergence: bool
    fit: Fit

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name.replace(".", "_"))


def _sides(model: str) -> tuple[list[str], str]:
    left, tilde, right = model.partition("~")
    columns = [name.strip() for name in left.split("+")]
    if not tilde or len(columns) != 3:
        raise ValueError(f"A model is written 'C+L+R~x1+x2', not {model!r}.")
    right = re.sub(r"\b(?:as\.)?factor\(", "C(", right.strip())
    return columns, re.sub(r"I\([^()]*\)", lambda term: term[0].replace("^", "**"), right)


def _labelled(table: pd.DataFrame, parts: list[str], estimate: str) -> pd.DataFrame:
    labels = [
        re.sub(r"^Intercept$", "(Intercept)", x) for x in table.index.get_level_values("term")
    ]
    renamed = table.drop(columns="p").rename(columns={"estimate": estimate, **_LIMITS})
    return pd.DataFrame({"Model": parts, "Label": labels}).join(renamed.reset_index(drop=True))


def _data_summary(result: Fit, unknown: int) -> pd.DataFrame:
    counts = result.counts
    rows = {
        "Num. of observation": counts["rows_read"],
        "Included subjects": counts["rows_used"],
        "Known prevalent cases": counts["prevalent"],
        "Interval censoring": counts["interval_censored"] + counts["exact"],
        "Left censoring": counts["prevalent_or_incident"],
        "Right censoring": counts["right_censored"],
        "Missing prevalent status": unknown,
        "Non-informative intervals": counts["baseline_only"] + counts["uninformative"],
    }
    return pd.DataFrame(rows.items(), columns=["label", "no. of cases"])


def _baseline(result: Fit) -> tuple[pd.DataFrame | None, list[float] | None]:
    """Return the cumulative hazard and any spline weights, at covariates of zero as in R."""
    curve: Any = result._curve
    if result.model not in ("spline", "semiparametric"):
        return None, None
    predictors, terms = curve.predictors, curve.predictors.incidence
    factor = np.exp(
        -curve.theta[predictors.split : predictors.size] @ (terms.centre / terms.spread)
    )
    times = (
        np.linspace(0, curve.horizon, 201) if result.model == "spline" else curve.baselines[0].right
    )
    hazard = curve.hazard(
        result._average.take(np.zeros(len(times) + 1, np.intp)), np.append(0, times)
    )[0]
    table = pd.DataFrame({"time": times, "cum.hazard": (hazard[1:] - hazard[0]) * factor})
    weights = curve.theta[predictors.size :] * getattr(curve, "unit", 0.0) * factor
    return table, weights.tolist() or None


def PIMixture(
    p_model: str,
    i_model: str | None = None,
    data: Data = None,
    model: str = "semi-parametric",
    *,
    conf_int: bool = False,
    sample_design: int | None = None,
    N: float | None = None,
    n_knots: int = 5,
    order: int = 4,
    seed: Seed = None,
    **tuning: Any,
) -> PIMix:
    """Fit a model as R's PIMixture is called.

    Parameters
    ----------
    p_model, i_model
        Such as ``"C+L+R~x1+x2"``, for prevalence and for incidence, which by default is the same.
    data, model
        The table, and one of PIMixture's model names.
    conf_int, seed
        Whether a step estimate gets limits, from 1,000 bootstrap replicates, and their seed.
    sample_design
        1 is `pimix.Survey` and 2 is `pimix.TwoPhase`, on the columns samp.weight and strata. With
        those columns present, the default is 1.
    N
        The cohort's size, which must agree with the total weight.
    n_knots, order
        The spline's knots. The order must be 4.
    **tuning
        reg_initials, convergence_criteria, iteration_limit, time_interval, design_out and max_time
        have no use here, and are passed over with a warning.

    Examples
    --------
    >>> cohort = pimix.simulate.cheung(2000, seed=1)
    >>> result = PIMixture("C+L+R~x1", data=cohort, model="logistic-Weibull")
    >>> list(result.OR.columns)
    ['Model', 'Label', 'OR', 'SE', '95%LL', '95%UL']
    """
    idle = {
        "reg_initials",
        "convergence_criteria",
        "iteration_limit",
        "time_interval",
        "design_out",
        "max_time",
    }
    if unknown := set(tuning) - idle:
        raise TypeError(f"PIMixture has no argument {unknown.pop()!r}.")
    if model not in _MODELS:
        raise ValueError(f"There is no model {model!r}. {suggestion(model, _MODELS)}")
    (columns, prevalence), (others, incidence) = _sides(p_model), _sides(i_model or p_model)
    if columns != others or order != 4 or sample_design not in (None, 1, 2):
        raise ValueError(
            "Both models need the same outcome, order must be 4, and sample_design 1 or 2."
        )
    if tuning:
        warn(
            f"{', '.join(tuning)}: passed over, since the fit always runs to its maximum.",
            UserWarning,
        )
    frame = as_frame(data)
    name = _MODELS[model]
    outcome = Intervals(columns[1], columns[2], columns[0])
    design: Any = None
    if sample_design or find(frame, "samp.weight"):
        design = (TwoPhase if sample_design == 2 else Survey)("samp.weight", "strata")
    total = len(frame) if design is None else numbers(frame, "samp.weight").sum()
    if N is not None and abs(total / N - 1) > 0.01:
        warn(f"N is {N:,.0f}, but the weights add up to {total:,.0f}, which is used.", DataWarning)
    options = {
        "design": design,
        "seed": seed,
        "bootstrap": 1000 * (conf_int and name in ("npmle", "semiparametric")),
    }
    if name != "npmle":
        knots = PaperCount(n_knots) if isinstance(n_knots, int | np.integer) else n_knots
        result = fit(
            frame, outcome, incidence, prevalence=prevalence, model=name, knots=knots, **options
        )
    elif prevalence == incidence == "1":
        result = fit_npmle(frame, outcome, **options)
    else:
        raise ValueError("The non-parametric model takes no covariates: write 'C+L+R~1'.")
    table, is_cox = result.coefficients, name in ("spline", "semiparametric")
    table = table.drop("baseline", level="part") if name == "spline" else table
    own = "Cox" if is_cox else model.removeprefix("logistic-")
    parts = [
        "logit" if part == "prevalence" else own for part in table.index.get_level_values("part")
    ]
    odds, hazards = getattr(result, "odds_ratios", None), getattr(result, "hazard_ratios", None)
    baseline, weights = _baseline(result)
    return PIMix(
        _data_summary(
            result, int((~np.isin(numbers(frame, columns[0], flags=True), (0, 1))).sum())
        ),
        _labelled(table, parts, "Coef."),
        None if odds is None else _labelled(odds, ["logit"] * len(odds), "OR"),
        None if hazards is None else _labelled(hazards, [own] * len(hazards), "HR"),
        result.diagnostics.get("knots"),
        weights,
        baseline,
        result.covariance,
        model,
        p_model,
        i_model or p_model,
        result.log_likelihood,
        result.converged,
        result,
    )


def PIMixture_predict(
    x: PIMix, data: Data | None = None, time_points: ArrayLike = 0.0
) -> pd.DataFrame:
    """Return the columns of `data`, then time, CR, CR.se, LL95 and UL95, as PIMixture.predict."""
    names = {"risk": "CR", "se": "CR.se", "lower": "LL95", "upper": "UL95"}
    return x.fit.risk(time_points, data).rename(columns=names)
