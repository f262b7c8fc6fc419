"""Follow-up cut into episodes of constant covariates: the rows of a counting process.

An episode ends where a spell of the user's covariates does, or a period of varying effects.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from pimix._types import Flags, Floats, Indices
from pimix.data.cohort import Cohort, Covariates
from pimix.data.outcomes import ROUNDING, Kind, Onsets
from pimix.data.subjects import ranks_in_runs

_NEVER = -1e15  # an offset that leaves an episode no prevalence, whatever its terms add


class Episodes(NamedTuple):
    """Each episode's stretch and person, its spell and its period, and its ends."""

    source: Indices
    person: Indices
    spell: Indices
    period: Indices | None
    begins: Floats
    ends: Floats

    @classmethod
    def of(cls, people: Covariates, who: Indices, left: Floats, right: Floats) -> Self:
        """Cut the stretches (left, right] of some people. An empty one keeps one episode."""
        source, spell, period = np.arange(len(who)), who, None
        if people.changing is not None:
            source, spell, left, right = people.changing.spells.episodes(who, left, right)
        if people.varying is not None:
            cuts = people.varying.cuts
            first = np.searchsorted(cuts, left * (1 + ROUNDING), "right")
            last = np.searchsorted(cuts, right * (1 - ROUNDING), "left")
            first = np.minimum(first, last)
            part, rank = ranks_in_runs(last - first + 1)
            period = first[part] + rank
            edges = np.concatenate([[0.0], cuts, [np.inf]])
            left = np.where(period == first[part], left[part], edges[period])
            right = np.where(period == last[part], right[part], edges[period + 1])
            source, spell = source[part], spell[part]
        return cls(source, who[source], spell, period, left, right)

    def take(self, rows: Indices) -> Self:
        """Return some of them."""
        return type(self)(*(x if x is None else x[rows] for x in self))  # type: ignore[arg-type]

    def joined(self, other: Self) -> Self:
        """Return these and then the others."""
        both = (x if x is None else np.append(x, y) for x, y in zip(self, other, strict=True))  # type: ignore[arg-type]
        return type(self)(*both)  # type: ignore[arg-type]

    def is_first(self) -> Flags:
        """Say which episodes open their stretch."""
        return np.asarray(np.diff(self.source, prepend=-1) != 0)

    def is_last(self) -> Flags:
        """Say which episodes close their stretch."""
        return np.asarray(np.diff(self.source, append=-1) != 0)

    def covariates(self, people: Covariates, prevalent: Flags | None = None) -> Covariates:
        """Return the episodes' own. Those outside `prevalent`, if given, have no prevalence."""
        rows = (people if people.changing is None else people.changing.values).take(self.spell)
        rows = replace(rows, varying=None)
        if people.varying is not None and self.period is not None:
            rows = replace(rows, incidence=people.varying.widened(rows.incidence, self.period))
        if prevalent is not None and (first := rows.prevalence) is not None:
            offset = np.where(prevalent, 0.0 if first.offset is None else first.offset, _NEVER)
            rows = replace(rows, prevalence=replace(first, offset=offset))
        return rows


def at_start(people: Covariates, time: Floats | None = None) -> Covariates:
    """Return people's covariates just after a time, by default 0, as if those never changed."""
    if not people.change:
        return people
    time = np.zeros(people.size) if time is None else time
    episodes = Episodes.of(people, np.arange(people.size), time, time * (1 + 4 * ROUNDING))
    return episodes.take(np.flatnonzero(episodes.is_last())).covariates(people)


def as_rows(cohort: Cohort) -> tuple[Cohort, Indices]:
    """Return a cohort as independent rows with delayed entry, and each row's person.

    For exact times the likelihood is the same. Otherwise it only gives a start: a window of onset
    takes the covariates of its middle episode, screens are taken as true, and the late entrants of
    unknown status are in turn prevalent and incident.
    """
    onsets = cohort.onsets
    people = cohort.covariates
    entry = onsets.origins()
    kind = onsets.kind.copy()
    doubtful = np.flatnonzero((kind == Kind.UNKNOWN.value) & (entry > 0))
    kind[doubtful[::2]] = Kind.PREVALENT
    kind[doubtful[1::2]] = Kind.INTERVAL
    if not people.change:
        rows = Onsets(kind, onsets.left, onsets.right, onsets.entry, onsets.has_prevalence)
        return replace(cohort, onsets=rows), np.arange(len(cohort))

    known = np.flatnonzero(kind < Kind.UNKNOWN.value)
    survived = Episodes.of(people, known, entry[known], np.maximum(onsets.left, entry)[known])
    kinds = np.where(survived.ends > survived.begins, Kind.CENSORED, Kind.FREE)
    ending = kind[survived.person]
    kinds[ending == Kind.PREVALENT.value] = Kind.PREVALENT
    kinds[(ending == Kind.EXACT.value) & survived.is_last()] = Kind.EXACT

    cases = np.flatnonzero(np.isin(kind, [Kind.FIRST, Kind.INTERVAL, Kind.UNKNOWN]))
    windows = Episodes.of(people, cases, onsets.left[cases], onsets.right[cases])
    starts = np.flatnonzero(np.append(windows.is_first(), True))
    windows = windows.take((starts[:-1] + starts[1:]) // 2)
    windows = windows._replace(begins=onsets.left[cases], ends=onsets.right[cases])

    episodes = survived.joined(windows)
    kinds = np.append(kinds, kind[cases])
    has_prevalence = np.append(survived.is_first(), kind[cases] == Kind.UNKNOWN.value)
    left = np.append(survived.ends, windows.begins)
    right = np.where(kinds >= Kind.FIRST.value, episodes.ends, np.inf)
    as_onsets = Onsets(kinds, left, right, episodes.begins, onsets.has_prevalence)
    covariates = episodes.covariates(people, has_prevalence)
    weight = None if cohort.weight is None else cohort.weight[episodes.person]
    return replace(cohort, onsets=as_onsets, covariates=covariates, weight=weight), episodes.person
