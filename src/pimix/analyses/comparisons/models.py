"""Comparing smooth models by information criteria."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import ConvergenceWarning, DataError, Note, listing, warn
from pimix._types import Data
from pimix.data.selection import Outcome
from pimix.data.states import States
from pimix.fitting.pipeline import run
from pimix.fitting.specification import (
    MODELS,
    WITHOUT_BREAKS,
    Specification,
    require_model,
)
from pimix.fitting.states import run_states
from pimix.models.hazards.spline import Knots, is_default
from pimix.results.fit import Fit
from pimix.sampling.designs import Design


def compare_models(
    data: Data,
    outcome: Outcome | States,
    formula: str = "1",
    *,
    models: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    prevalence: str | None = None,
    design: Design | None = None,
    knots: Knots = "auto",
    sensitivity: float | None = None,
    specificity: float | None = None,
    domain: str | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Fit several smooth models to the same rows, and rank them by AIC.

    Under a sampling design, AIC is the design-based criterion of Lumley and Scott, which does not
    depend on the scale of the weights. BIC has no such form, and its columns are left out. Models
    with no finite maximum come last, with NaN for their distance from the best.

    Parameters
    ----------
    data, outcome, formula
        As in `fit`.
    models
        The models to compare; by default the six families and the spline. With a `States` outcome,
        a mapping from names to declarations, each a mapping of the arguments of `fit_states`.
    prevalence, design, knots, sensitivity, specificity, domain, n_jobs
        As in `fit`.

    Returns
    -------
    DataFrame
        A row per model, best first: parameters, log_likelihood, aic, bic, converged, delta_aic and
        delta_bic.

    Examples
    --------
    >>> cohort = pimix.simulate.cheung(5000, seed=1)
    >>> outcome = pimix.Intervals("L", "R", "C")
    >>> pimix.compare_models(cohort, outcome, "x1", models=["exponential", "weibull"]).index[0]
    'weibull'
    """
    if isinstance(outcome, States):
        if prevalence or sensitivity or specificity or not is_default(knots):
            raise ValueError("Each declaration of hidden states has its own tests and first state.")
        common = {"formula": formula, "design": design, "domain": domain, "n_jobs": n_jobs}
        return _ranked(_of_states(data, outcome, models, common))
    names = list(
        WITHOUT_BREAKS if models is None else [models] if isinstance(models, str) else models
    )
    if "semiparametric" in names or not names:
        raise ValueError(
            "models must name smooth models. A step baseline has no fixed number of parameters, "
            "so AIC and BIC do not apply to it: use check_fit."
        )
    if "spline" not in names and not is_default(knots):
        raise ValueError("knots applies to the spline model, which is not among the models.")
    arguments = dict(locals())
    fits = {}
    for name in names:
        require_model(name, MODELS)
        asked = Specification.of(arguments, model=name, knots=knots if name == "spline" else "auto")
        fits[name] = run(asked, data := asked.recipe.table(data))
    return _ranked(fits)


def _of_states(data: Data, outcome: States, models: Any, common: dict[str, Any]) -> dict[str, Fit]:
    """Fit each declaration, and refuse likelihoods that are of different observations."""
    if not (isinstance(models, Mapping) and models and all("moves" in x for x in models.values())):
        raise ValueError(
            "With States, models maps names to arguments, as in {'a': {'moves': ...}}."
        )
    fits = {name: run_states(data, outcome, **common | dict(x)) for name, x in models.items()}
    seen = {
        name: (
            *(
                fit.counts[x]
                for x in ("rows_used", "known_states", "exact_entries", "test_results")
            ),
            sum(sum(x.outside or ()) for test in fit._curve.scheme.tests for x in test.readings),
        )
        for name, fit in fits.items()
    }
    first = next(iter(seen))
    if others := [repr(name) for name in seen if seen[name] != seen[first]]:
        raise DataError(
            f"{listing(others)} and {first!r} explain different observations, so their likelihoods "
            "cannot be compared. Give them the same people, tests, exact states and outside "
            "counts, and let initial name the same tests."
        )
    return dict(fits)


def _ranked(fits: dict[str, Fit]) -> pd.DataFrame:
    rows = {}
    shared: dict[Note, None] = {}
    for name, fit in fits.items():
        shared |= dict.fromkeys(note for note in fit._notes if not note.about_convergence)
        rows[name] = {
            "parameters": fit._curve.parameter_count(),
            "log_likelihood": fit.log_likelihood,
            "aic": fit.aic,
            "bic": fit.bic,
            "converged": fit.converged,
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    # Hidden states have a likelihood to rank even where a rate runs to 0.
    is_bounded = [x.model == "states" and x.diagnostics["gap"] < 1e-3 for x in fits.values()]
    settled = table["converged"] | np.array(is_bounded)
    if not settled.any():
        raise DataError(f"No model has a finite maximum. {' '.join(fit.diagnostics['warnings'])}")
    for note in shared:
        note.issue()
    if not settled.all():
        warn(
            f"No finite maximum, so not ranked: {listing(table.index[~settled])}.",
            ConvergenceWarning,
        )
    table = table.dropna(axis="columns", how="all")
    for criterion in table.columns.intersection(["aic", "bic"]):
        values = table[criterion].where(settled)
        table[f"delta_{criterion}"] = values - values.min()
    return table.sort_values("delta_aic", kind="stable")
