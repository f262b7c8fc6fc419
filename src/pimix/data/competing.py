"""How each person's follow-up ended, where there is more than one way, and the terms of each."""

import re
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from difflib import SequenceMatcher
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pimix._errors import DataError, DataWarning, listing, suggestion, warn
from pimix._types import Flags, Floats, Indices
from pimix.data.cohort import Cohort, Covariates
from pimix.data.outcomes import ROUNDING, Kind, Observed, Onsets, RightCensored
from pimix.data.screens import Histories
from pimix.data.selection import Formulas
from pimix.files.meanings import labelled, value_labels
from pimix.files.text import MISSING, tidy
from pimix.formulas.matrix import Matrix
from pimix.formulas.terms import Terms
from pimix.frames.columns import column, indicator, refuse

MOST_CAUSES = 100
ILLNESS_DEATH = ("incidence", "death", "death_after")
"""The hazards of the illness-death model."""


def label_of(value: object) -> str:
    """Return a cause's name. A whole number has one name, whatever its type."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


@dataclass(frozen=True, kw_only=True)
class CompetingOutcomes(Onsets):
    """Onsets of a `cause`: its place in `names`, or -1. Only the first can be prevalent.

    In the illness-death model every onset is of the first, and follow-up runs on to `end`.
    """

    names: tuple[str, ...]
    cause: NDArray[np.int32]
    end: Floats | None = None
    died: Flags | None = None

    def take(self, rows: Indices) -> Self:
        """Return the given rows."""
        own: Any = {
            k: x[rows] for k in ("cause", "end", "died") if (x := vars(self)[k]) is not None
        }
        return replace(super().take(rows), **own)

    def joined(self, other: Self) -> Self:
        """Return these rows and then the other's."""
        names = [k for k in ("cause", "end", "died") if vars(self)[k] is not None]
        own: Any = {k: np.append(vars(self)[k], vars(other)[k]) for k in names}
        return replace(super().joined(other), **own)

    def keys(self) -> list[NDArray[Any]]:
        """Return arrays that are all equal in two rows only if the rows say the same."""
        return [*super().keys(), *(x for x in (self.cause, self.end, self.died) if x is not None)]

    def categories(self) -> NDArray[Any]:
        """Return a small code for each kind of row, cause and vital status."""
        ending = 2 * (self.cause.astype(np.intp) + 1) + (0 if self.died is None else self.died)
        return ending * len(Kind) + self.kind

    def never_at_risk(self) -> Flags | None:
        """Return which rows left as soon as they entered, if rows enter."""
        idle = super().never_at_risk()
        return idle if idle is None or self.end is None else idle & (self.end <= self.origins())

    def last_times(self) -> Floats:
        """Return the last time that each row speaks of, counting any follow-up for death."""
        return self.exits() if self.end is None else self.end

    def last_time(self) -> float:
        """Return the last time that the data speak of."""
        return super().last_time() if self.end is None else float(self.end.max())

    def counts(self, weight: Floats | None) -> dict[str, int]:
        """Return the number of people of each kind, and of each ending."""
        ill = self.cause == 0
        ended = {f"events_{name}": self.cause == k for k, name in enumerate(self.names)}
        if self.died is not None:
            ended = {"died_undiagnosed": self.died & ~ill, "died_after_diagnosis": self.died & ill}
        return super().counts(weight) | {
            name: round(float(x.sum() if weight is None else weight @ x))
            for name, x in ended.items()
        }

    def numbered_as(self, names: tuple[str, ...]) -> Self:
        """Return the same rows, with their causes as places among a fit's."""
        if strangers := [repr(name) for name in self.names if name not in names]:
            raise DataError(f"The fit has no cause {listing(strangers)}.")
        place = np.array([*map(names.index, self.names), -1], np.int32)
        return replace(self, names=names, cause=place[self.cause])

    def without_unseen(self) -> Self:
        """Return the rows without the causes that none of them has, but for one in `names[0]`."""
        seen = np.bincount(self.cause + 1, minlength=len(self.names) + 1)[1:] > 0
        seen[:1] = True
        if seen.all() or self.end is not None:
            return self
        place = np.append(np.cumsum(seen) - 1, -1).astype(np.int32)
        names = tuple(name for name, kept in zip(self.names, seen, strict=True) if kept)
        return replace(self, names=names, cause=place[self.cause])


@dataclass(frozen=True, kw_only=True)
class ScreensAndDeaths(CompetingOutcomes, Histories):
    """Screening histories, with follow-up for death."""

    def without_deaths(self) -> Histories:
        """Return the screens alone."""
        return Histories(**{x.name: vars(self)[x.name] for x in fields(Histories)})

    def without_screens(self) -> CompetingOutcomes:
        """Return the outcomes that take every screen as true."""
        return CompetingOutcomes(**{x.name: vars(self)[x.name] for x in fields(CompetingOutcomes)})


def competing_outcomes(cohort: Cohort) -> CompetingOutcomes:
    """Return a cohort's outcomes."""
    assert isinstance(cohort.onsets, CompetingOutcomes)
    return cohort.onsets


def _spelt_alike(labels: list[str], counts: Indices, disease: str | None, name: str) -> list[str]:
    """Give each cause one spelling: the disease's own, or else the commonest.

    Case, spacing and a closing stop make no cause of their own. A code for a missing value is "".
    """
    keys = [tidy(x).casefold().rstrip(".,;: ") for x in labels]
    usual = dict.fromkeys([x.casefold() for x in (*MISSING, "-999", "?")], "")
    usual |= {} if disease not in labels else {keys[labels.index(disease)]: disease}
    for j in np.argsort(-counts, kind="stable"):
        usual.setdefault(keys[j], labels[j])
    spelt = [usual[key] for key in keys]
    pairs = zip(labels, spelt, counts, strict=True)
    if merged := [f"{a!r} as {b!r}" for a, b, count in pairs if count and b and a != b]:
        warn(f"In column {name!r}, read {listing(merged)}.", DataWarning)
    seen = sorted({x for x, count in zip(spelt, counts, strict=True) if count and x})
    words = [x for x in seen if len(x) > 4 and not re.search(r"\d", x)][:MOST_CAUSES]
    if close := [f"{a!r} and {b!r}" for a, b in combinations(words, 2) if _is_a_slip(a, b)]:
        warn(f"Column {name!r} has {listing(close)}, which count as different causes.", DataWarning)
    if codes := [x for x in seen if re.fullmatch(r"-9+|999+", x)]:
        warn(
            f"Column {name!r} has {listing(codes)}, which counts as a cause of its own. If it "
            "means that the cause is unknown, each other cause's risk is too low.",
            DataWarning,
        )
    return spelt


def _is_a_slip(first: str, second: str) -> bool:
    """Say whether two labels differ as by a letter lost or mistyped."""
    return SequenceMatcher(None, first.casefold(), second.casefold()).ratio() > 0.85 and (
        abs(len(first) - len(second)) < 2
    )


def with_causes(observed: Observed, name: str, disease: str | None) -> Observed:
    """Read the cause of each event from a column."""
    frame, onsets = observed.frame, observed.onsets
    causes = column(frame, name)
    if disease in (named := value_labels(causes)).values():
        causes = labelled(causes, named)
    codes, values = pd.factorize(causes)
    prevalent = onsets.kind == Kind.PREVALENT.value
    ended = (onsets.right < np.inf) | prevalent
    ended &= True if observed.missing is None else ~observed.missing
    counts = np.bincount(codes[ended] + 1, minlength=len(values) + 1)[1:]
    labels = [*_spelt_alike([label_of(x) for x in values.tolist()], counts, disease, name), ""]
    names = sorted({labels[j] for j in np.flatnonzero(counts)} - {""})
    if disease is not None and disease not in names and not prevalent.any():
        remedy = suggestion(disease, names) if names else "The data have no events."
        raise DataError(f"No event has the cause {disease!r}. {remedy}")
    names = names if disease is None else [disease, *(x for x in names if x != disease)]
    if "prevalence" in names:
        raise DataError("'prevalence' is a part of the model: give that cause another label.")
    place = (
        pd.Index(names, dtype=object).get_indexer(pd.Index(labels, dtype=object)).astype(np.int32)
    )
    cause = np.where(ended, place[codes], np.int32(-1))
    refuse(
        frame,
        ended & ~prevalent & (cause < 0),
        f"Column {name!r} is missing for an event",
        "Leaving such rows out would lower every risk: give them a label, such as 'other'.",
    )
    refuse(
        frame,
        prevalent & (cause > 0),
        f"A prevalent case has a cause other than {disease!r} in column {name!r}",
        "Only the disease can be prevalent.",
    )
    cause[prevalent] = 0
    kind = onsets.kind.copy()
    others = np.flatnonzero((kind == Kind.UNKNOWN.value) & (cause > 0))  # the disease was not first
    kind[others] = np.where(onsets.left[others] > 0, Kind.INTERVAL, Kind.FIRST)
    ends = onsets.left, onsets.right, onsets.entry, onsets.has_prevalence
    return observed._replace(onsets=CompetingOutcomes(kind, *ends, names=tuple(names), cause=cause))


def with_deaths(observed: Observed, death: RightCensored) -> Observed:
    """Read when follow-up ended, and whether by death."""
    frame, onsets = observed.frame, observed.onsets
    _, deaths, missing, _ = replace(death, entry=None)._observe(frame, [])
    assert missing is not None
    refuse(
        frame,
        missing & (indicator(frame, death.event) == 0),
        f"Column {death.time!r} is missing for someone who did not die",
        "Leaving survivors out would bias every risk: give the last time known alive.",
    )
    missing = missing if observed.missing is None else missing | observed.missing
    end, died, exits = deaths.left, deaths.right < np.inf, onsets.exits()
    refuse(
        frame,
        ~missing & (exits > end * (1 + ROUNDING)),
        f"A visit or the entry is after column {death.time!r}",
        "That is the time of death, or the last at which the person was known to be alive.",
    )
    refuse(
        frame,
        ~missing & died & (end <= onsets.origins() * (1 + ROUNDING)),
        "A death is at the very start of follow-up",
        "Give it a later time, or remove the row.",
    )
    ill = (onsets.right < np.inf) | (onsets.kind == Kind.PREVALENT.value)
    kind = ScreensAndDeaths if isinstance(onsets, Histories) else CompetingOutcomes
    cause = ill.astype(np.int32) - 1
    outcomes = kind(
        **vars(onsets), names=ILLNESS_DEATH, cause=cause, end=np.fmax(end, exits), died=died
    )
    return observed._replace(onsets=outcomes, missing=missing)


@dataclass(frozen=True)
class CauseCovariates(Covariates):
    """Covariates with `others`: the matrices of the hazards after the first."""

    others: tuple[Matrix, ...] = ()

    def _each(self, change: Callable[[Matrix], Matrix], size: int, stratum: Indices | None) -> Self:
        first = super()._each(change, size, stratum)
        others = (first.incidence if x is self.incidence else change(x) for x in self.others)
        return replace(first, others=tuple(others))

    def keys(self) -> list[NDArray[Any]]:
        """Return every distinct array."""
        own = [x for other in self.others if other is not self.incidence for x in other.stored()]
        return [*super().keys(), *own]


def of_hazard(people: Covariates, index: int) -> Covariates:
    """Return the terms of one hazard. The first has those of the prevalence too."""
    incidence = people.incidence
    if index and isinstance(people, CauseCovariates):
        incidence = people.others[index - 1]
    changing = people.changing
    if changing is not None:
        changing = changing._replace(values=of_hazard(changing.values, index))
    prevalence = None if index else people.prevalence
    shared = people.stratum, people.ancillary, people.varying
    return Covariates(people.size, incidence, prevalence, *shared, changing)


@dataclass(frozen=True)
class CauseFormulas(Formulas):
    """Formulas with `others`: the terms of the hazards after the first."""

    others: tuple[Terms, ...] = ()

    def parts(self) -> list[Terms]:
        """Return the terms of each part that the model has."""
        return [*super().parts(), *self.others]

    def covariates(self, frame: pd.DataFrame) -> Covariates:
        """Return the model matrices of a table's rows."""
        first = super().covariates(frame)
        others = tuple(
            first.incidence if x.formula == self.incidence.formula else x.matrix(frame)
            for x in self.others
        )
        return CauseCovariates(**vars(first), others=others)
