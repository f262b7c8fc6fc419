"""What defines a fit of several hazards, and its application to a table."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pimix._errors import DataError, listing
from pimix._types import Flags
from pimix.data.endings import CauseCovariates, CauseFormulas, Endings, with_causes, with_deaths
from pimix.data.outcomes import Observed, RightCensored
from pimix.data.selection import learn
from pimix.formulas.uses import Uses
from pimix.sampling.analysis import Sample
from pimix.sampling.case_cohort import CaseCohort
from pimix.sampling.partition import Columns
from pimix.sampling.recipe import Recipe
from pimix.sampling.two_phase import sampled_rows


@dataclass(frozen=True)
class CauseRecipe(Recipe):
    """A recipe whose `ending` is the column of causes, or the outcome of death.

    With `formulas` by hazard, the variables have all their terms.
    """

    ending: str | RightCensored = ""
    disease: str | None = None
    formulas: dict[str, str] | None = None

    def uses(self, by: Columns | None = None) -> Uses:
        """Return what the fit, and any groups, read each column of a file for."""
        own = self.ending
        more = Uses(labels=own) if isinstance(own, str) else Uses(numbers=vars(own))
        return super().uses(by) | more

    def _ended(self, observed: Observed) -> Observed:
        if isinstance(self.ending, str):
            return with_causes(observed, self.ending, self.disease)
        return with_deaths(observed, self.ending)

    def _cases(self, observed: Observed) -> Flags:
        """Return the cases: in a case-cohort sample, the endings that were sought outside it."""
        onsets = observed.onsets
        assert isinstance(onsets, Endings)
        ending = onsets.cause
        if onsets.died is not None:
            ending = np.where(onsets.died & (ending < 0), 1, ending)
        if not isinstance(self.design, CaseCohort):
            return np.asarray(ending >= 0)
        outside = ~sampled_rows(observed.frame, self.design.subcohort)
        return np.asarray((ending >= 0) & np.isin(ending, ending[outside]))

    def prepare(
        self, frame: pd.DataFrame, others: Columns | None = None, spans: pd.DataFrame | None = None
    ) -> Sample:
        """Validate a table, and give each hazard its terms."""
        sample = super().prepare(frame, others, spans)
        selection, cohort = sample.selection, sample.selection.cohort
        assert isinstance(cohort.onsets, Endings)
        onsets = cohort.onsets.without_unseen()
        if len(onsets.names) < 2:
            raise DataError(
                f"The events have fewer than two causes in column {self.ending!r}, so nothing "
                "competes. Use pimix.fit."
            )
        selection = replace(selection, cohort=(cohort := replace(cohort, onsets=onsets)))
        if self.formulas is None:
            return replace(sample, selection=selection)
        if set(self.formulas) != set(onsets.names):
            raise DataError(
                f"formula needs terms for {listing(map(repr, onsets.names), 12)}, and has them "
                f"for {listing(map(repr, self.formulas), 12)}. Use '1' for none."
            )
        used, heads = sample.used(sample.frame), None if sample.is_weighted else cohort.weight
        learnt = [
            learn(
                used,
                replace(self.variables, formula=self.formulas[name]).quoting(used),
                onsets.has_prevalence and not k,
                heads,
            )
            for k, name in enumerate(onsets.names)
        ]
        (terms, people), rest = learnt[0], learnt[1:]
        formulas = CauseFormulas(**vars(terms), others=tuple(x.incidence for x, _ in rest))
        people = CauseCovariates(**vars(people), others=tuple(x.incidence for _, x in rest))
        cohort = replace(cohort, covariates=people)
        return replace(sample, selection=replace(selection, cohort=cohort, formulas=formulas))
