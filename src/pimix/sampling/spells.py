"""A design over subjects who each have several rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pimix._errors import Note
from pimix._types import Floats, Indices, RowTerms
from pimix.data.outcomes import Kind, Onsets
from pimix.data.subjects import Subjects
from pimix.sampling.clusters import Clusters
from pimix.sampling.plan import Plan
from pimix.sampling.totals import at, by_unit


def check_spells(subjects: Subjects, onsets: Onsets) -> None:
    """Refuse rows, sorted by their ends, that overlap or follow the subject's event."""
    if onsets.entry is None:
        subjects.refuse(
            ~subjects.is_first, "There are several rows", "Give each row its start with entry=."
        )
        return
    later, ended = ~subjects.is_first, np.roll(subjects.time, 1)
    subjects.refuse(
        later & (onsets.entry[subjects.order] < ended - 1e-10 * ended),
        "Rows overlap in time",
        "Each must start where the one before ended, or later; list each person once.",
    )
    subjects.refuse(
        later & (np.roll(onsets.kind[subjects.order], 1) == Kind.EXACT),
        "There is follow-up after the event",
        "Remove the later rows.",
    )


@dataclass(frozen=True)
class SubjectRows:
    """A plan for subjects, seen from their rows."""

    plan: Plan
    subjects: Subjects
    owner: Indices  # of each row, in the table's order

    @classmethod
    def of(cls, plan: Plan, subjects: Subjects) -> Self:
        """Tie rows to their subjects."""
        owner = np.empty_like(subjects.owner)
        owner[subjects.order] = subjects.owner
        return cls(plan, subjects, owner)

    @property
    def weight(self) -> Floats | None:
        """Each row's subject's weight."""
        return None if self.plan.weight is None else self.plan.weight[self.owner]

    @property
    def counts_people(self) -> bool:
        """Whether the weights count independent people."""
        return self.plan.counts_people

    @property
    def adds_to_model(self) -> bool:
        """Whether `spread` comes on top of the model-based covariance."""
        return self.plan.adds_to_model

    def spread(self, terms: RowTerms, rows: Indices | None = None) -> Floats:
        """Return the design's covariance of the subjects' totals."""
        return self.plan.spread(*by_unit(terms, at(self.owner, rows)))

    def clusters(self, rows: Indices | None) -> Clusters | None:
        """Return the clusters of the rows' subjects."""
        return self.plan.clusters(at(self.owner, rows))

    def replicate(self, random: np.random.Generator) -> Floats:
        """Redraw whole subjects."""
        return self.plan.replicate(random)[self.owner]

    def notes(self) -> list[Note]:
        """Return the design's warnings."""
        return self.plan.notes()
