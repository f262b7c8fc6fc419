"""Rows that are a person's screening rounds, and so are not independent."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pimix._errors import Note
from pimix._types import Floats, Indices, RowTerms
from pimix.records.rounds import ROUND
from pimix.sampling.spells import SubjectRows
from pimix.sampling.totals import at, by_unit, moments, times

_PROBE = 50_000


def person_of(frame: pd.DataFrame) -> str | None:
    """Return the column of the person, if the table has numbered rounds of each."""
    if list(frame.columns).count(ROUND) != 1 or frame[ROUND].dtype.kind not in "iuf":
        return None
    if not frame[ROUND].max() > 1:
        return None
    head = frame.iloc[:_PROBE]
    for name in dict.fromkeys([frame.columns[0], "id"]):
        if name == ROUND or list(frame.columns).count(name) != 1:
            continue
        # A cohort drawn with replacement may hold a person twice, but a group holds many.
        if head[[name, ROUND]].duplicated().mean() < 0.5 and frame[name].duplicated().any():
            return str(name)
    return None


def forgotten(person: str) -> Note:
    """Return the warning for rounds that are fitted as independent people."""
    return Note(
        f"People have several rounds, which are taken as independent, so limits are too narrow. "
        f"Give design=pimix.Survey(clusters={person!r}), with any weights and strata."
    )


@dataclass(frozen=True)
class Rounds(SubjectRows):
    """A plan for people, whose rounds also share the variance that the model would give them."""

    @property
    def counts_people(self) -> bool:
        """Whether the weights count independent rows."""
        return False

    @property
    def adds_to_model(self) -> bool:
        """Whether `spread` comes on top of the model-based covariance."""
        return False

    def spread(self, terms: RowTerms, rows: Indices | None = None) -> Floats:
        """Return the design's covariance of the people's totals, and that of the cohort itself."""
        totals, people = by_unit(terms, at(self.owner, rows))
        spread = self.plan.spread(totals, people)
        if not self.plan.adds_to_model:
            return spread
        if self.plan.weight is not None:
            totals = times(totals, np.sqrt(self.plan.weight[people]))
        return spread + moments(totals, np.zeros_like(people), 1, np.ones(1))[0]
