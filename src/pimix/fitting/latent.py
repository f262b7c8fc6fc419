"""The path that joint and panel fits share, from subjects and their events to a result."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note, listing
from pimix._threads import Workers
from pimix._types import Floats, Indices
from pimix.data.cohort import Covariates
from pimix.data.processes import MOST_TYPES, EventProcess, first_entries
from pimix.data.selection import Formulas, Selection, leave_out
from pimix.data.spells import spells_of
from pimix.fitting.pipeline import announced, fitted
from pimix.formulas.conditions import members, warn_of_absent_labels
from pimix.formulas.matrix import INTERCEPT, Matrix
from pimix.formulas.syntax import quoted, variables
from pimix.formulas.terms import Terms
from pimix.frames.categories import incomplete, suspect_codes
from pimix.inference.analysis import Sample
from pimix.inference.bootstrap import RunOptions
from pimix.models.design import Design
from pimix.models.latent.effects import Structure
from pimix.models.latent.estimation import Latent
from pimix.models.latent.layout import Layout, at_entry
from pimix.models.predictors import Predictors, Scaling
from pimix.results.latent import LatentFit
from pimix.sampling.designs import plan_of, zero_reason
from pimix.sampling.plan import Drawn

Result = TypeVar("Result", bound=LatentFit)
Formula = str | Mapping[str, str]


def by_name(formula: Formula, names: list[str]) -> list[str]:
    """Return each event's formula."""
    if len(names) > MOST_TYPES or {"random", "shared"} & set(names):
        raise ValueError(f"There may be {MOST_TYPES} events at most, none named random or shared.")
    if isinstance(formula, Mapping) and set(formula) != set(names):
        raise ValueError(f"formula must have an entry for each of {listing(map(repr, names), 16)}.")
    return [formula[name] if isinstance(formula, Mapping) else formula for name in names]


@dataclass(frozen=True)
class LatentData:
    """Subjects, their events, and where their covariates are. Subject i stood on sizes[i] rows."""

    people: pd.DataFrame
    processes: dict[str, EventProcess]
    covariates: pd.DataFrame | None
    sizes: Indices | None
    formulas: list[str]
    prevalence: dict[str, str] = field(default_factory=dict)


def _learn(
    formula: str,
    frame: pd.DataFrame,
    count: Floats | None,
    has_baseline: bool,
    prevalence: bool = False,
) -> tuple[Terms, Scaling]:
    terms, matrix = Terms.learn(formula, frame, count)
    if has_baseline and INTERCEPT not in matrix.names:
        terms, matrix = Terms.learn(f"{formula} + 1", frame, count)
    for note in terms.doubts(frame):
        note.issue()
    if matrix.offset is not None:
        raise DataError("Joint and panel fits take no offset. Enter it as a term.")
    if not matrix.names:
        raise DataError("A formula has no terms. Use '1', or None to leave a random effect out.")
    scaling = Scaling.of(matrix, count, Workers())
    rows = scaling.rows(matrix, len(frame))
    parts = Predictors(scaling, scaling.only([])) if prevalence else Predictors(None, scaling)
    parts.correlations(Design.of(rows), Workers())
    return terms, scaling.without_intercept() if has_baseline else scaling


def _learn_prevalence(
    name: str, formula: str, frame: pd.DataFrame, count: Floats | None
) -> tuple[Terms, Scaling]:
    try:
        return _learn(formula, frame, count, False, prevalence=True)
    except DataError as error:
        raise DataError(
            f"In the prevalence of {name!r}, whose terms prevalence= sets: {error}"
        ) from None


def run_latent(
    kind: type[Result],
    model: str,
    table: LatentData,
    layout: Layout,
    structure: Structure,
    random: list[str],
    run_options: RunOptions,
    notes: list[Note],
) -> Result:
    """Fit a table, given a formula for each of the structure's effects in `random`."""
    names = tuple(table.processes)
    processes = list(table.processes.values())
    if not len(table.people):
        raise DataError("No rows are left to fit: the table is empty.")
    known = [*table.people.columns, *([] if table.covariates is None else table.covariates.columns)]
    table = replace(table, formulas=[quoted(terms, known) for terms in table.formulas])
    random = [quoted(terms, known) for terms in random]
    opening = {name: quoted(terms, known) for name, terms in table.prevalence.items()}
    formulas = [*table.formulas, *random, *opening.values()]
    needed = list({name: 0 for terms in formulas for name in variables(terms)})
    entries = [process.entry for process in processes if process.entry is not None]
    until = np.fmax.reduce([process.last_times() for process in processes] + entries)
    case = np.zeros(len(until), dtype=bool)
    case[np.concatenate([np.append(p.subject, p.prevalent()) for p in processes])] = True
    plan = (
        Drawn(None, len(case))
        if layout.design is None
        else plan_of(layout.design, table.people, case)
    )
    warn_of_absent_labels(table.people, layout.domain)
    reasons = {
        zero_reason(layout.design, plan): None if plan.weight is None else plan.weight == 0,
        "outside_domain": None
        if layout.domain is None
        else ~members(table.people, layout.domain, plan.weight),
    }
    kept = leave_out(table.people, reasons, [], table.sizes)[0]
    kept = np.arange(len(case)) if kept is None else kept  # only these need covariates
    spells, frame = spells_of(
        table.people.take(kept),
        table.covariates,
        layout.id,
        needed,
        until[kept],
        first_entries(processes)[kept],
    )
    gaps = incomplete(frame, needed)
    lacking = np.zeros(len(until), dtype=bool)
    for missing in gaps.values():
        lacking[kept[spells.owner()[missing]]] = True
    used, counts, dropped = leave_out(
        table.people, reasons | {"missing_covariate": lacking}, list(gaps), table.sizes
    )
    weight = plan.weight
    if used is not None:
        spells, rows = spells.take(np.searchsorted(kept, used))
        frame = frame.take(rows)
        processes = [process.take(used) for process in processes]
        weight = None if weight is None else weight[used]
    people = (
        weight if weight is not None and plan.counts_people else np.ones(len(spells.starts) - 1)
    )
    heads = people[spells.owner()] if people is weight else None
    counts["people"] = round(people.sum())
    for name, process in zip(names, processes, strict=True):
        counts[f"events_{name}"] = round(
            np.sum(np.maximum(process.count, 1) * people[process.subject])
        )
        if process.status is not None:
            counts[f"prevalent_{name}"] = round(people[process.prevalent()].sum())
    fixed = {formula: _learn(formula, frame, heads, True) for formula in set(table.formulas)}
    varied = {formula: _learn(formula, frame, heads, False) for formula in set(random)}
    logistic = {
        name: _learn_prevalence(
            name,
            formula,
            at_entry(frame, spells, processes[names.index(name)]),
            weight if people is weight else None,
        )
        for name, formula in opening.items()
    }
    prevalence = {name: scaling for name, (_, scaling) in logistic.items()} or None
    layout = replace(
        layout,
        terms=tuple(fixed[f][0] for f in table.formulas),
        random=tuple(varied[f][0] for f in random),
        prevalence={name: terms for name, (terms, _) in logistic.items()} or None,
    )
    scalings = tuple(fixed[formula][1] for formula in table.formulas)
    effects = tuple(
        replace(e, terms=varied[f][1]) for e, f in zip(structure.effects, random, strict=True)
    )
    study = layout.study(
        processes,
        spells,
        frame,
        scalings,
        [effect.terms for effect in effects],
        names,
        prevalence,
    )
    notes = [*notes, *dropped, *suspect_codes(frame, needed)]
    cohort: Any = replace(study, weight=weight)
    selection = Selection(cohort, Formulas(layout.terms[0], None), used, counts, notes)
    structure = replace(structure, effects=effects, heads=len(study.prevalence))
    latent = Latent(structure, names, scalings, model == "panel", prevalence)
    result = partial(
        kind, model=model, _recipe=layout, _average=Covariates(0, Matrix((), ()), None)
    )
    sample = Sample(plan, selection, table.people)
    return announced(
        fitted(result, latent, sample, run_options, lambda _, own: {"_risk_uncertainty": own})
    )
