"""The calling convention and the result tables of R's PIMixture. Dots in names are underscores."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._errors import DataError, DataWarning, suggestion, warn
from pimix._types import Data, Floats
from pimix.compat import pimixture_tables as tables
from pimix.data.outcomes import Intervals
from pimix.fitting.onset import fit, fit_npmle
from pimix.formulas.uses import Uses
from pimix.frames.columns import find, numbers
from pimix.frames.sources import as_frame
from pimix.inference.bootstrap import Seed
from pimix.models.hazards.spline import PaperCount
from pimix.results.fit import Fit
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


@dataclass(frozen=True)
class PIMix:
    """PIMixture's result. ``result["regression.coef"]`` is ``result.regression_coef``.

    A table that the model does not have is None.

    Attributes
    ----------
    data_summary
        The counts of rows, and of each kind of observation.
    regression_coef
        The coefficients, with their standard errors and 95% confidence limits.
    OR
        The odds ratios for prevalent disease.
    HR
        The hazard ratios for incident disease.
    knots
        The spline's knots.
    exp_spline_coeff
        The spline's weights, at covariates of zero.
    cum_hazard
        The cumulative hazard of the spline or semiparametric model, at covariates of zero.
    covariance
        The covariance of the coefficients.
    model
        PIMixture's name for the model.
    p_model
        The formula for prevalence.
    i_model
        The formula for incidence.
    loglikelihood
        The maximum.
    convergence
        Whether a finite, unique maximum was reached.
    fit
        The underlying `pimix.Fit`.
    pf
        The masses of the non-parametric estimate.
    intmap
        Rows of the left and the right ends of their intervals.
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
    pf: Floats | None = None
    intmap: Floats | None = None

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name.replace(".", "_"))


def _sides(model: str, outcome: list[str] | None = None) -> tuple[list[str], str]:
    """Return the outcome's columns, which may be left out if they are known, and the terms."""
    left, tilde, right = model.partition("~")
    columns = [name.strip(" `") for name in left.split("+")] if left.strip() else outcome or []
    if not tilde or len(columns) != 3:
        raise ValueError(f"A model is written 'C+L+R~x1+x2', not {model!r}.")
    return columns, re.sub(r"\b(?:as\.)?factor\(", "C(", right.strip())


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
    time_interval: float = 0.01,
    max_time: float | None = None,
    **tuning: Any,
) -> PIMix:
    """Fit a model as R's PIMixture is called.

    Parameters
    ----------
    p_model, i_model
        Such as ``"C+L+R~x1+x2"``, for prevalence and for incidence, which by default is the same
        and may be written ``"~x2"``.
    data, model
        The table, and one of PIMixture's model names.
    conf_int, seed
        Whether a step estimate gets confidence limits from 1,000 replicates, and their seed.
    sample_design
        1 is `pimix.Survey` and 2 is `pimix.TwoPhase`, on the columns samp.weight and strata. With
        samp.weight present, the default is 1, which needs no strata.
    N
        The cohort's size, which must agree with the total weight.
    n_knots, order
        The spline's knots. The order must be 4.
    time_interval, max_time
        The step and the end of the times of `cum_hazard`.
    **tuning
        reg_initials, convergence_criteria, iteration_limit and design_out have no use here, and are
        passed over with a warning.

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
        "design_out",
    }
    if unknown := set(tuning) - idle:
        raise TypeError(f"PIMixture has no argument {unknown.pop()!r}.")
    if model not in _MODELS:
        raise ValueError(f"There is no model {model!r}. {suggestion(model, _MODELS)}")
    columns, prevalence = _sides(p_model)
    others, incidence = _sides(i_model or p_model, columns)
    if columns != others or order != 4 or sample_design not in (None, 1, 2):
        raise ValueError(
            "Both models need the same outcome, order must be 4, and sample_design 1 or 2."
        )
    if tuning:
        warn(
            f"{', '.join(tuning)}: passed over, since the fit always runs to its maximum.",
            UserWarning,
        )
    frame = as_frame(data, Uses(labels="strata", formulas=(prevalence, incidence)))
    name = _MODELS[model]
    outcome = Intervals(columns[1], columns[2], columns[0])
    design: Any = None
    if sample_design or find(frame, "samp.weight"):
        if find(frame, "strata") is None:
            if sample_design == 2:
                raise DataError("sample_design=2 needs the column strata.")
            design = Survey("samp.weight")
        else:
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
    unexamined = int((~np.isin(numbers(frame, columns[0], flags=True), (0, 1))).sum())
    baseline, weights = tables.baseline(result, time_interval, max_time)
    support = result.support if name == "npmle" else None
    return PIMix(
        tables.data_summary(result, unexamined),
        tables.coefficients(result),
        tables.odds_ratios(result),
        tables.hazard_ratios(result),
        result.diagnostics.get("knots"),
        weights,
        baseline,
        tables.covariance(result),
        model,
        p_model,
        i_model or p_model,
        result.log_likelihood,
        result.converged,
        result,
        None if support is None else support["mass"].to_numpy(),
        None if support is None else support[["left", "right"]].to_numpy().T,
    )


def PIMixture_predict(
    x: PIMix, data: Data | None = None, time_points: ArrayLike = 0.0
) -> pd.DataFrame:
    """Return the columns of `data`, time, CR, CR.se, LL95, UL95, and each part's predictor.

    Parameters
    ----------
    x
        The result of `PIMixture`.
    data
        A row of covariates per subject. A model without covariates needs none.
    time_points
        Times since baseline.
    """
    names = {"risk": "CR", "se": "CR.se", "lower": "LL95", "upper": "UL95"}
    table = x.fit.risk(time_points, data).rename(columns=names)
    predictors = tables.predictors(x.fit, data)
    return table.assign(**{k: np.repeat(v, np.size(time_points)) for k, v in predictors.items()})
