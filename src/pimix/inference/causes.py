"""What defines a fit of several hazards, and its application to a table."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pimix._errors import DataError, listing
from pimix._types import Flags, Floats
from pimix.data.cohort import Covariates
from pimix.data.competing import (
    MOST_CAUSES,
    CauseCovariates,
    CauseFormulas,
    CompetingOutcomes,
    competing_outcomes,
    with_causes,
    with_deaths,
)
from pimix.data.outcomes import Observed, Onsets, RightCensored
from pimix.data.selection import Formulas, Learner, Variables, learn
from pimix.formulas.uses import Uses
from pimix.inference.analysis import Sample
from pimix.inference.recipe import Recipe
from pimix.sampling.case_cohort import CaseCohort
from pimix.sampling.partition import Columns
from pimix.sampling.two_phase import sampled_rows


@dataclass(frozen=True)
class CauseRecipe(Recipe):
    """A recipe whose `ending` is the column of causes, or the outcome of death.

    With `formulas` by hazard, the variables have all their terms. One that `pools_others` takes
    every cause but the disease as one.
    """

    ending: str | RightCensored = ""
    disease: str | None = None
    formulas: dict[str, str] | None = None
    pools_others: bool = False

    def uses(self, by: Columns | None = None) -> Uses:
        """Return what the fit, and any groups, read each column of a file for."""
        ending = self.ending
        more = Uses(labels=ending) if isinstance(ending, str) else Uses(numbers=vars(ending))
        return super().uses(by) | more

    def _ended(self, observed: Observed) -> Observed:
        if isinstance(self.ending, str):
            return with_causes(observed, self.ending, self.disease)
        return with_deaths(observed, self.ending)

    def _cases(self, observed: Observed) -> Flags:
        """Return the cases: in a case-cohort sample, the endings that were sought outside it."""
        onsets = observed.onsets
        assert isinstance(onsets, CompetingOutcomes)
        ending = onsets.cause
        if onsets.died is not None:
            ending = np.where(onsets.died & (ending < 0), 1, ending)
        if not isinstance(self.design, CaseCohort):
            return np.asarray(ending >= 0)
        outside = ~sampled_rows(observed.frame, self.design.subcohort)
        return np.asarray((ending >= 0) & np.isin(ending, ending[outside]))

    def _ending_columns(self) -> list[str]:
        ending = self.ending
        return [ending] if isinstance(ending, str) else [ending.time, ending.event]

    def _learner(self) -> Learner | None:
        return None if self.formulas is None else partial(_learn_each, self.formulas)

    def prepare(
        self,
        frame: pd.DataFrame,
        others: Columns | None = None,
        spell_table: pd.DataFrame | None = None,
    ) -> Sample:
        """Validate a table, and keep the causes that its usable rows have."""
        sample = super().prepare(frame, others, spell_table)
        cohort = sample.selection.cohort
        onsets = competing_outcomes(cohort).without_unseen()
        if len(onsets.names) < 2:
            raise DataError(
                f"The events have fewer than two causes in column {self.ending!r}, so nothing "
                "competes. Use pimix.fit."
            )
        if len(onsets.names) > MOST_CAUSES and not self.pools_others:
            raise DataError(
                f"Column {self.ending!r} has {len(onsets.names):,} causes, and the limit is "
                f"{MOST_CAUSES}. Give the rare ones one label, such as 'other'."
            )
        if self.pools_others and onsets.end is None:
            onsets = replace(
                onsets, names=(onsets.names[0], "others"), cause=np.minimum(onsets.cause, 1)
            )
        return sample.with_cohort(replace(cohort, onsets=onsets))


def _learn_each(
    formulas: dict[str, str],
    frame: pd.DataFrame,
    wanted: Variables,
    onsets: Onsets,
    heads: Floats | None,
) -> tuple[Formulas, Covariates]:
    """Give each hazard the terms of its own formula."""
    assert isinstance(onsets, CompetingOutcomes)
    names = onsets.without_unseen().names
    if len(names) < 2:  # which `prepare` refuses
        return learn(frame, wanted, onsets.has_prevalence, heads)
    if set(formulas) != set(names):
        raise DataError(
            f"formula needs terms for {listing(map(repr, names), 12)}, and has them "
            f"for {listing(map(repr, formulas), 12)}. Use '1' for none."
        )
    varying = "" if wanted.varying is None else f" + ({wanted.varying})"
    learnt = []
    for index, name in enumerate(names):
        variables = replace(wanted, formula=formulas[name] + varying).quoting(frame)
        learnt.append(learn(frame, variables, onsets.has_prevalence and index == 0, heads))
    (terms, people), *others = learnt
    return (
        CauseFormulas(**vars(terms), others=tuple(x.incidence for x, _ in others)),
        CauseCovariates(**vars(people), others=tuple(x.incidence for _, x in others)),
    )
