"""Case-cohort samples: the cases, and a subcohort drawn without regard to the outcome."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note
from pimix._types import Flags, Floats, Indices, RowTerms
from pimix.data.outcomes import ColumnNames
from pimix.frames.columns import refuse, subset
from pimix.sampling.clusters import Clusters
from pimix.sampling.partition import Columns, as_list
from pimix.sampling.plan import freeze, sampling_weights
from pimix.sampling.survey import Stages, Survey
from pimix.sampling.totals import Lonely, at, kept, moments, part_of, sums_by, times
from pimix.sampling.two_phase import sampled_rows

_FAR = 0.2  # the relative distance of the total weight from the cohort's size that gets a warning


@dataclass(frozen=True)
class CaseCohort(ColumnNames):
    """Cases, or a simple random sample of them, and a subcohort: Li and others (2016).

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

    @cached_property
    def _strata(self) -> tuple[Indices, Floats, Floats]:
        """Each member's stratum, and each stratum's people and non-cases in the cohort."""
        first, weight = self.subcohort.stages[0], self.subcohort.weight
        stratum = at(first.group, first.unit)
        others = np.bincount(stratum, weight)
        mean = others / np.maximum(np.bincount(stratum, weight > 0), 1)
        return stratum, np.maximum(mean * np.bincount(stratum), 1.0), others.astype(float)

    @cached_property
    def _place(self) -> Indices:
        """Each row's place among the members, or -1."""
        place = np.full(len(self.weight), -1)
        place[self.members] = np.arange(len(self.members))
        return place

    def spread(self, terms: RowTerms, rows: Indices | None = None) -> Floats:
        """Return the cohort's variance, plus that of sampling the subcohort within its strata.

        The subcohort's own spread holds both, within strata. The rest is that of the cases, and
        that between the strata's totals.
        """
        cases, (stratum, sizes, _) = np.flatnonzero(at(self.case, rows)), self._strata
        weighted = times(part_of(terms, cases), self.weight[cases if rows is None else rows[cases]])
        squares, total = moments(weighted, np.zeros_like(cases), 1, np.ones(1))
        inside = np.flatnonzero((place := at(self._place, rows)) >= 0)
        of_members, place = kept(part_of(terms, inside), len(inside)), place[inside]
        weighted = times(of_members, self.subcohort.weight[place])
        totals = sums_by(weighted, stratum[place], len(sizes))
        total = total + totals.sum(axis=1, keepdims=True)
        cohort = squares + (totals / sizes) @ totals.T - total @ total.T / self.size
        within = self.subcohort.spread(of_members, place)
        return np.asarray(cohort * self.size / (self.size - 1) + within)

    def replicate(self, random: np.random.Generator) -> Floats:
        """Redraw the cohort's cases and strata, and the subcohort within its strata."""
        weight, cases = np.zeros(len(self.weight)), int(self.case.sum())
        stratum, sizes, others = self._strata
        shares = np.concatenate([[cases, self.weight[self.case].sum() - cases], others]).clip(0)
        drawn = (
            random.multinomial(round(self.size), shares / shares.sum())
            * shares.sum()
            / round(self.size)
        )
        members = self.subcohort.replicate(random)
        # The cohort's draw has settled part of how many members are cases.
        seen = np.divide(
            np.bincount(stratum, members), others, out=np.ones(len(others)), where=others > 0
        )
        wanted = 1 + np.sqrt(np.maximum(1 - np.bincount(stratum) / sizes, 0.0)) * (seen - 1)
        factor = np.divide(wanted * drawn[2:], seen * others, out=0 * seen, where=seen * others > 0)
        weight[self.members] = members * factor[stratum]
        picked = random.integers(0, cases, round(drawn[0])) if cases else np.zeros(0, dtype=np.intp)
        weight[self.case] = self.weight[self.case] * np.bincount(picked, minlength=cases)
        return weight

    def clusters(self, rows: Indices | None) -> Clusters | None:
        """Return the subcohort's clusters, which hold no case."""
        found = self.subcohort.clusters(at(self._place, rows))
        return found and found._replace(code=np.where(at(self.case, rows), -1, found.code))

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
