"""Reading the people of whom a hidden-state fit is asked: first rows, histories and populations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, listing, warn
from pimix._types import Data, Floats, Indices
from pimix.data.cohort import Covariates
from pimix.data.subjects import Subjects
from pimix.files.text import folded
from pimix.formulas.conditions import expression_on, is_expression, with_groups
from pimix.formulas.uses import Uses
from pimix.frames.columns import find, numbers, positions, subset
from pimix.inference.analysis import Sample
from pimix.inference.states import ReadRows, StatesRecipe
from pimix.models.states.curve import StatesCurve
from pimix.models.states.impossible import refuse_impossible
from pimix.results.questions.population import (
    Cell,
    check_groups,
    settings_of,
    standard_subjects,
    subgroups,
)
from pimix.results.questions.states import MeanChances, Outlook, StateChances
from pimix.sampling.partition import Columns, as_list


def columns_read(frame: pd.DataFrame, sources: list[str]) -> list[str]:
    """Return the columns that some names or expressions read, without case and spaces."""
    plain = [name for name in frame.columns if name not in sources or not is_expression(name)]
    return [folded(name) for x in sources for name in expression_on(plain, x).columns]


@dataclass(frozen=True)
class Outlooks:
    """A fit's way from the user's tables to paths."""

    recipe: StatesRecipe
    curve: StatesCurve

    def uses(self) -> Uses:
        """Return what each column of a file is read for."""
        labels = [x.terms.categorical() for x in self.curve.regressions]
        numeric = set(self.curve.columns()).difference(*labels)
        return self.recipe.uses(self.curve.scheme, None) | Uses(labels=labels, numbers=numeric)

    def table(self, data: Data, by: Columns | None = None) -> pd.DataFrame:
        """Return a table, with a column for each expression among the groups."""
        return with_groups(self.recipe.table(data, self.uses() | Uses(groups=by)), by)

    def informative(self) -> list[str]:
        """Return the columns that can bear on someone's risk from their first row."""
        scheme = self.curve.scheme
        seen = [self.recipe.outcome.state, *(x.name for x in scheme.tests)]
        seen = [] if scheme.origin is not None else seen
        return list(dict.fromkeys([*self.curve.columns(), *filter(None, seen)]))

    def needed(self) -> list[str]:
        """Return the columns that a population's first rows must have."""
        return self.curve.columns("rate", "first")

    def known_of(
        self, people: pd.DataFrame, weight: Floats, named: list[str]
    ) -> tuple[pd.DataFrame, Floats]:
        """Return what a population's risks are conditional on, for those who have every covariate.

        That is the covariates, a first state that is given, and any tests that are `named`. Other
        results are left to the model, or their sampling error would be missing from the limits.
        """
        scheme = self.curve.scheme
        named = [folded(name) for name in named]
        seen = [x.name for x in scheme.tests if folded(x.name) in named]
        columns = self.curve.columns(*(() if seen else ("rate", "first")))
        is_whole = subset(people, columns).notna().all(axis="columns").to_numpy()
        state = self.recipe.outcome.state
        if (
            state is not None
            and find(people, state)
            and (not scheme.opening or folded(state) in named)
        ):
            seen.append(state)
        return subset(people, list(dict.fromkeys(columns + seen)))[is_whole], weight[is_whole]

    def rows(self, frame: pd.DataFrame, subjects: Subjects, columns: list[str]) -> ReadRows:
        """Read rows that may lack a test's column or the state's, but no covariate."""
        if absent := [name for name in columns if find(frame, name) is None]:
            raise DataError(f"That depends on {listing(map(repr, absent))}: give them in newdata.")
        rows = self.recipe.rows(frame, self.curve.scheme, columns, subjects)
        for name, lacking in rows.lacking.items():
            fault = f"Column {name!r} is missing at the first row"
            subjects.refuse(lacking[subjects.owner], fault, "Fill it in.", timed=False)
        refuse_impossible(self.curve, rows.paths, subjects.labels, frame.index)
        return rows

    def at_first(self, newdata: Data | None, *kinds: str) -> Outlook:
        """Return people at a first row: at the origin, or else at time 0 with any results."""
        frame = pd.DataFrame(index=range(1)) if newdata is None else self.table(newdata)
        if not len(frame):
            raise DataError("newdata has no rows.")
        scheme = self.curve.scheme
        has_results = any(find(frame, x.name) is not None for x in scheme.tests)
        is_read = scheme.origin is None and kinds != ("rate",)
        if not kinds and not (is_read and has_results):
            kinds = "rate", "first"
        columns = self.curve.columns(*kinds)
        read = frame if is_read else subset(frame, [x for x in columns if find(frame, x)])
        each = np.arange(len(frame) + 1)
        time = np.full(len(frame), scheme.origin or 0.0)
        rows = self.rows(read, Subjects(frame.index, each, each[:-1], time), columns)
        return Outlook(rows.paths, rows.table, np.zeros(len(frame)), frame, kinds)

    def after(self, history: Data, newdata: Data | None) -> Outlook:
        """Return people at the last row of their histories. `newdata` may add constant columns."""
        frame = self.table(history)
        id = self.recipe.outcome.id
        if is_one := find(frame, id) is None:
            frame = frame.assign(**{id: 1})
        subjects = self.recipe.subjects(frame, self.curve.scheme)
        shown = pd.DataFrame({} if is_one else {id: subjects.labels}, range(len(subjects)))
        if newdata is not None:
            people = self.table(newdata)
            if find(people, id) is None and len(people) != 1:
                raise DataError(f"With history, newdata needs the column {id!r}, or one row.")
            place: Indices = np.zeros(len(subjects), np.intp)
            if find(people, id) is not None and not (is_one and len(people) == 1):
                known = Subjects.of(people, id)
                place = positions(known.labels, subjects.labels)
                fault, remedy = "newdata has no row", "Give one for each person in history."
                subjects.refuse(place[subjects.owner] < 0, fault, remedy, timed=False)
                place = known.order[known.starts[place]]
            shown = people.take(place).assign(**{str(k): x.to_numpy() for k, x in shown.items()})
            source = np.empty(len(frame), np.intp)
            source[subjects.order] = place[subjects.owner]
            added = [x for x in self.curve.columns() if find(people, x) and not find(frame, x)]
            frame = frame.assign(
                **{str(k): x.array.take(source) for k, x in subset(people, added).items()}
            )
        rows = self.rows(frame, subjects, self.curve.columns())
        return Outlook(rows.paths, rows.table, rows.paths.last_times(), shown)

    def starting(self, outlook: Outlook, start: float | str | None, event: Any) -> Outlook:
        """Return people who are free of the event at a time, or at the times in a column."""
        if start is None:
            return outlook
        given = numbers(outlook.shown, start) if isinstance(start, str) else float(start)
        return outlook.free_at(given + 0 * outlook.zero, event, self.curve.scheme.exact)

    def sample(self, data: Data) -> Sample:
        """Return a table like the fitted one, under the fit's design."""
        frame = self.table(data)
        rows = self.recipe.rows(frame, self.curve.scheme, self.curve.columns())
        return self.recipe.with_panel(self.recipe.sample(frame, rows), self.curve, rows)

    def first_rows(self, frame: pd.DataFrame, constant: list[str] | None = None) -> pd.DataFrame:
        """Return each person's first row of a table of contacts, or else the table as it is."""
        outcome = self.recipe.outcome
        if find(frame, outcome.id) is None or find(frame, outcome.time) is None:
            return frame
        subjects = self.recipe.subjects(frame, self.curve.scheme)
        needed = [*self.curve.columns(), *(constant or [])]
        columns = [x for x in dict.fromkeys(needed) if find(frame, x) is not None]
        filled = self.recipe.rows(frame, self.curve.scheme, columns, subjects).table
        first = subjects.order[subjects.starts[:-1]]
        return frame.take(first).assign(**{str(k): x.array.take(first) for k, x in filled.items()})

    def means(
        self,
        data: Data,
        times: Floats,
        at: Mapping[str, Any] | None,
        by: Columns | None,
        weights: str | None,
        start: float | str | None,
        event: tuple[int, ...],
    ) -> tuple[list[Cell], MeanChances]:
        """Return each group under each setting, and its mean risks, in a fixed population."""
        settings = settings_of(at, self.informative())
        frame = self.table(data, by)
        check_groups(by, [x for x in self.informative() if x not in settings[0]], frame)
        layout: Any = self.recipe
        people, weight = standard_subjects(frame, layout, self.first_rows, by, weights)
        people = people.reset_index(drop=True)
        named = [*settings[0], *columns_read(people, as_list(by))]
        known, weight = self.known_of(people.assign(**settings[0]), weight, named)
        if len(known) < len(people):
            message = f"Left out {len(people) - len(known):,} people who lack a covariate."
            warn(message, DataWarning)
        people = people.loc[known.index]
        known = known.assign(**{start: people[start]}) if isinstance(start, str) else known
        everyone = pd.concat([known.assign(**setting) for setting in settings], ignore_index=True)
        outlook, place = self.starting(self.at_first(everyone), start, event).distinct()
        cells = [
            Cell(labels | setting, j, rows, Covariates.without_terms(len(rows), False))
            for labels, rows in subgroups(people, by)
            for j, setting in enumerate(settings)
        ]
        shares = [
            np.bincount(place[x.setting * len(people) + x.rows], weight[x.rows], len(outlook.zero))
            / weight[x.rows].sum()
            for x in cells
        ]
        return cells, MeanChances(self.chances(outlook, times, event, True), np.array(shares))

    def chances(
        self, outlook: Outlook, times: Floats, states: tuple[int, ...], ever: bool
    ) -> StateChances:
        """Return everyone's chance at each time."""
        size = len(outlook.paths)
        person = np.repeat(np.arange(size), len(times))
        return StateChances(outlook, person, np.tile(times, size), states, ever, self.curve)

    def with_shifts(self, sample: Sample) -> tuple[StatesCurve, Any]:
        """Return a model whose further parameters shift each log rate, and its panel."""
        panel: Any = sample.selection.cohort
        size = len(self.curve.theta)
        moves = np.arange(len(self.curve.scheme.moves))
        terms = panel.terms.copy()
        terms[terms[:, 2] == size, 2] += len(moves)  # an offset's place stays the last
        terms = np.vstack([terms, np.column_stack([moves, 0 * moves - 1, size + moves])])
        terms = terms[np.argsort(terms[:, 0], kind="stable")]
        curve = self.curve.moved(np.append(self.curve.theta, 0.0 * moves))
        return curve, replace(panel, terms=terms, prior=0.0)
