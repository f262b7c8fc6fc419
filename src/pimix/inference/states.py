"""From a table of contacts to the paths of a hidden-state model, in fitting and in prediction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._types import Data, Flags, Indices
from pimix.data.selection import Formulas, Selection, leave_out
from pimix.data.states import States, word_codes
from pimix.data.subjects import Subjects
from pimix.files.meanings import with_labels_of
from pimix.formulas.conditions import expression_on, members, warn_of_absent_labels
from pimix.formulas.terms import Terms
from pimix.formulas.uses import Uses
from pimix.frames.categories import suspect_codes
from pimix.frames.columns import column, find
from pimix.frames.dates import DateOrder
from pimix.frames.sources import as_frame, gathered, is_partitioned, table_of
from pimix.inference.analysis import Sample
from pimix.models.states.curve import StatesCurve
from pimix.models.states.impossible import refuse_impossible
from pimix.models.states.panel import Panel
from pimix.models.states.paths import ANY_STATE, ENTERS, Paths
from pimix.models.states.scheme import Scheme
from pimix.sampling.case_cohort import CaseCohort
from pimix.sampling.designs import Design, design_columns, design_uses, plan_of, zero_reason
from pimix.sampling.dispersion import case_weight
from pimix.sampling.plan import Drawn
from pimix.sampling.two_phase import sampled_rows

_OF_STATE = "Add a move that has it, or leave the cell empty where the state is not known."
_OF_RESULT = "List it in tests, or under inconclusive if it says nothing."


@dataclass(frozen=True)
class ReadRows:
    """A table's people and paths. `table` has the covariates, filled in, by the paths' `source`."""

    subjects: Subjects
    paths: Paths
    table: pd.DataFrame
    lacking: dict[
        str, Flags
    ]  # for each covariate, the people who have no value where one is needed
    scheme: Scheme


@dataclass(frozen=True)
class StatesRecipe:
    """How a hidden-state fit reads tables. `conditioned` has the tests that `initial` names."""

    outcome: States
    design: Design | None = None
    domain: str | None = None
    prior: str | None = None
    conditioned: tuple[str, ...] = ()
    inconclusive: tuple[str, ...] = ()
    date_order: DateOrder | None = None

    def uses(self, scheme: Scheme, formulas: Any) -> Uses:
        """Return what each column of a file is read for."""
        outcome = self.outcome
        labels = outcome.state, [test.name for test in scheme.tests]
        uses = Uses(outcome.id, labels, formulas=formulas, conditions=self.domain)
        return uses | design_uses(self.design)

    def table(self, data: Data, uses: Uses) -> pd.DataFrame:
        """Return the user's data. From Dask, only the columns that are used are brought."""
        if not is_partitioned(data := table_of(data)):
            return as_frame(data, uses)
        only = self.outcome.time, design_columns(self.design)
        return gathered(data, uses | Uses(only=only, perhaps="period"))

    def rows(
        self,
        frame: pd.DataFrame,
        scheme: Scheme,
        columns: Sequence[str],
        subjects: Subjects | None = None,
    ) -> ReadRows:
        """Read the states and the results. With `subjects`, any of their columns may be absent."""
        is_lenient = subjects is not None
        if subjects is None:
            subjects = self.subjects(frame, scheme)

        def codes(name: Any, known: Sequence[str], remedy: str, ignored: Any = None) -> Any:
            if name is None or (is_lenient and find(frame, name) is None):
                return np.zeros(len(frame), np.uint8)
            return word_codes(frame, name, known, self.inconclusive, remedy, ignored)

        state = codes(self.outcome.state, scheme.states, _OF_STATE)
        is_exact = np.isin(np.arange(-1, len(scheme.states)), scheme.exact)
        if scheme.exact and (repeats := subjects.is_repeat()).any():  # an entry ends its moment
            ranks = 2 * np.cumsum(~repeats) + is_exact[state[subjects.order]]
            subjects = replace(subjects, order=subjects.order[np.argsort(ranks, kind="stable")])
        order = subjects.order
        first = subjects.starts[:-1]
        state = _brought_forward(state, subjects, ~is_exact[state])
        table = {}
        results = []
        for test in scheme.tests:
            is_silent = np.append(False, ~test.possible(len(scheme.states)).any(axis=1))
            result = codes(test.name, test.results, _OF_RESULT, is_silent[state])
            if test.name in self.conditioned:
                result = _brought_forward(result, subjects, result > 0)
            if test.name in columns and (find(frame, test.name) or not is_lenient):
                table[test.name] = pd.Categorical.from_codes(
                    result.astype(np.int8) - 1, pd.Index(test.results)
                )
            results.append(result[order])
            if test.name in self.conditioned:
                results[-1][first] = 0
        if scheme.opening and not is_lenient:  # a state that nobody leaves may be prevalent
            found = {*np.flatnonzero(np.bincount(state[order[first]])[1:]).tolist()}
            prevalent = found & set(scheme.absorbing) - set(scheme.exact)
            scheme = replace(scheme, opening=tuple(sorted({*scheme.opening, *prevalent})))
        lacking: dict[str, Flags] = {}
        for name in columns:
            values = table[name] if name in table else column(frame, name).array
            table[name], gaps = _filled(values, subjects, name not in table)
            lacking |= {} if gaps is None else {name: gaps}
        filled = with_labels_of(pd.DataFrame(table, frame.index, copy=False), frame)
        paths = Paths.of(scheme, subjects.starts, subjects.time, state[order], results, order)
        return ReadRows(subjects, paths, filled, lacking, scheme)

    def subjects(self, frame: pd.DataFrame, scheme: Scheme) -> Subjects:
        """Put the rows in order of person and time."""
        if not len(frame):
            raise DataError("The table of contacts is empty.")
        subjects, is_dated = self.outcome._subjects(frame, self.date_order)
        if scheme.origin is not None:
            if is_dated:
                raise DataError(
                    f"With origin, {self.outcome.time!r} must hold times, such as ages."
                )
            subjects.refuse(
                subjects.time < scheme.origin,
                f"There is a row before the origin, {scheme.origin:g},",
                "Choose an earlier origin, or remove those rows.",
            )
        return subjects

    def sample(self, frame: pd.DataFrame, rows: ReadRows) -> Sample:
        """Return the people under their design. The selection's cohort is yet only their paths."""
        subjects = rows.subjects
        needed = design_columns(self.design)
        needed += [] if self.domain is None else expression_on(frame.columns, self.domain).columns
        people = subjects.table(frame, needed)
        plan: Any = Drawn(None, len(people))
        if self.design is not None:
            plan = plan_of(self.design, people, self._cases(people, rows.paths))
        warn_of_absent_labels(people, self.domain)
        reasons = {
            zero_reason(self.design, plan): None if plan.weight is None else plan.weight == 0,
            "outside_domain": None
            if self.domain is None
            else ~members(people, self.domain, plan.weight),
            "missing_covariate": np.any([*rows.lacking.values()], axis=0) if rows.lacking else None,
        }
        used, counts, notes = leave_out(
            people, reasons, list(rows.lacking), np.diff(subjects.starts)
        )
        paths: Any = rows.paths if used is None else rows.paths.take(used)[0]
        notes += suspect_codes(rows.table, list(rows.table.columns))
        unused = Formulas(Terms("1", (), {}), None)
        return Sample(plan, Selection(paths, unused, used, counts, notes), people)

    def with_panel(self, sample: Sample, curve: StatesCurve, rows: ReadRows) -> Sample:
        """Give a sample its terms, weights and counts, once its histories are found possible."""
        paths: Any = sample.selection.cohort
        refuse_impossible(curve, paths, sample.used(sample.frame.index), rows.table.index)
        weight = sample.plan.weight
        if weight is not None and sample.selection.rows is not None:
            weight = weight[sample.selection.rows]
        panel: Any = replace(Panel.of(curve, paths, rows.table), weight=weight)
        if sample.is_weighted:  # those who were ever in another state than the first are the cases
            has_moved = np.logical_or.reduceat(paths.mark & 1 == 0, paths.starts[:-1])
            panel = replace(panel, case_weight=case_weight(panel.weights(), has_moved))
        if self.prior is not None:
            panel = replace(panel, prior=panel.case_weight or 1.0)
        heads = None if sample.is_weighted or weight is None else weight[paths.owner()]
        counts = sample.selection.counts
        counts["people"] = len(paths) if heads is None else round(panel.weights().sum())
        is_known = ~paths.is_added & (paths.mark & ANY_STATE != ANY_STATE)
        if curve.scheme.origin is None and not curve.scheme.opening:
            is_known[paths.starts[:-1]] = False  # the first state is given
        seen = {"known_states": is_known, "exact_entries": paths.mark & ENTERS > 0}
        seen["test_results"] = np.count_nonzero(paths.result[1:], axis=0)
        for name, amounts in seen.items():
            counts[name] = round(float(amounts.sum() if heads is None else amounts @ heads))
        return sample.with_cohort(panel)

    def _cases(self, people: pd.DataFrame, paths: Paths) -> Flags:
        """Return a case-cohort sample's cases: all who ended in a state as those outside it did."""
        if not isinstance(self.design, CaseCohort):
            return np.zeros(len(people), dtype=bool)
        is_outside = ~sampled_rows(people, self.design.subcohort)
        named = np.where(paths.mark & ANY_STATE == ANY_STATE, 0, np.arange(len(paths.mark)))
        last = np.maximum(np.maximum.reduceat(named, paths.starts[:-1]), paths.starts[:-1])
        ended = paths.mark[last] & ANY_STATE
        endings = np.setdiff1d(ended[is_outside], [1, ANY_STATE])
        return np.asarray(is_outside | np.isin(ended, endings))


def _brought_forward(codes: Any, subjects: Subjects, is_movable: Flags) -> Any:
    """Move a code to a first row that has none, from another of the person's rows at that time."""
    if not (repeats := subjects.is_repeat()).any():
        return codes
    places = np.flatnonzero(repeats)
    owner = np.searchsorted(subjects.starts, places, "right") - 1
    rows = subjects.order[places]
    first = subjects.order[subjects.starts[owner]]
    is_due = subjects.time[places] == subjects.time[subjects.starts[owner]]
    is_due &= (codes[first] == 0) & (codes[rows] > 0) & is_movable[rows]
    chosen = np.flatnonzero(is_due)[np.unique(owner[is_due], return_index=True)[1]]
    codes = codes.copy()
    codes[first[chosen]] = codes[rows[chosen]]
    codes[rows[chosen]] = 0
    return codes


def _filled(values: Any, subjects: Subjects, reaches_back: bool) -> tuple[Any, Flags | None]:
    """Carry each value on to the person's later rows, and say who has none in their first.

    If it `reaches_back`, a value that never changes holds for the rows before it too.
    """
    is_known = ~np.asarray(pd.isna(values))[subjects.order]
    if is_known.all():
        return values, None
    places = np.arange(len(is_known))
    first = subjects.starts[:-1]
    latest: Indices = np.maximum.accumulate(np.where(is_known | subjects.is_first, places, 0))
    if reaches_back:
        codes = pd.factorize(values)[0][subjects.order]
        lowest = np.minimum.reduceat(np.where(is_known, codes, len(codes)), first)
        is_single = np.maximum.reduceat(codes, first) == lowest
        last = latest[subjects.starts[1:] - 1]
        latest = np.where(is_single[subjects.owner], last[subjects.owner], latest)
    source = np.empty_like(latest)
    source[subjects.order] = subjects.order[latest]
    lacking = ~is_known[latest[first]]
    return values.take(source), lacking if lacking.any() else None
