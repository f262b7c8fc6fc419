"""The people over whom risk is averaged, by group and by setting of the covariates."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, Note, listing, suggestion, warn
from pimix._types import Floats, Indices
from pimix.data.cohort import Covariates
from pimix.data.outcomes import RightCensored
from pimix.data.selection import Formulas, leave_out, subject_of
from pimix.data.subjects import Subjects
from pimix.files.text import folded
from pimix.formulas.conditions import expression_on, is_expression, members
from pimix.frames.categories import incomplete
from pimix.frames.columns import find, numbers, refuse, subset
from pimix.inference.recipe import Recipe
from pimix.models.latent.layout import Layout
from pimix.results.limits.averages import Population
from pimix.sampling.designs import Design, design_columns, plan_of
from pimix.sampling.estimated import EstimatedWeights
from pimix.sampling.frequency import Frequency
from pimix.sampling.partition import Columns, Partition, as_list
from pimix_core.rows.packing import sort_by_key


def _weight_column(design: Design | None) -> str | None:
    if design is None or isinstance(design, EstimatedWeights):
        return None
    return design.count if isinstance(design, Frequency) else design.weights


def as_standard(
    frame: pd.DataFrame, recipe: Recipe, needed: list[str], weights: str | None, by: Columns | None
) -> tuple[Population, list[Note]]:
    """Return a fixed population, weighted by `weights`, or else by the design's column if there."""
    if weights is None:
        weights = (
            of_design if (of_design := _weight_column(recipe.design)) in frame.columns else None
        )
    subject = subject_of(recipe.variables.outcome)
    if subject in frame.columns:  # a table of visits
        own_columns = [name for name in recipe.variables.columns(frame) if name in frame.columns]
        kept = [*needed, *as_list(weights), *as_list(by), *own_columns]
        frame = Subjects.of(frame, str(subject)).table(frame, kept)
    if (
        recipe.variables.id in frame.columns
        and isinstance(outcome := recipe.variables.outcome, RightCensored)
        and outcome.time in frame
    ):
        spells = Subjects.of(frame, str(recipe.variables.id), numbers(frame, outcome.time))
        frame = frame.take(spells.order[spells.is_first])
    weight = np.ones(len(frame)) if weights is None else numbers(frame, weights)
    bad = ~((weight >= 0) & (weight < np.inf))
    refuse(frame, bad, f"The weight in {weights!r} is negative or missing", "Correct it.")
    gaps = incomplete(frame, needed)
    domain = recipe.variables.domain
    outside = None
    if domain is not None:
        try:
            outside = ~members(frame, domain, weight)
        except DataError:  # a standard population need not have the domain's columns
            outside = None
    reasons = {
        "zero_weight": weight == 0,
        "outside_domain": outside,
        "missing_covariate": np.logical_or.reduce(list(gaps.values())) if gaps else None,
    }
    rows, _, notes = leave_out(frame, reasons, list(gaps), quiet_zero=True)
    if rows is not None:
        frame = frame.take(rows)
        weight = weight[rows]
    return Population(frame, weight, None), notes


def standard_subjects(
    frame: pd.DataFrame,
    layout: Layout,
    subjects_of: Callable[[pd.DataFrame, list[str]], pd.DataFrame],
    by: Columns | None,
    weights: str | None,
) -> tuple[pd.DataFrame, Floats]:
    """Return the subjects of a fixed population, and their weights, for a joint or panel fit.

    The fit's design and domain count if the table has their columns. `subjects_of` gives a row per
    subject, with some columns besides the fit's own.
    """
    design = layout.design
    domain = layout.domain
    conditions = [] if domain is None else expression_on(frame.columns, domain).columns
    present = [x for x in design_columns(design) + conditions if find(frame, x) is not None]
    people = subjects_of(frame, [*as_list(by), *as_list(weights), *present])
    usual = _weight_column(design)
    if (weights := weights or (usual if usual in present else None)) is not None:
        weight = numbers(people, weights)
    elif isinstance(design, EstimatedWeights) and design.sampled in present:
        weight = np.asarray(plan_of(design, people, np.zeros(0, dtype=bool)).weight)
    else:
        weight = np.ones(len(people))
    refuse(people, ~((weight >= 0) & (weight < np.inf)), "A weight is negative or missing", "")
    kept = weight > 0
    if domain is not None and set(conditions) <= set(present):
        kept &= members(people, domain, weight)
    return people[kept], weight[kept]


def check_groups(by: Columns | None, terms: list[str], frame: pd.DataFrame) -> None:
    """Refuse, or warn of, groups that a model with these terms' columns cannot tell apart."""
    known = set(map(folded, terms))
    columns = [name for name in frame.columns if name not in as_list(by)]
    strangers = []
    for name in as_list(by):
        reads = [name]
        if is_expression(name) and folded(name) not in known:
            with suppress(DataError):
                reads = expression_on(columns, name).columns
        if not known & set(map(folded, reads)):
            strangers.append(repr(name))
    remedy = "For each group's own risk, put it in the formula, or use domain= or risk_table."
    if strangers and not terms:
        raise DataError(
            f"The model gives every group of {listing(strangers)} the pooled risk, since no term "
            f"tells them apart. {remedy}"
        )
    if strangers:
        warn(
            f"The model does not use {listing(strangers)}, so its groups' risks differ only by "
            f"their values of {listing(map(repr, terms))}. {remedy}",
            DataWarning,
        )


def settings_of(at: Mapping[str, Any] | None, known: list[str]) -> list[dict[str, Any]]:
    """Return every combination of the values at which covariates are to be set."""
    for name in at or {}:
        if name not in known:
            raise DataError(
                f"at names {name!r}, which the model does not use. {suggestion(name, known)}"
            )
    choices = {name: [v] if np.ndim(v) == 0 else list(v) for name, v in (at or {}).items()}
    return [dict(zip(choices, row, strict=True)) for row in itertools.product(*choices.values())]


@dataclass(frozen=True)
class Cell:
    """A group of a population, with some covariates set. `setting` numbers the settings."""

    labels: dict[str, Any]
    setting: int
    rows: Indices
    people: Covariates


def cells_of(
    population: Population, formulas: Formulas, at: list[dict[str, Any]], by: Columns | None
) -> list[Cell]:
    """Return every group under every setting, group by group."""
    if clash := set(as_list(by)) & set(at[0]):
        raise DataError(f"{clash.pop()!r} is in both at and by. Copy the column to group by it.")
    counted = np.flatnonzero(population.weight)
    frame = (
        population.frame
        if len(counted) == len(population.frame)
        else population.frame.take(counted)
    )
    spell_table = population.spell_table
    spell_table = (
        None if spell_table is None else spell_table.drop(columns=list(at[0]), errors="ignore")
    )
    everyone = [
        formulas.along(frame.assign(**setting), spell_table, population.id) for setting in at
    ]
    return [
        Cell(labels | setting, j, counted[rows], everyone[j].take(rows))
        for labels, rows in subgroups(frame, by)
        for j, setting in enumerate(at)
    ]


def paired(cells: list[Cell]) -> list[tuple[Cell, Cell]]:
    """Pair each setting with its group's first or, with one setting, each group with the first."""
    varies = any(cell.setting for cell in cells)
    pairs = [(cell, cells[j - cell.setting if varies else 0]) for j, cell in enumerate(cells)]
    if not (pairs := [(cell, reference) for cell, reference in pairs if cell is not reference]):
        raise ValueError("A contrast needs two values in at, or two groups in by.")
    return pairs


def cell_table(cells: Sequence[Cell], times: Floats, columns: dict[str, Floats]) -> pd.DataFrame:
    """Return a row for each cell and time: the cell's labels, the time, and some columns."""
    labels = [f"{x}_data" if x in ("time", *columns) else x for x in cells[0].labels]
    rows = [(*cell.labels.values(), time) for cell in cells for time in times]
    return pd.DataFrame(rows, columns=[*labels, "time"]).assign(**columns)


def subgroups(
    frame: pd.DataFrame, by: Columns | None, missing_is_a_group: bool = False, most: int = 100_000
) -> list[tuple[dict[str, Any], Indices]]:
    """Return each group's values in the `by` columns, and its rows."""
    partition = Partition.whole(len(frame)).split(frame, by, complete=not missing_is_a_group)
    if len(partition) > most:
        raise DataError(f"by gives {len(partition):,} groups, and the limit is {most:,}.")
    position, starts = sort_by_key(partition.code.astype(np.int32), len(partition))
    order = np.empty_like(position)
    order[position] = np.arange(len(order))
    labels = subset(frame, as_list(by)).take(partition.member).to_dict("records") or [{}]
    return list(zip(labels, np.split(order, starts[1:-1]), strict=True))  # type: ignore[arg-type]
