"""Fitting the distribution of onset, with or without covariates."""

from dataclasses import replace

from pimix._errors import suggestion
from pimix._types import Data, Progress
from pimix.data.screens import Screens
from pimix.data.selection import Outcome, Variables
from pimix.fitting.partitions import fit_partitions, is_partitioned
from pimix.fitting.pipeline import announced, run
from pimix.models.mixture.families import FAMILIES
from pimix.models.mixture.parametric import Parametric
from pimix.models.mixture.spline import Knots, Spline, is_default
from pimix.models.prior import PRIORS
from pimix.models.screens.accuracy import Test
from pimix.models.screens.npmle import ScreenedNpmle
from pimix.models.screens.regression import ScreenedRegression
from pimix.models.step.npmle import Npmle
from pimix.models.step.semiparametric import TIES, Semiparametric
from pimix.results.fit import Fit
from pimix.sampling.bootstrap import Effort, Seed
from pimix.sampling.partition import Columns, as_list
from pimix.sampling.recipe import Design, Recipe

MODELS = (*FAMILIES, "spline", "semiparametric")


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
        The terms for incidence, such as ``"age + C(result)"``.
    prevalence
        The terms for prevalence. By default, `formula`.
    model
        ``"exponential"``, ``"weibull"``, ``"lognormal"``, ``"loglogistic"``, ``"gamma"`` or
        ``"gengamma"``, whose incidence coefficients act on log time; or ``"spline"`` or
        ``"semiparametric"``, whose coefficients are log hazard ratios.
    design
        How the rows were sampled. None is a whole cohort or a simple random sample.
    knots
        The spline's number of knots, ends included, or their positions. ``"auto"`` chooses both.
    sensitivity, specificity
        For `Screens`: a number holds the value fixed, and None estimates it.
    baseline_strata
        A column, or columns, whose groups each get their own semiparametric baseline.
    ties
        How the semiparametric model takes tied exact times: ``"breslow"``, ``"efron"``, or
        ``"grouped"`` for times that stand for whole periods, such as years.
    prior
        ``"log-f"`` keeps the coefficients of sparse categories finite, by the log-F(1, 1) prior on
        every one but the intercepts. It does not go with `bootstrap`.
    domain
        A column of flags, or a condition such as ``"age >= 30"``, that picks the rows to fit.
        The others stay in the design's variance.
    bootstrap
        The number of replicates. If it is not 0, errors and limits come from them.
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
    effort = Effort(bootstrap, seed, n_jobs, progress)
    test = Test(sensitivity, specificity)
    recipe = regression_recipe(
        outcome, formula, prevalence, model, design, knots, baseline_strata, domain, test
    )
    if ties not in TIES:
        raise ValueError(f"There are no ties {ties!r}. {suggestion(ties, TIES)}")
    if ties != "breslow":
        if model != "semiparametric":
            raise ValueError(f"ties applies to the semiparametric model only, not to {model!r}.")
        recipe = replace(recipe, model=Semiparametric(ties))
    if prior not in PRIORS:
        raise ValueError(f"prior must be None or 'log-f', not {prior!r}.")
    if prior is not None and bootstrap:
        raise ValueError(
            "prior does not go with bootstrap: a category with no events has none in any "
            "replicate, so its limits would be far too narrow."
        )
    recipe = replace(recipe, prior=prior)
    if is_partitioned(data):
        return announced(fit_partitions(model, recipe, data, effort))
    return announced(run(model, recipe, recipe.table(data), effort))


def regression_recipe(
    outcome: Outcome,
    formula: str,
    prevalence: str | None,
    model: str,
    design: Design | None,
    knots: Knots,
    baseline_strata: Columns | None,
    domain: str | None,
    test: Test,
) -> Recipe:
    """Check the arguments of `fit` that define the model."""
    names = tuple(dict.fromkeys(as_list(baseline_strata)))
    strata = names if len(names) > 1 else next(iter(names), None)
    variables = Variables(
        outcome, formula, prevalence, strata, domain, has_baseline=model not in FAMILIES
    )
    chosen = _model(model, knots, strata)
    if not _is_screened(outcome, test):
        return Recipe(chosen, variables, design)
    if isinstance(chosen, Semiparametric):
        raise ValueError("With Screens, use model='spline' in place of the semiparametric model.")
    return Recipe(ScreenedRegression(chosen, test), variables, design)


def npmle_recipe(outcome: Outcome, design: Design | None, domain: str | None, test: Test) -> Recipe:
    """Check the arguments of `fit_npmle` that define the model."""
    variables = Variables(outcome, domain=domain)
    return Recipe(
        ScreenedNpmle(test) if _is_screened(outcome, test) else Npmle(), variables, design
    )


def _model(
    name: str, knots: Knots, baseline_strata: Columns | None
) -> Parametric | Spline | Semiparametric:
    if name not in MODELS:
        raise ValueError(f"There is no model {name!r}. {suggestion(name, MODELS)}")
    if name != "spline" and not is_default(knots):
        raise ValueError(f"knots applies to the spline model only, not to {name!r}.")
    if name != "semiparametric" and baseline_strata is not None:
        raise ValueError(f"baseline_strata applies to the semiparametric model only, not {name!r}.")
    if name == "spline":
        return Spline.checked(knots)
    return Semiparametric() if name == "semiparametric" else Parametric(name)


def _is_screened(outcome: Outcome, test: Test) -> bool:
    if not isinstance(outcome, Screens) and not test.free.all():
        raise ValueError("sensitivity and specificity apply to a Screens outcome only.")
    return isinstance(outcome, Screens)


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

    The estimate is Turnbull's, with an atom at time 0 for prevalent disease. No distribution has
    a log-likelihood more than ``diagnostics["gap"]`` higher. Risk has Greenwood's limits for
    exact times, and likelihood-ratio limits otherwise. With `Screens`, estimated accuracies have
    profile-likelihood limits. The parameters are those of `fit`.

    Examples
    --------
    >>> visits = {"L": [2, 3, 1, 1], "R": [2, 3, 3, 3]}
    >>> pimix.fit_npmle(visits, pimix.Intervals("L", "R")).support
       left  right  mass
    0   2.0    2.0   0.5
    1   3.0    3.0   0.5
    """
    effort = Effort(bootstrap, seed, n_jobs, progress)
    test = Test(sensitivity, specificity)
    recipe = npmle_recipe(outcome, design, domain, test)
    return announced(run("npmle", recipe, recipe.table(data), effort))
