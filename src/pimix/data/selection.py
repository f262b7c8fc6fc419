"""From a table to a cohort: which rows are used, and the account of the others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note, listing
from pimix._types import Flags, Floats, Indices
from pimix.data.cohort import Cohort, Covariates
from pimix.data.outcomes import Intervals, Kind, Observed, Onsets, RightCensored
from pimix.data.screens import Screens
from pimix.data.spells import Spells, spells_of
from pimix.data.varying import Varying
from pimix.formulas.conditions import expression_on, members
from pimix.formulas.matrix import INTERCEPT, Matrix
from pimix.formulas.syntax import quoted, variables
from pimix.formulas.terms import Terms
from pimix.formulas.uses import Uses
from pimix.frames.categories import category_codes, incomplete, suspect_codes
from pimix.frames.columns import SUBJECT, column, groups, refuse, rows_at, subset

Outcome = Intervals | RightCensored | Screens


def subject_of(outcome: Outcome) -> str | None:
    """Return the column of the subject, for an outcome that has a row per visit."""
    return outcome.id if isinstance(outcome, Screens) else None


def _named(strata: str | tuple[str, ...] | None) -> list[str]:
    return [] if strata is None else list(strata) if isinstance(strata, tuple) else [strata]


@dataclass(frozen=True)
class Variables:
    """How a fit reads a table. `has_baseline` is true where a free baseline is the intercept."""

    outcome: Outcome
    formula: str = "1"
    prevalence: str | None = None
    baseline_strata: str | tuple[str, ...] | None = None
    domain: str | None = None
    has_baseline: bool = False
    id: str | None = None  # the subject, where one has several rows of follow-up
    scale: str | None = None  # the terms of a third coordinate: log scale, or log rate of clearance
    varying: str | None = None
    periods: tuple[float, ...] | None = None  # the breaks at which varying effects change
    spells_id: str | None = None  # the subject, in a second table of covariates that change
    baseline_steps: bool = False  # whether the baseline changes where the varying effects do

    def __post_init__(self) -> None:
        if not isinstance(self.outcome, Outcome):
            raise TypeError(
                "outcome must be a declaration such as pimix.Intervals('L', 'R'), "
                f"not {type(self.outcome).__name__}."
            )

    def quoting(self, frame: pd.DataFrame) -> "Variables":
        """Return the same, with the table's awkward column names quoted in the formulas."""
        changes: Any = {k: x and quoted(x, frame.columns) for k, x in self._formulas().items()}
        return replace(self, **changes)

    def _formulas(self) -> dict[str, str | None]:
        return {k: getattr(self, k) for k in ("formula", "prevalence", "scale", "varying")}

    def covariates(self) -> list[str]:
        """Return the columns that the model's terms read."""
        names = variables(self.formula)
        names += [x for other in self._formulas().values() for x in variables(other or "1")]
        return list(dict.fromkeys(names + _named(self.baseline_strata)))

    def columns(self, frame: pd.DataFrame) -> list[str]:
        """Return the columns that the terms and the domain read."""
        domain = [] if self.domain is None else expression_on(frame.columns, self.domain).columns
        return [*self.covariates(), *domain]

    def uses(self) -> Uses:
        """Return what the model reads each column of a file for."""
        return Uses(
            ids=(self.id, self.spells_id, subject_of(self.outcome)),
            labels=self.baseline_strata,
            formulas=self._formulas(),
            conditions=self.domain,
            numbers=vars(self.outcome),
        )

    def fixed(self, spell_table: pd.DataFrame | None) -> list[str]:
        """Return the terms' columns that a table of changing covariates does not hold."""
        return [x for x in self.covariates() if spell_table is None or x not in spell_table.columns]

    def observe(
        self, frame: pd.DataFrame, others: list[str], spell_table: pd.DataFrame | None = None
    ) -> Observed:
        """Read the outcome. The table returned has at least the model's columns and `others`."""
        if not len(frame):
            raise DataError("No rows are left to fit: the table is empty.")
        changing = set(self.covariates()) - set(self.fixed(spell_table)) - set(frame.columns)
        return self.outcome._observe(
            frame, [x for x in self.columns(frame) if x not in changing] + others
        )


@dataclass(frozen=True)
class Formulas:
    """The terms of both parts of a model, and the labels of its baselines."""

    incidence: Terms
    prevalence: Terms | None
    strata: str | tuple[str, ...] | None = None
    stratum_labels: tuple[object, ...] = ()
    scale: Terms | None = None
    varying: Varying | None = None

    def parts(self) -> list[Terms]:
        """Return the terms of each part that the model has."""
        return [x for x in (self.prevalence, self.incidence, self.scale) if x is not None]

    def columns(self) -> list[str]:
        """Return the columns that a prediction needs."""
        names = [name for terms in self.parts() for name in terms.columns]
        return list(dict.fromkeys(names + _named(self.strata)))

    def uses(self) -> Uses:
        """Return what a prediction reads each column of a file for."""
        return Uses(labels=(self.strata, [terms.categorical() for terms in self.parts()]))

    def along(
        self,
        frame: pd.DataFrame,
        spell_table: pd.DataFrame | None,
        id: str | None,
    ) -> Covariates:
        """Return `covariates`, of which those in a table of spans change. The ends reach on."""
        if spell_table is None:
            return self.covariates(frame)
        spells, table = _in_spells(
            frame, spell_table, id, self.columns(), self.strata, np.zeros(len(frame)), np.inf
        )
        return self.covariates(table).along(spells)

    def covariates(self, frame: pd.DataFrame) -> Covariates:
        """Return the model matrices of a table's rows."""
        incidence = self.incidence.matrix(frame)
        prevalence = None if self.prevalence is None else incidence
        if self.prevalence is not None and self.prevalence.formula != self.incidence.formula:
            prevalence = self.prevalence.matrix(frame)
        stratum = None
        if self.strata is not None:
            stratum = self._stratum(frame)
        scale = None if self.scale is None else self.scale.matrix(frame)
        return Covariates(len(frame), incidence, prevalence, stratum, scale, self.varying)

    def _stratum(self, frame: pd.DataFrame) -> Indices:
        names = _named(self.strata)
        known: list[Any] = [x if len(names) > 1 else (x,) for x in self.stratum_labels]
        own, seen = [], []
        for name, labels in zip(names, zip(*known, strict=True), strict=True):
            values, distinct = column(frame, name), tuple(dict.fromkeys(labels))
            refuse(frame, values.isna().to_numpy(), f"{name!r} is missing", "Fill it in.")
            own.append(category_codes(frame, name, values, distinct))
            seen.append(
                pd.Index(distinct, dtype=object).get_indexer(pd.Index(labels, dtype=object))
            )
        codes = pd.MultiIndex.from_arrays(seen).get_indexer(pd.MultiIndex.from_arrays(own))
        fault = f"No fitted row has the combination of {listing(map(repr, names))}"
        refuse(frame, codes < 0, fault, "It has no baseline.")
        return np.asarray(codes, dtype=np.intp)

    def stratum_names(self) -> list[str]:
        """Name each baseline by its columns' values."""
        names = _named(self.strata)
        rows: list[Any] = [x if len(names) > 1 else (x,) for x in self.stratum_labels]
        return [", ".join(f"{k} = {v}" for k, v in zip(names, row, strict=True)) for row in rows]


def _in_spells(
    frame: pd.DataFrame,
    spell_table: pd.DataFrame,
    id: str | None,
    needed: list[str],
    strata: str | tuple[str, ...] | None,
    until: Floats,
    since: Floats | float,
) -> tuple[Spells, pd.DataFrame]:
    """Return people's spans, and a table of the columns needed in each."""
    if moving := [name for name in _named(strata) if name in spell_table.columns]:
        raise DataError(
            f"A baseline stratum cannot change over time: move {moving[0]!r} to the data."
        )
    if frame.index.name != SUBJECT and id is not None:
        frame = frame.set_axis(pd.Index(column(frame, id), name=SUBJECT))
    spells, table = spells_of(frame, spell_table, id, needed, until, since)
    if np.isfinite(since).all():  # they are followed, and not merely asked about
        spells, table = spells.within(since, until, table)
    for name, missing in incomplete(table, needed).items():
        refuse(table, missing, f"Column {name!r} is missing", "Give it a value in every span.")
    return spells.merged(table)


@dataclass(frozen=True)
class Selection:
    """A table's usable rows as a cohort."""

    cohort: Cohort
    formulas: Formulas
    rows: Indices | None  # positions in the table; None for all
    counts: dict[str, int]
    notes: list[Note]


Learner = Callable[[pd.DataFrame, Variables, Onsets, Floats | None], tuple[Formulas, Covariates]]
"""In place of `learn`, for a model whose parts depend on the outcomes seen."""


def reasons_to_leave(
    observed: Observed,
    wanted: Variables,
    weight: Floats | None,
    zero: str,
    spell_table: pd.DataFrame | None = None,
) -> tuple[dict[str, Flags | None], list[str]]:
    """Return the rows that each reason leaves out, and the covariates that have gaps."""
    frame, gaps = observed.frame, incomplete(observed.frame, wanted.fixed(spell_table))
    outside = None
    if wanted.domain is not None:  # people with no result may lack the visits' columns
        matters = (observed.onsets.kind != Kind.SILENT.value) & (weight is None or weight > 0)
        outside = ~members(frame, wanted.domain, matters)
    return {
        zero: None if weight is None else weight == 0,
        "outside_domain": outside,
        "missing_outcome": observed.missing,
        "no_time_at_risk": observed.onsets.never_at_risk(),
        "missing_covariate": np.logical_or.reduce(list(gaps.values())) if gaps else None,
    }, list(gaps)


def select(
    observed: Observed,
    wanted: Variables,
    weight: Floats | None,
    zero: str,
    spell_table: pd.DataFrame | None = None,
    learner: "Learner | None" = None,
) -> Selection:
    """Leave out the people who cannot be used, and build the model matrices.

    `zero` is the reason given for a weight of 0: "zero_count" where weights count people.
    """
    (frame, onsets, _, sizes), weights_are_people = observed, zero == "zero_count"
    if not onsets.has_prevalence and wanted.prevalence is not None:
        raise ValueError(
            "A prevalence formula needs an outcome with a prevalent column, or screens at time 0."
        )
    needed, reasons = (
        wanted.covariates(),
        reasons_to_leave(observed, wanted, weight, zero, spell_table),
    )
    rows, counts, notes = leave_out(frame, *reasons, sizes)
    if rows is not None:
        frame = frame.take(rows) if spell_table is not None else subset(frame, needed).take(rows)
        onsets, weight = onsets.take(rows), None if weight is None else weight[rows]
    people, spells = weight if weights_are_people else None, None
    if spell_table is not None:
        if len(wanted.fixed(spell_table)) == len(needed):
            raise DataError("The formulas use no column of the covariates' table.")
        ends = onsets.last_times(), onsets.origins()
        spells, frame = _in_spells(
            frame, spell_table, wanted.spells_id, needed, wanted.baseline_strata, *ends
        )
    notes += suspect_codes(frame, needed)
    heads = people if people is None or spells is None else people[spells.owner()]
    if learner is None:
        formulas, covariates = learn(frame, wanted, onsets.has_prevalence, heads)
    else:
        formulas, covariates = learner(frame, wanted, onsets, heads)
    terms = {t.formula: t for t in formulas.parts()}
    notes += [note for t in terms.values() for note in t.doubts(frame)]
    if wanted.varying is not None:
        names = [x for x in Terms.learn(wanted.varying, frame, heads)[0].names if x != INTERCEPT]
        at_entry = covariates if spells is None else covariates.take(spells.starts[:-1])
        means = at_entry.incidence.mean(weight)
        if spells is not None and not wanted.baseline_steps:  # a free baseline absorbs any centre
            means = covariates.incidence.mean(None if weight is None else weight[spells.owner()])
        varying = Varying.of(names, means, wanted.periods, onsets, weight, wanted.baseline_steps)
        formulas = replace(formulas, varying=varying)
        covariates = replace(covariates, varying=formulas.varying)
    if spells is None:
        notes += _unexamined(frame, onsets, formulas.prevalence)
    else:
        covariates = covariates.along(spells)
    counts["people"] = len(onsets) if people is None else round(people.sum())
    counts |= onsets.counts(people)
    return Selection(Cohort(onsets, covariates, weight), formulas, rows, counts, notes)


def _unexamined(frame: pd.DataFrame, onsets: Onsets, terms: Terms | None) -> list[Note]:
    """Warn of categories whose cases may be prevalent, though nobody was examined at baseline."""
    if terms is None or not terms.columns or not (onsets.kind == Kind.PREVALENT.value).any():
        return []
    unknown = np.flatnonzero(onsets.kind == Kind.UNKNOWN.value)
    if not len(unknown):
        return []
    examined = np.flatnonzero(
        (onsets.kind <= Kind.FREE.value)
        | ((onsets.left == onsets.origins()) & (onsets.kind < Kind.UNKNOWN.value))
    )
    found = []
    for name, categories in terms.columns.items():
        series = column(frame, name)
        values: Any = series.to_numpy() if series.dtype.kind in "biuf" else series.array
        listed = categories is not None or any(
            f"{word}({name}" in factor for factor in terms.levels for word in ("C", "factor")
        )
        if not listed and len(set(values[:: 1 + len(values) // 200].tolist())) > 2:
            continue
        if len(set(values.take(examined[:200]).tolist())) == (
            len(categories or ()) if listed else 2
        ):
            continue
        doubtful = pd.Index(values.take(unknown)).unique()
        lacking = doubtful.difference(pd.Index(values.take(examined)).unique(), sort=False)
        if len(lacking) and (listed or pd.Index(values).nunique() <= 2):
            found += [f"{name} is {label!r}" for label in lacking.tolist()]
    message = (
        f"Nobody was examined at baseline where {listing(found)}. The prevalence there, and risk "
        "before the first tests, rest on the model's assumptions alone."
    )
    return [Note(message)] if found else []


def learn(
    frame: pd.DataFrame, wanted: Variables, has_prevalence: bool, people: Floats | None
) -> tuple[Formulas, Covariates]:
    """Return the terms that complete rows define, and those rows' model matrices."""
    incidence, matrix = Terms.learn(wanted.formula, frame, people)
    other: tuple[Terms | None, Matrix | None] = None, None
    if has_prevalence and wanted.prevalence in (None, wanted.formula):
        other = incidence, matrix
    elif has_prevalence and wanted.prevalence is not None:
        other = Terms.learn(wanted.prevalence, frame, people)
    if wanted.has_baseline and INTERCEPT not in matrix.names:
        incidence, matrix = Terms.learn(f"{wanted.formula} + 1", frame, people)
    stratum = None
    labels: list[object] = []
    if wanted.baseline_strata is not None:
        codes, values = zip(
            *(groups(frame, x) for x in _named(wanted.baseline_strata)), strict=True
        )
        plain = [[x if isinstance(x, str | int | float) else str(x) for x in own] for own in values]
        stratum, labels = codes[0].astype(np.intp), list(plain[0])
        if len(codes) > 1:
            distinct, index = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
            labels = [tuple(own[j] for own, j in zip(plain, row, strict=True)) for row in distinct]
            stratum = index.ravel().astype(np.intp)
    scale: tuple[Terms | None, Matrix | None] = None, None
    if wanted.scale is not None:
        scale = Terms.learn(f"{wanted.scale} + 1", frame, people)
        if scale[1].offset is not None:
            raise DataError("The terms of scale, or of clearance, take no offset.")
    return (
        Formulas(incidence, other[0], wanted.baseline_strata, tuple(labels), scale[0]),
        Covariates(len(frame), matrix, other[1], stratum, scale[1]),
    )


def leave_out(
    frame: pd.DataFrame,
    reasons: dict[str, Flags | None],
    gaps: list[str],
    sizes: Indices | None = None,
    quiet_zero: bool = False,
) -> tuple[Indices | None, dict[str, int], list[Note]]:
    """Return the rows kept (None for all), the counts by first reason, and the warnings.

    Row i counts as sizes[i] rows of the user's table.
    """
    dropped = np.zeros(len(frame), dtype=bool)
    by_reason: dict[str, int] = {}
    notes = []
    for reason, flagged in reasons.items():
        if flagged is None or not (flagged := flagged & ~dropped).any():
            continue
        dropped |= flagged
        by_reason[f"dropped_{reason}"] = int((flagged if sizes is None else sizes[flagged]).sum())
        faults = {
            "missing_covariate": f"a missing value in {listing(map(repr, gaps))}",
            "missing_outcome": "a missing value in the outcome",
            "no_time_at_risk": "no time at risk",
        } | ({} if quiet_zero else {"zero_weight": "a weight of zero"})
        if reason in faults:
            notes.append(
                Note(
                    f"Dropped {flagged.sum():,} of {len(frame):,} "
                    f"{'rows' if sizes is None else 'subjects'} with {faults[reason]}: "
                    f"{rows_at(frame, flagged)}."
                )
            )
    if dropped.all():
        causes = [f"{n:,} {reason.replace('_', ' ')}" for reason, n in by_reason.items()]
        causes += [f"{name!r} has missing values" for name in gaps]
        raise DataError(f"No rows are left to fit: {listing(causes) or 'the table is empty'}.")
    read, total = len(frame) if sizes is None else int(sizes.sum()), sum(by_reason.values())
    counts = {"rows_read": read, "rows_used": read - total, "rows_dropped": total}
    return np.flatnonzero(~dropped) if by_reason else None, counts | by_reason, notes
