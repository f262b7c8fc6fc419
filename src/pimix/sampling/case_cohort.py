"""Case-cohort samples: the cases, and a subcohort drawn without regard to the outcome."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note
from pimix._types import Flags, Floats, Indices, RowTerms
from pimix.data.frames import refuse, subset
from pimix.data.outcomes import ColumnNames
from pimix.sampling.partition import Columns, as_list
from pimix.sampling.plan import Lonely, freeze, sampling_weights
from pimix.sampling.survey import Stages, Survey
from pimix.sampling.totals import moments
from pimix.sampling.two_phase import sampled_rows

_FAR = 0.2  # the relative distance of the total weight from the cohort's size that gets a warning


@dataclass(frozen=True)
class CaseCohort(ColumnNames):
    """Cases, or a simple random sample of them, and a subcohort: Li and others (2016), (4).

    Each person has one row, or one `id`, even if both a case and a member of the subcohort.

    Parameters
    ----------
    subcohort
        Column that is 1 for members of the subcohort, cases among them included.
    weights
        Column of weights. A case has 1 over the fraction of cases taken, in the subcohort or
        not. Anyone else has 1 over the probability of joining the subcohort.
    strata, clusters
        Columns of the subcohort's strata and primary sampling units. Others need no value.
    cohort_size
        The number of people in the cohort. By default, the total weight.
    lonely
        The policy for a stratum with one sampled unit, as in `Survey`.

    Examples
    --------
    >>> sample = pimix.simulate.li(20_000, seed=1)
    >>> design = pimix.CaseCohort("subcohort", "weight", cohort_size=20_000)
    >>> outcome = pimix.RightCensored("time", "event")
    >>> pimix.fit(sample, outcome, "x1", model="semiparametric", design=design).converged
    True
    """

    subcohort: str
    weights: str
    strata: Columns | None = None
    clusters: Columns | None = None
    cohort_size: int | None = None
    _: KW_ONLY
    lonely: Lonely = "error"

    def __post_init__(self) -> None:
        super().__post_init__()
        freeze(self, "strata", "clusters")

    def _plan(self, frame: pd.DataFrame, case: Flags) -> "CasesAndSubcohort":
        member = sampled_rows(frame, self.subcohort)
        refuse(
            frame,
            ~(member | case),
            f"There is neither an event nor a 1 in column {self.subcohort!r}",
            "A case-cohort sample holds only cases and the subcohort: remove the others.",
        )
        weight, rows = sampling_weights(frame, self.weights), np.flatnonzero(member)
        size = float(weight.sum()) if self.cohort_size is None else self.cohort_size
        if self.cohort_size is not None and not len(frame) <= size < np.inf:
            raise DataError(
                f"cohort_size is {size}, but the sample alone has {len(frame):,} people."
            )
        read = subset(frame, as_list(self.strata) + as_list(self.clusters)).take(rows)
        stages = Survey(self.weights, self.strata, self.clusters, lonely=self.lonely)._stages(read)
        subcohort = Stages(weight[rows] * ~case[rows], stages)
        return CasesAndSubcohort(weight, case, rows, subcohort, max(size, len(frame)))


@dataclass(frozen=True)
class CasesAndSubcohort:
    """A case-cohort design, read from a table. Cases stay in the subcohort with weight zero."""

    weight: Floats
    case: Flags
    members: Indices
    subcohort: Stages
    size: float

    counts_people: ClassVar[bool] = False
    adds_to_model: ClassVar[bool] = False

    def spread(self, terms: RowTerms) -> Floats:
        """Return the variance over the whole cohort of the cases' terms, plus the subcohort's."""
        cases = np.flatnonzero(self.case)
        squares, total = moments(
            lambda rows: terms(cases[rows]) * self.weight[cases[rows]],
            np.zeros(len(cases), dtype=np.intp),
            np.ones(1),
        )
        among_cases = (squares - total @ total.T / self.size) * self.size / (self.size - 1)
        return among_cases + self.subcohort.spread(lambda rows: terms(self.members[rows]))

    def replicate(self, random: np.random.Generator) -> Floats:
        """Redraw the cases from the whole cohort, and the subcohort within its strata."""
        weight, cases = np.zeros(len(self.weight)), int(self.case.sum())
        weight[self.members] = self.subcohort.replicate(random)
        drawn = random.integers(0, cases, random.binomial(round(self.size), cases / self.size))
        weight[self.case] = self.weight[self.case] * np.bincount(drawn, minlength=cases)
        return weight

    def notes(self) -> list[Note]:
        """Warn of weights that do not fit the design."""
        notes, total = self.subcohort.notes(), self.weight.sum()
        if abs(total / self.size - 1) > _FAR and self.size > len(self.weight):
            notes.append(
                Note(
                    f"The weights add up to {total:,.0f}, far from the cohort_size of "
                    f"{self.size:,.0f}. Check that each is 1 over the probability of being sampled."
                )
            )
        inside = np.zeros(len(self.weight), dtype=bool)
        inside[self.members] = True
        own, others = self.weight[self.case & inside], self.weight[self.case & ~inside]
        if len(own) and len(others) and own.min() > 1.01 * others.max():
            notes.append(
                Note(
                    "Cases in the subcohort have larger weights than all other cases, so they "
                    "count twice. Give every case the cases' weight."
                )
            )
        return notes
