"""Fitting a hidden Markov process in continuous time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Data, Floats, Progress
from pimix.data.cohort import Covariates
from pimix.data.states import States
from pimix.fitting.pipeline import announced, fitted
from pimix.formulas.matrix import Matrix
from pimix.formulas.syntax import quoted, variables
from pimix.formulas.terms import Terms
from pimix.frames.columns import find
from pimix.frames.dates import DateOrder
from pimix.inference.analysis import Analysis
from pimix.inference.bootstrap import RunOptions, Seed
from pimix.inference.states import StatesRecipe
from pimix.models.predictors import Scaling
from pimix.models.prior import PRIORS
from pimix.models.states.curve import (
    PERIOD,
    Regression,
    StatesCurve,
    equations_of,
    with_sharing,
)
from pimix.models.states.estimation import HiddenStates
from pimix.models.states.panel import rows_for
from pimix.models.states.paths import Paths
from pimix.models.states.scheme import Results, Scheme
from pimix.models.uncertainty import Uncertainty
from pimix.results.states import StatesFit
from pimix.sampling.designs import Design

Breaks = Sequence[float] | Mapping[str, Sequence[float]] | None
Wanted = tuple[str, str, tuple[float, ...]]
"""A regression that is yet to be learnt: its formula, its kind and its breaks."""


def fit_states(
    data: Data,
    outcome: States,
    moves: Sequence[str] | Mapping[str, str],
    formula: str = "1",
    *,
    exact: Sequence[str] = (),
    tests: Results | None = None,
    outside: Results | None = None,
    accuracy: str = "1",
    initial: str | None = None,
    origin: float | None = None,
    breaks: Breaks = None,
    same: Mapping[str, Sequence[Sequence[str]]] | None = None,
    inconclusive: Sequence[str] = (),
    date_order: DateOrder | None = None,
    design: Design | None = None,
    domain: str | None = None,
    prior: str | None = None,
    bootstrap: int = 0,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> StatesFit:
    """Fit a Markov process in continuous time, whose states are seen through imperfect tests.

    Disease may regress, tests may miss it, and symptoms may bring people in. Visits, referral and
    loss may depend on anything that the model's own columns record. It needs no starting values.

    Parameters
    ----------
    data
        A table with a row per contact. A row's covariates hold until the next that has any.
    outcome
        `States`.
    moves
        A list of ``"a -> b"``, which share `formula`, or a mapping of each to its own formula.
        States are in order of first mention, and there may be 12.
    formula
        The terms of each move's log rate.
    exact
        The states whose entry is seen when it happens. A row that names none says that none was
        entered since the row before, so an empty row marks the end of someone's records.
    tests
        For each test's column and each state, the results that can occur: a list, likeliest first,
        whose chances are estimated, or a mapping to fixed chances. States that are named together,
        as in ``"mild, severe"``, share their chances. An empty cell is a test that was not done.
    outside
        The same shape, with counts from an outside study, whose likelihood is added.
    accuracy
        The terms of the log odds of each estimated result.
    initial
        The terms of a multinomial logit for the state at the first row, over the states that are
        neither exact nor absorbing. The first row's result of a test that it names is conditioned
        on. By default the first row's state is given, or else is the first state.
    origin
        A time at which everyone was in the first state. The likelihood is then conditional on no
        exact state before a person's first row.
    breaks
        Times at which rates change: a list for every move, or a mapping by move. They make the
        term ``period``.
    same
        For a term, the sets of moves that share its coefficient.
    inconclusive
        Results that say nothing, and count as a test that was not done.
    date_order
        As in `visits_to_intervals`.
    design, domain, prior, bootstrap, seed, n_jobs, progress
        As in `fit`.

    Examples
    --------
    >>> visits = pimix.simulate.witte(2000, seed=1)
    >>> visits["state"] = visits["confirmed"].map({0: "well", 1: "ill"})
    >>> tests = {"screen": {"well": [0, 1], "ill": [1, 0]}}
    >>> outcome = pimix.States("id", "time", "state")
    >>> fit = pimix.fit_states(visits, outcome, ["well -> ill"], tests=tests, origin=0)
    >>> list(fit.risk([1], event="ill").columns)
    ['time', 'risk', 'se', 'lower', 'upper']
    """
    return announced(run_states(**locals()))


def run_states(
    data: Data,
    outcome: States,
    moves: Any,
    formula: str = "1",
    *,
    exact: Any = (),
    tests: Results | None = None,
    outside: Results | None = None,
    accuracy: str = "1",
    initial: str | None = None,
    origin: float | None = None,
    breaks: Breaks = None,
    same: Any = None,
    inconclusive: Any = (),
    date_order: DateOrder | None = None,
    design: Design | None = None,
    domain: str | None = None,
    prior: str | None = None,
    bootstrap: int = 0,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> StatesFit:
    """Return the fit of `fit_states`, whose warnings are not yet issued."""
    if not isinstance(outcome, States):
        raise TypeError("fit_states needs a States outcome.")
    if prior not in PRIORS or (prior and bootstrap):
        raise ValueError("prior is None or 'log-f', and does not go with bootstrap.")
    run_options = RunOptions(bootstrap, seed, n_jobs, progress)
    moves = [moves] if isinstance(moves, str) else moves
    scheme = _scheme(outcome, Scheme.of(moves, exact, tests, outside, origin), initial)
    if isinstance(moves, Mapping) and formula != "1":
        raise ValueError("formula goes with a list of moves. A mapping has each move's own.")
    formulas = list(moves.values()) if isinstance(moves, Mapping) else [formula] * len(moves)
    words = [inconclusive] if isinstance(inconclusive, str) else inconclusive
    recipe = StatesRecipe(outcome, design, domain, prior, (), tuple(map(str, words)), date_order)
    frame = recipe.table(data, recipe.uses(scheme, (formulas, accuracy, initial)))
    of_moves, others = _wanted(scheme, formulas, _breaks(scheme, breaks), accuracy, initial, frame)
    wanted = list(dict.fromkeys([*of_moves, *others]))
    named = [name for text, kind, _ in others if kind == "first" for name in variables(text)]
    recipe = replace(recipe, conditioned=tuple(x.name for x in scheme.tests if x.name in named))
    rows = recipe.rows(frame, scheme, list({x: 0 for own in wanted for x in _columns(own)}))
    sample = recipe.sample(frame, rows)
    paths: Any = sample.selection.cohort
    heads = None if sample.is_weighted or sample.plan.weight is None else sample.plan.weight
    heads = None if heads is None else sample.used(pd.Series(heads)).to_numpy()
    regressions, scalings = zip(*(_learn(x, paths, rows.table, heads) for x in wanted), strict=True)
    places = {own[1]: wanted.index(own) for own in others}
    equations = equations_of(rows.scheme, [*map(wanted.index, of_moves)], places, [*scalings])
    equations = with_sharing(equations, scheme, same or {})
    gaps = paths.gaps()
    if not gaps.any():
        raise DataError("Nobody has rows at two times, so the data say nothing of any rate.")
    theta = np.zeros(1 + max(x.places.max() for x in equations))
    ceiling = float(np.log(1e6 * np.count_nonzero(gaps) / gaps.sum()))
    del gaps
    curve = StatesCurve(
        theta, float(paths.time.max()), rows.scheme, regressions, tuple(equations), ceiling
    )
    sample = recipe.with_panel(sample, curve, rows)
    if not (sample.selection.counts["known_states"] or sample.selection.counts["test_results"]):
        raise DataError("No state is known after anyone's first row, and no test has a result.")
    sample.selection.notes.extend(x for own in regressions for x in own.terms.doubts(rows.table))
    del rows, paths
    result = partial(
        StatesFit, model="states", _recipe=recipe, _average=Covariates(0, Matrix((), ()), None)
    )
    return fitted(result, HiddenStates(curve), sample, run_options, _for_risk)


def _for_risk(analysis: Analysis, uncertainty: Uncertainty) -> dict[str, Any]:
    flat = analysis.for_risk().estimate.uncertainty.flat
    return {"_risk_uncertainty": replace(uncertainty, flat=flat)}


def _scheme(outcome: States, scheme: Scheme, initial: str | None) -> Scheme:
    """Check that the states can be seen at all, and add those in which people may start."""
    if outcome.state is None and not scheme.tests:
        raise ValueError("Nothing shows the states: give States a state column, or give tests.")
    if outcome.state is None and scheme.exact:
        raise ValueError("exact needs the state column of States, which records each entry.")
    if outcome.state in [test.name for test in scheme.tests]:
        raise ValueError(
            f"{outcome.state!r} is both the true state and a test. Make one column with the state "
            "where it is certain, and another with the test's results."
        )
    if initial is None:
        return scheme
    if scheme.origin is not None:
        raise ValueError("initial does not go with origin, which gives the first row's chances.")
    closed = {*scheme.exact, *scheme.absorbing}
    return replace(scheme, opening=tuple(s for s in range(len(scheme.states)) if s not in closed))


def _breaks(scheme: Scheme, breaks: Breaks) -> list[tuple[float, ...]]:
    """Return each move's times of change."""
    given: dict[int, Any] = dict.fromkeys(
        range(len(scheme.moves)), () if breaks is None else breaks
    )
    if isinstance(breaks, Mapping):
        given = dict.fromkeys(given, ()) | {scheme.move(k, "breaks"): x for k, x in breaks.items()}
    times = [np.array(x, dtype=float, ndmin=1) for x in given.values()]
    if not all(np.isfinite(x).all() and (np.diff(x) > 0).all() for x in times):
        raise ValueError("breaks are the finite times at which rates change, in rising order.")
    return [tuple(x.tolist()) for x in times]


def _wanted(
    scheme: Scheme,
    formulas: list[str],
    breaks: list[tuple[float, ...]],
    accuracy: str,
    initial: str | None,
    frame: pd.DataFrame,
) -> tuple[list[Wanted], list[Wanted]]:
    """Return the regression of each move, and those of the first state and of the results."""
    of_moves = []
    for given, times in zip(formulas, breaks, strict=True):
        text = quoted(given, frame.columns)
        if times and PERIOD not in variables(text):
            text = f"{text} + {PERIOD}"
        elif times and find(frame, PERIOD) is not None:
            raise DataError(f"breaks make the term {PERIOD!r}. Rename the column of that name.")
        of_moves.append((text, "rate", times))
    others: list[Wanted] = [(quoted(accuracy, frame.columns), "result", ())]
    if clash := {x.name for x in scheme.tests} & set(variables(others[0][0])):
        raise ValueError(f"accuracy cannot depend on {min(clash)!r}, which is itself a test.")
    if initial is not None:
        others.append((quoted(initial, frame.columns), "first", ()))
    return of_moves, others


def _columns(wanted: Wanted) -> list[str]:
    return [name for name in variables(wanted[0]) if name != PERIOD or not wanted[2]]


def _learn(
    wanted: Wanted, paths: Paths, table: pd.DataFrame, heads: Floats | None
) -> tuple[Regression, Scaling]:
    """Learn a formula's categories and transforms from the rows used, and standardise its terms."""
    text, kind, breaks = wanted
    paths = paths.cut_at(list(breaks))
    rows, is_fixed = rows_for(paths, table, _columns(wanted), kind, breaks)
    if breaks and rows[PERIOD].nunique() <= len(breaks):
        raise DataError(
            f"With breaks at {list(breaks)}, nobody is followed in some period. They are the times "
            f"of change alone, between {paths.time.min():g} and {paths.time.max():g}."
        )
    count = heads if is_fixed or heads is None else heads[paths.owner()]
    terms, matrix = Terms.learn(text, rows, count)
    if not matrix.names:
        raise DataError("A formula has no terms. Use '1' for one without covariates.")
    return Regression(terms, kind, breaks), Scaling.of(matrix, count, Workers())
