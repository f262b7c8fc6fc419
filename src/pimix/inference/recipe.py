"""What defines a fit, and its application to a table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._types import Data, Flags
from pimix.data.cohort import histories_of
from pimix.data.outcomes import Observed, RightCensored
from pimix.data.rounding import tied
from pimix.data.selection import Learner, Variables, select
from pimix.data.subjects import Subjects
from pimix.files.roles import Role
from pimix.formulas.conditions import warn_of_absent_labels, with_groups
from pimix.formulas.uses import Uses
from pimix.frames.columns import column, refuse
from pimix.frames.sources import as_frame, gathered, is_partitioned, table_of
from pimix.inference.analysis import Sample
from pimix.models.estimate import Model
from pimix.models.piecewise.likelihood import Piecewise
from pimix.models.screens.accuracy import Test
from pimix.models.screens.npmle import ScreenedNpmle
from pimix.models.screens.regression import ScreenedRegression
from pimix.models.step.npmle import Npmle
from pimix.models.step.semiparametric import Semiparametric
from pimix.records.rounds import ROUND
from pimix.sampling.designs import Design, design_columns, design_uses, plan_of, zero_reason
from pimix.sampling.dispersion import case_weight
from pimix.sampling.partition import Columns, as_list
from pimix.sampling.rounds import Rounds, forgotten, person_of
from pimix.sampling.spells import SubjectRows, check_spells
from pimix.sampling.survey import Survey


def screening_test(model: Model) -> Test | None:
    """Return what a model assumes of a screening test, if it has one."""
    if isinstance(model, ScreenedRegression | ScreenedNpmle | Semiparametric):
        return model.test
    return None


@dataclass(frozen=True)
class Recipe:
    """Everything that defines a fit but the rows themselves."""

    model: Model
    variables: Variables
    design: Design | None
    prior: str | None = None

    def uses(self, by: Columns | None = None) -> Uses:
        """Return what the fit, and any groups, read each column of a file for."""
        return self.variables.uses() | design_uses(self.design) | Uses(groups=by)

    def table(
        self, data: Data, by: Columns | None = None, more: Uses | None = None
    ) -> pd.DataFrame:
        """Return the user's data, with a column for each expression among the groups."""
        return with_groups(as_frame(data, self.uses(by) | (more or Uses())), by)

    def spell_table(self, covariates: Data | None) -> pd.DataFrame | None:
        """Return the user's table of covariates that change."""
        if covariates is not None and self.variables.spells_id is None:
            raise ValueError("covariates goes with a fit that was given id= and covariates=.")
        return None if covariates is None else as_frame(covariates, self.uses())

    def narrow_table(self, data: Data, by: Columns | None, others: Columns = ()) -> pd.DataFrame:
        """Return the same with no more than the columns needed, even from a Dask DataFrame."""

        def roles(columns: Sequence[str]) -> list[Role]:
            person = (ROUND, columns[0], "id") if ROUND in columns else None
            only = design_columns(self.design) + as_list(others)
            return (self.uses(by) | Uses(perhaps=person, only=only))(columns)

        data = table_of(data)
        frame = gathered(data, roles) if is_partitioned(data) else as_frame(data, roles)
        return with_groups(frame, by)

    def prepare(
        self,
        frame: pd.DataFrame,
        others: Columns | None = None,
        spell_table: pd.DataFrame | None = None,
    ) -> "Sample":
        """Validate a table. The sample's table has a row per person, and the `others` columns."""
        wanted = self.variables.quoting(frame)
        if spell_table is not None:
            wanted = wanted.quoting(spell_table)
        elif wanted.spells_id is not None:
            raise DataError(
                "This fit's covariates change over time: give their table as covariates=."
            )
        kept = design_columns(self.design) + as_list(others) + self._ending_columns()
        observed = self._ended(wanted.observe(frame, kept, spell_table))
        warn_of_absent_labels(observed.frame, wanted.domain)
        if spell_table is not None and observed.sizes is None:
            repeated = column(frame, str(wanted.spells_id)).duplicated().to_numpy()
            refuse(frame, repeated, "An id is repeated", "With covariates, a subject has one row.")
        frame = observed.frame
        onsets = observed.onsets
        case = self._cases(observed)
        is_late = onsets.entry is None or onsets.entry.any()
        if not is_late and not isinstance(wanted.outcome, RightCensored):
            observed = observed._replace(onsets=(onsets := replace(onsets, entry=None)))
        person = person_of(frame) if self.variables.id is None and observed.sizes is None else None
        subject = self.variables.id or (None if isinstance(self.design, Survey | None) else person)
        if subject is None:
            plan = plan_of(self.design, frame, case)
        else:
            subjects = Subjects.of(frame, subject, onsets.left)
            if person is None:
                check_spells(subjects, onsets)
            people = subjects.table(frame, design_columns(self.design))
            case = subjects.count(case[subjects.order]) > 0
            plan = (SubjectRows if person is None else Rounds).of(
                plan_of(self.design, people, case), subjects
            )
        selection = select(
            observed,
            wanted,
            plan.weight,
            zero_reason(self.design, plan),
            spell_table,
            self._learner(),
        )
        cohort = selection.cohort
        if isinstance(self.model, Npmle | Semiparametric | ScreenedNpmle):
            cohort = replace(cohort, onsets=tied(cohort.onsets))
        if not plan.counts_people:
            typical = case_weight(cohort.weights(), cohort.onsets.right < np.inf)
            cohort = replace(cohort, case_weight=typical)
        if self.prior is not None:  # its half observations count as much as halves of a case
            cohort = replace(cohort, prior=cohort.case_weight or 1.0)
        sample = Sample(plan, replace(selection, cohort=cohort), frame)
        is_clustered = isinstance(self.design, Survey) and self.design.clusters
        is_loose = not subject and not is_clustered
        if person and is_loose and sample.used(frame[person]).duplicated().any():
            selection.notes.append(forgotten(person))
        if type(plan) is SubjectRows:
            sample.count_subjects()
        self._check(sample)
        return sample

    def observe(self, frame: pd.DataFrame, kept: list[str]) -> Observed:
        """Return the outcomes of any table, and a row per person with the `kept` columns."""
        return self._ended(self.variables.outcome._observe(frame, kept + self._ending_columns()))

    def _learner(self) -> Learner | None:
        return None

    def _ending_columns(self) -> list[str]:
        return []

    def _ended(self, observed: Observed) -> Observed:
        """Return the outcome, with whatever else says how follow-up ended."""
        return observed

    def _cases(self, observed: Observed) -> Flags:
        return observed.onsets.right < np.inf

    def _check(self, sample: "Sample") -> None:
        """Refuse rows that contradict the model, while they still have their labels."""
        model = self.model
        cohort = sample.selection.cohort
        if (test := screening_test(model)) is not None:
            test.check(histories_of(cohort), sample.used(sample.frame.index))
        if isinstance(model, Piecewise) and (outside := model.outside(cohort)).any():
            refuse(
                sample.used(sample.frame),
                outside,
                f"Follow-up runs outside the breaks, {model.breaks[0]:g} to {model.breaks[-1]:g},",
                "Widen the breaks (the last may be inf), or set entry and censor at them.",
            )
