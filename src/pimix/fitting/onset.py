"""Fitting the distribution of onset, with or without covariates."""

from collections.abc import Sequence

from pimix._types import Data, Progress
from pimix.data.selection import Outcome
from pimix.fitting.partitions import fit_partitions
from pimix.fitting.pipeline import announced, run, run_as
from pimix.fitting.specification import MODELS, Specification, require_model
from pimix.frames.sources import is_partitioned, table_of
from pimix.inference.bootstrap import Seed
from pimix.models.hazards.spline import Knots
from pimix.results.fit import Fit
from pimix.sampling.designs import Design
from pimix.sampling.partition import Columns


def fit(
    data: Data,
    outcome: Outcome,
    formula: str = "1",
    *,
    prevalence: str | None = None,
    model: str = "weibull",
    design: Design | None = None,
    knots: Knots = "auto",
    sensitivity: float | None = None,
    specificity: float | None = None,
    baseline_strata: Columns | None = None,
    ties: str = "breslow",
    link: str = "hazards",
    breaks: Sequence[float] | None = None,
    scale: str | None = None,
    clearance: str | None = None,
    varying: str | None = None,
    id: str | None = None,
    covariates: Data | None = None,
    prior: str | None = None,
    domain: str | None = None,
    bootstrap: int = 0,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> Fit:
    """Fit a regression for prevalent and incident disease.

    Risk by time t is ``p + (1 - p) F(t)``, where the prevalence p is logistic in its terms and F
    is the distribution of incident onset.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow table, a mapping of arrays, or a path. The parametric and spline
        models take a Dask DataFrame too.
    outcome
        What was observed: `Intervals`, `RightCensored` or `Screens`.
    formula
        The terms for incidence, such as ``"age + C(result) + offset(log(dose))"``.
    prevalence
        The terms for prevalence. By default, `formula`.
    model
        ``"exponential"``, ``"weibull"``, ``"lognormal"``, ``"loglogistic"``, ``"gamma"`` or
        ``"gengamma"``, whose incidence coefficients act on log time; or ``"spline"``,
        ``"piecewise"`` or ``"semiparametric"``, whose coefficients are log hazard ratios; or
        ``"clearance"``, whose incidence coefficients act on the log rate of progression.
    design
        How the rows were sampled. None is a whole cohort or a simple random sample.
    knots
        The spline's number of knots, ends included, or their positions. ``"auto"`` chooses both.
    sensitivity, specificity
        For `Screens`: a number holds the value fixed, and None estimates it.
    baseline_strata
        A column, or columns, whose groups each get their own baseline, if that is not parametric.
    ties
        How the semiparametric model takes tied exact times: ``"breslow"``, ``"efron"``, or
        ``"grouped"`` for times that stand for whole periods, such as years.
    link
        ``"odds"`` gives the spline or semiparametric model proportional odds, not hazards.
    breaks
        The ends of the piecewise model's intervals, and the times at which `varying` changes.
    scale
        The terms for the log scale of a parametric family.
    clearance
        The terms for the log rate of clearance, in that model. By default it has none.
    varying
        Terms whose log hazard ratio changes with time: at `breaks`, or else smoothly.
    id, covariates
        The column of the subject, and a second table with that, ``start``, ``stop``, and the
        values over each span of covariates that change.
    prior
        ``"log-f"`` keeps the coefficients of sparse categories finite, by the log-F(1, 1) prior on
        every one but the intercepts. It does not go with `bootstrap`.
    domain
        A column of flags, or a condition such as ``"age >= 30"``, that picks the rows to fit.
        The others stay in the design's variance.
    bootstrap
        The number of replicates. If it is not 0, errors and confidence limits come from them.
    seed
        The seed of the replicates.
    n_jobs
        The number of threads, or of replicates run at once. None uses the cores allowed.
        Results do not depend on it.
    progress
        Whether replicates show a progress bar. ``"auto"`` shows one on a terminal.

    Raises
    ------
    DataError
        If the data cannot be used as given.

    Warns
    -----
    ConvergenceWarning
        If there is no finite, unique maximum.
    DataWarning
        If rows were dropped, or the data barely identify the model.

    Examples
    --------
    >>> cohort = pimix.simulate.cheung(20_000, seed=1)
    >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2")
    >>> fit.coefficients.loc["baseline", "estimate"].round(1).to_dict()
    {'scale': 0.5}
    """
    require_model(model, MODELS)
    asked = Specification.of(locals(), has_spells=covariates is not None, is_regression=True)
    return announced(
        fit_partitions(asked, data)
        if is_partitioned(data := table_of(data))
        else run_as(Fit, asked, data, covariates=covariates)
    )


def fit_npmle(
    data: Data,
    outcome: Outcome,
    *,
    design: Design | None = None,
    sensitivity: float | None = None,
    specificity: float | None = None,
    domain: str | None = None,
    bootstrap: int = 0,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> Fit:
    """Estimate the risk curve with no assumption about its shape.

    The estimate is Turnbull's, with an atom at time 0 for prevalent disease. No distribution has a
    log-likelihood more than ``diagnostics["gap"]`` higher. Risk has Greenwood's confidence limits
    for exact times, and likelihood-ratio ones otherwise. With `Screens`, estimated accuracies have
    profile-likelihood ones.

    Parameters
    ----------
    data, outcome, design, sensitivity, specificity, domain, bootstrap, seed, n_jobs, progress
        As in `fit`.

    Examples
    --------
    >>> visits = {"L": [2, 3, 1, 1], "R": [2, 3, 3, 3]}
    >>> pimix.fit_npmle(visits, pimix.Intervals("L", "R")).support
       left  right  mass
    0   2.0    2.0   0.5
    1   3.0    3.0   0.5
    """
    return announced(run(Specification.of(locals(), model="npmle"), data))
