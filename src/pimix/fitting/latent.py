"""Fitting several kinds of event that share random effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note, listing, suggestion
from pimix._threads import Workers
from pimix._types import Data, Indices, Progress
from pimix.data.cohort import Covariates
from pimix.data.formulas import (
    INTERCEPT,
    Matrix,
    Terms,
    incomplete,
    quoted,
    suspect_codes,
    variables,
)
from pimix.data.frames import as_frame
from pimix.data.outcomes import Intervals, RightCensored
from pimix.data.processes import MOST_TYPES, Counts, Process, by_subject, event_processes
from pimix.data.segments import segments_of
from pimix.data.selection import Formulas, leave_out
from pimix.fitting.pipeline import announced
from pimix.models.curve import Curve
from pimix.models.latent.effects import Effect, Structure
from pimix.models.latent.estimation import LatentCurve, estimate
from pimix.models.latent.problem import Study
from pimix.models.predictors import Predictors, Scaling
from pimix.results.joint import JointFit
from pimix.results.latent import LatentFit, Layout
from pimix.results.panel import PanelFit
from pimix.sampling.bootstrap import Effort, Seed, draw_replicates

Result = TypeVar("Result", bound=LatentFit)
Formula = str | Mapping[str, str]


def fit_joint(
    data: Data,
    outcomes: Mapping[str, Intervals | RightCensored],
    formula: Formula,
    *,
    id: str | None = None,
    terminal: str | None = None,
    covariates: Data | None = None,
    random: Sequence[str] | None = ("b1", "b2"),
    bootstrap: int = 0,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> JointFit:
    """Fit interval-censored and right-censored events jointly, each with a free baseline.

    An interval-censored event has the log hazard ratio ``terms + b1``, and a right-censored one
    ``terms + gamma * b1 + b2``, where b1 and b2 are independent normal random effects.

    Parameters
    ----------
    data
        A table with a row per subject. Empty outcome columns mean no information on that event.
    outcomes
        The events by name, each `Intervals` or `RightCensored`.
    formula
        The terms for every event, or a formula for each by name.
    id
        Column that identifies the subject.
    terminal
        The right-censored event, such as death, that prevents all others.
    covariates
        Time-varying covariates: a table with the columns `id`, start and stop, and their values in
        ``(start, stop]``.
    random
        The random effects to include. None holds both variances at zero. The other parameters are
        those of `fit`.

    Examples
    --------
    >>> people, spans = pimix.simulate.joint(300, seed=1)
    >>> outcomes = {"a": pimix.Intervals("L1", "R1"), "b": pimix.Intervals("L2", "R2")}
    >>> outcomes |= {k: pimix.RightCensored(f"time{k}", f"event{k}") for k in "345"}
    >>> fit = pimix.fit_joint(people, outcomes, "x1 + x2", id="id", terminal="5", covariates=spans)
    >>> list(fit.coefficients.loc["random"].index)
    ['var(b1)', 'var(b2)', 'gamma[3]', 'gamma[4]', 'gamma[5]']
    """
    effort, wanted = (
        Effort(bootstrap, seed, n_jobs, progress),
        [random] if isinstance(random, str) else list(random or ()),
    )
    if (
        not isinstance(outcomes, Mapping)
        or not outcomes
        or not all(isinstance(k, str) for k in outcomes)
    ):
        raise TypeError("outcomes must map each event's name to its Intervals or RightCensored.")
    for name, outcome in outcomes.items():
        if not isinstance(outcome, Intervals | RightCensored):
            raise TypeError(f"The outcome {name!r} must be Intervals or RightCensored.")
        if getattr(outcome, "prevalent", None) or getattr(outcome, "entry", None):
            raise ValueError(
                f"{name!r}: a joint model has no prevalence part and no delayed entry."
            )
    if terminal is not None and not isinstance(outcomes.get(terminal), RightCensored):
        raise ValueError(
            f"terminal must name a right-censored event. {suggestion(terminal, outcomes)}"
        )
    if not set(wanted) <= {"b1", "b2"}:
        raise ValueError(
            f"random lists the effects to include, from 'b1' and 'b2', not {random!r}."
        )
    names = sorted(outcomes, key=lambda name: isinstance(outcomes[name], RightCensored))
    censored = sum(isinstance(outcome, Intervals) for outcome in outcomes.values())
    structure, notes = _joint_structure(names, censored, wanted)
    people = by_subject(as_frame(data), id)
    processes = event_processes(people, {name: outcomes[name] for name in names}, terminal)
    layout = Layout(dict(outcomes), id, (), (), terminal)
    table = _Table(
        people,
        processes,
        None if covariates is None else as_frame(covariates),
        None,
        _by_name(formula, names),
    )
    return _run(
        JointFit, "joint", table, layout, structure, ["1"] * len(structure.effects), effort, notes
    )


def _joint_structure(
    names: list[str], censored: int, wanted: list[str]
) -> tuple[Structure, list[Note]]:
    types, exact = len(names), range(censored, len(names))
    identified = [b for b, has in [("b1", censored), ("b2", len(exact))] if has and types > 1]
    kept, effects, notes = [b for b in identified if b in wanted], [], []
    if "b1" in kept:
        effects.append(Effect("b1", tuple(range(censored)), is_shared=True))
    if "b2" in kept:
        effects.append(Effect("b2", (types,)))
    if "b1" in kept:
        effects += [Effect(names[k], (k,), is_shared=True, is_loading=True) for k in exact]
    if missing := [b for b in wanted if b not in kept]:
        what = (
            "one event"
            if types == 1
            else "interval-censored events"
            if censored
            else "right-censored events"
        )
        notes.append(
            Note(
                f"With only {what}, {' and '.join(missing)} and the loadings gamma are not "
                f"identified and were left out. It keeps {listing(kept) or 'no random effect'}."
            )
        )
    group = np.where((np.arange(types) >= censored) & ("b2" in kept), 0, -1)
    return Structure(group, censored, tuple(effects)), notes


def fit_panel(
    data: Data,
    outcome: Counts,
    formula: Formula,
    *,
    random: str | None = "1",
    shared: str | None = "1",
    covariates: Data | None = None,
    bootstrap: int = 0,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> PanelFit:
    """Fit recurrent events that are counted at examinations, with a free baseline for each type.

    Given normal random effects, each type is a Poisson process whose log rate ratio is its terms,
    plus an effect of its own, plus one that all types share.

    Parameters
    ----------
    data
        A table with a row per examination.
    outcome
        `Counts`.
    formula
        The terms for every type, or a formula for each by name.
    random, shared
        The terms of each type's own random effect and of the shared one, with a full covariance
        matrix each. None leaves it out. With one type there is no shared effect.
    covariates
        Time-varying covariates, as in `fit_joint`. The other parameters are those of `fit`.

    Examples
    --------
    >>> visits = pimix.simulate.panel(200, seed=1)
    >>> fit = pimix.fit_panel(visits, pimix.Counts("id", "time", "count", type="type"), "x1 + x2")
    >>> list(fit.coefficients.loc["random"].index)
    ['var(first)', 'var(second)', 'var(shared)']
    """
    if not isinstance(outcome, Counts):
        raise TypeError("fit_panel needs a Counts outcome.")
    effort, frame = Effort(bootstrap, seed, n_jobs, progress), as_frame(data)
    subjects, processes = outcome._processes(frame)
    names, types = list(processes), len(processes)
    if types == 1 and shared not in ("1", None):
        raise ValueError("With one type there is no shared effect: give its terms as random=.")
    effects = [(Effect(name, (types + k,)), random) for k, name in enumerate(names) if random]
    if shared and types > 1:
        effects.append((Effect("shared", tuple(range(types)), is_shared=True), shared))
    structure = Structure(
        np.arange(types) if random else np.full(types, -1), 0, tuple(e for e, _ in effects)
    )
    formulas, random_formulas = _by_name(formula, names), [str(terms) for _, terms in effects]
    varying = set() if covariates is None else set((covariates := as_frame(covariates)).columns)
    needed = [
        name
        for terms in formulas + random_formulas
        for name in variables(quoted(terms, [*frame.columns, *varying]))
    ]
    people = subjects.table(frame, [name for name in needed if name not in varying])
    table = _Table(people, processes, covariates, np.diff(subjects.starts), formulas)
    return _run(
        PanelFit,
        "panel",
        table,
        Layout(outcome, outcome.id, (), ()),
        structure,
        random_formulas,
        effort,
        [],
    )


def _by_name(formula: Formula, names: list[str]) -> list[str]:
    if len(names) > MOST_TYPES or {"random", "shared"} & set(names):
        raise ValueError(f"There may be {MOST_TYPES} events at most, none named random or shared.")
    if isinstance(formula, Mapping) and set(formula) != set(names):
        raise ValueError(f"formula must have an entry for each of {listing(map(repr, names), 16)}.")
    return [formula[name] if isinstance(formula, Mapping) else formula for name in names]


@dataclass(frozen=True)
class _Table:
    """Subjects, their events, and where their covariates are. Subject i stood on sizes[i] rows."""

    people: pd.DataFrame
    processes: dict[str, Process]
    covariates: Data | None
    sizes: Indices | None
    formulas: list[str]


def _learn(formula: str, frame: pd.DataFrame, has_baseline: bool) -> tuple[Terms, Scaling]:
    terms, matrix = Terms.learn(formula, frame)
    if has_baseline and INTERCEPT not in matrix.names:
        terms, matrix = Terms.learn(f"{formula} + 1", frame)
    if not matrix.names:
        raise DataError("A formula has no terms. Use '1', or None to leave a random effect out.")
    scaling = Scaling.of(matrix, None, Workers())
    rows = scaling.rows(matrix, len(frame))
    Predictors(None, scaling).correlations(rows, np.arange(len(rows)))
    return terms, scaling.without_intercept() if has_baseline else scaling


def _run(
    kind: type[Result],
    model: str,
    table: _Table,
    layout: Layout,
    structure: Structure,
    random: list[str],
    effort: Effort,
    notes: list[Note],
) -> Result:
    names, processes = tuple(table.processes), list(table.processes.values())
    if not len(table.people):
        raise DataError("No rows are left to fit: the table is empty.")
    known = [
        *table.people.columns,
        *([] if table.covariates is None else as_frame(table.covariates).columns),
    ]
    table = replace(table, formulas=[quoted(terms, known) for terms in table.formulas])
    random = [quoted(terms, known) for terms in random]
    needed = list({name: 0 for terms in table.formulas + random for name in variables(terms)})
    until = np.max([process.last_times() for process in processes], axis=0)
    segments, frame = segments_of(table.people, table.covariates, layout.id, needed, until)
    gaps, lacking = incomplete(frame, needed), np.zeros(len(until), dtype=bool)
    for missing in gaps.values():
        lacking[segments.owner()[missing]] = True
    kept, counts, dropped = leave_out(
        table.people, {"missing_covariate": lacking}, list(gaps), table.sizes
    )
    if kept is not None:
        (segments, rows), processes = segments.take(kept), [p.take(kept) for p in processes]
        frame = frame.take(rows)
    counts["people"] = len(segments.starts) - 1
    for name, process in zip(names, processes, strict=True):
        if not len(process.subject):
            raise DataError(
                f"{name!r} never occurs: it has no events, so it has no baseline. Leave it out."
            )
        counts[f"events_{name}"] = int(np.maximum(process.count, 1).sum())
    fixed = {formula: _learn(formula, frame, True) for formula in set(table.formulas)}
    varied = {formula: _learn(formula, frame, False) for formula in set(random)}
    layout = replace(
        layout,
        terms=tuple(fixed[f][0] for f in table.formulas),
        random=tuple(varied[f][0] for f in random),
    )
    scalings = tuple(fixed[formula][1] for formula in table.formulas)
    effects = tuple(
        replace(e, terms=varied[f][1]) for e, f in zip(structure.effects, random, strict=True)
    )
    study = layout.study(processes, segments, frame, scalings, [effect.terms for effect in effects])
    with Workers(effort.n_jobs) as workers:
        found = estimate(study, replace(structure, effects=effects), names, scalings, workers)
    assert isinstance(found.curve, LatentCurve)
    extra: tuple[tuple[Curve, ...], dict[str, Any], list[Note]] = (), {}, []
    if effort.bootstrap:
        extra = draw_replicates(_Task(study, found.curve), effort, 100 * len(study))
    deviance, size = -2 * found.log_likelihood, found.curve.parameter_count()
    return announced(
        kind(
            model=model,
            log_likelihood=found.log_likelihood,
            aic=deviance + 2 * size,
            bic=deviance + size * float(np.log(len(study))),
            converged=found.converged,
            _curve=found.curve,
            _precision=found.precision,
            _risk_precision=found.precision,
            _formulas=Formulas(layout.terms[0], None),
            _recipe=layout,
            _average=Covariates(0, Matrix((), ()), None),
            _counts=counts,
            _diagnostics=found.diagnostics | extra[1],
            _notes=(*notes, *dropped, *suspect_codes(frame, needed), *found.notes, *extra[2]),
            _replicates=extra[0],
        )
    )


@dataclass(frozen=True)
class _Task:
    """Fits a bootstrap sample of the subjects."""

    study: Study
    original: LatentCurve

    def __call__(self, random: np.random.Generator) -> tuple[Curve, bool]:
        study = self.study.take(random.integers(0, len(self.study), len(self.study)))
        if not all(len(process.subject) for process in study.processes):
            raise DataError("An event never occurs.")
        curve = self.original
        found = estimate(study, curve.structure, curve.names, curve.scalings, Workers(), curve)
        return found.curve, found.converged
