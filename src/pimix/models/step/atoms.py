"""Follow-up in pieces as atoms: rises of a step baseline between two of its candidate jumps."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pimix._errors import DataError, Note
from pimix._threads import Workers
from pimix._types import Codes, Flags, Floats, Indices
from pimix.data.cohort import Cohort, Covariates
from pimix.data.outcomes import ROUNDING, Kind
from pimix.data.pieces import Pieces
from pimix.data.screens import Histories
from pimix.models.step.baselines import Grid, Layout
from pimix.models.step.candidates import Candidates
from pimix.models.stories import Stories, split

_CASES_EACH, _MOST_VISITS = 2, 200  # which make visits regular


def _covered(low: Codes, high: Codes, size: int) -> Flags:
    change = np.bincount(low, minlength=size + 1) - np.bincount(high, minlength=size + 1)
    return np.asarray(np.cumsum(change)[:-1] > 0)


def _as_windows(cohort: Cohort, grouped: bool) -> Cohort:
    """Return the cohort in which, if `grouped`, an exact time is a window of that one time."""
    onsets = cohort.onsets
    exact = onsets.kind == Kind.EXACT.value
    if (onsets.right[exact] == 0).any():
        raise DataError("With these options no event can be at time 0. Mark it as prevalent.")
    if not (grouped and exact.any()):
        return cohort
    left = np.where(exact, np.nextafter(onsets.left, 0.0), onsets.left)
    kind = np.where(exact, Kind.INTERVAL, onsets.kind)
    return replace(cohort, onsets=replace(onsets, kind=kind, left=left))


def _regular_visits(cohort: Cohort, begins: Floats, ends: Floats) -> Floats | None:
    """Return the times of the visits, if many share each and some pieces end between them.

    Only a gap's total hazard is then well seen. A free jump inside it would settle wherever chance
    put the covariates of the cases, at any of several maxima.
    """
    onsets = cohort.onsets
    if not cohort.covariates.change or (onsets.kind == Kind.EXACT.value).any():
        return None
    points = getattr(onsets, "points", onsets.right)
    times = np.unique(np.concatenate([onsets.origins(), onsets.left, onsets.right, points]))
    times = times[(times >= 0) & (times < np.inf)]
    is_case = (onsets.right > 0) & (onsets.right < np.inf)
    cases = is_case.sum() if cohort.case_weight else cohort.weights() @ is_case
    if len(times) - 1 > min(cases / _CASES_EACH, _MOST_VISITS):
        return None
    return None if np.isin(np.append(begins, ends), times).all() else times


def _seams(
    cohort: Cohort, stories: Stories, owner: Indices, begins: Floats, ends: Floats
) -> tuple[Flags, Flags]:
    """Say which pieces begin, and which end, at a screen that changes no covariate.

    Candidates on either side of such a time would be one to the likelihood, whose information
    would then be singular.
    """
    if not isinstance(cohort.onsets, Histories):
        return np.zeros(len(owner), bool), np.zeros(len(owner), bool)
    person, time = stories.person[stories.story], stories.left
    is_seam = time > cohort.onsets.origins()[person]
    if cohort.covariates.change:
        near = time * (1 - 4 * ROUNDING), time * (1 + 4 * ROUNDING)
        is_seam &= np.bincount(Pieces.of(cohort.covariates, person, *near).source) == 1
    known = person[is_seam] + 1j * time[is_seam]
    return np.isin(owner + 1j * begins, known), np.isin(owner + 1j * ends, known)


def _evenly(gaps: Candidates, begins: Floats, ends: Floats) -> tuple[Indices, Floats, Floats]:
    """Cut pieces into parts that cover some of one gap, or whole gaps.

    Return each part's piece, and its two ends as numbers of gaps passed.
    """
    if not len(gaps):
        return np.zeros(0, np.intp), np.zeros(0), np.zeros(0)
    corners = np.column_stack([gaps.left, gaps.right]).ravel()
    passed = np.arange(1, len(corners) + 1) // 2
    first, last = np.interp(begins, corners, passed), np.interp(ends, corners, passed)
    after_first = np.minimum(np.ceil(first), last)
    before_last = np.maximum(np.floor(last), after_first)
    cuts = np.array([first, after_first, before_last, last])
    part, piece = np.nonzero(cuts[1:] > cuts[:-1])
    return piece, cuts[part, piece], cuts[part + 1, piece]


@dataclass(frozen=True)
class _Stratum:
    """One baseline's grid, on which its pieces run from `low` to `high`.

    A piece is `certain` if it covers a jump that nobody survives, which is then infinite.
    """

    grid: Grid
    certain: Flags
    lost: Floats  # the times of such jumps before the last

    @classmethod
    def of(
        cls,
        begins: Floats,
        ends: Floats,
        onset: Flags,
        survived: Flags,
        seams: tuple[Flags, Flags],
        odds: bool,
        visits: Floats | None,
    ) -> Self:
        """Index pieces that may hold an `onset`, or be `survived`, or both.

        `seams` are the beginnings, and the ends, at which one person's hazard goes on unchanged.
        Given `visits`, the candidates are the gaps between them, and a piece has all that it meets.
        """
        # A jump is pushed away from the times that are survived, and drawn into the windows.
        both = odds and bool(begins[survived].any())  # the odds at entry count too
        lefts = np.concatenate([begins[onset | both], ends[survived]])
        entering = survived & (begins > 0) & ~seams[0]
        rights = np.concatenate([ends[onset | (both & ~seams[1])], begins[entering]])
        if visits is None:
            found = Candidates.between(lefts, rights, Workers())
        else:
            found = Candidates(visits[:-1], visits[1:])
            begins = visits[np.searchsorted(visits, begins, "right") - 1]
            ends = visits[np.searchsorted(visits, ends)]
        low, high = found.before([begins, ends], Workers())
        size, first = len(found), 0 * low if odds else low
        endured = _covered(first[survived], high[survived], size)
        possible = _covered(low[onset], high[onset], size) | (odds & endured)
        endless = np.flatnonzero(possible & ~endured)
        certain = np.searchsorted(endless, low) < np.searchsorted(endless, high)
        late = found.left[endless] >= ends[survived].max(initial=0.0)
        tail = next(((float(found.left[j]), float(found.right[j])) for j in endless[late]), None)
        place = np.append(0, np.cumsum(kept := possible & endured)).astype(np.int32)
        candidates, horizon = Candidates(found.left[kept], found.right[kept]), ends.max(initial=0.0)
        grid = Grid(candidates, tail, horizon, np.zeros(0, np.int8), None, place[low], place[high])
        grid = replace(grid, is_even=visits is not None)
        return cls(grid, certain, found.right[endless[~late]])


@dataclass(frozen=True)
class Atoms:
    """Rows of covariates, first the independent and then the stories', and their atoms.

    An atom is a function of its row's ratio times a `share` of the baseline's rise from `low` to
    `high`, with a sign. The function is a log for the atoms in `exact`.
    """

    layout: Layout
    stories: Stories
    people: Covariates
    owner: Indices  # each row's person
    gap: Indices  # each story row's
    opening: Indices  # the rows with a prevalence
    found: Flags  # which of those are prevalent
    certain: Flags  # the gaps in which onset is certain
    row: Indices
    low: Indices
    high: Indices
    sign: Floats
    share: Floats | float
    exact: Indices
    notes: list[Note]

    @classmethod
    def of(cls, cohort: Cohort, odds: bool, grouped: bool, accuracy: Floats) -> Self:
        """Cut a cohort, and find its baselines' candidates. An `accuracy` of 1 rules gaps out."""
        cohort = _as_windows(cohort, grouped or odds)
        cut, stories = split(cohort, windows=False)
        gap, pieces, opens = stories.rows(cohort)
        rows = cut.rows.joined(pieces)
        kind, ends, begins = rows.onsets.kind, rows.onsets.left, rows.onsets.origins().copy()
        exact, told = kind == Kind.EXACT.value, np.arange(len(kind)) >= len(cut.owner)
        begins[exact] = np.nextafter(ends[exact], 0.0)
        live = ends > begins
        survived = live & ~exact
        survived[told] &= stories.later[gap] >= 0
        onset = exact.copy()
        onset[told] = (stories.chances(accuracy)[0][stories.inside] > 0)[gap]
        owner = np.append(cut.owner, stories.person[stories.story[gap]])
        seams = _seams(cohort, stories, owner, begins, ends)
        low, high, origin = np.zeros((3, len(kind)), np.intp)
        certain, grids, starts, lost = np.zeros(len(kind), bool), {}, [0], []
        visits = None if odds else _regular_visits(cohort, begins[live], ends[live])
        parts = []
        for code, own in rows.covariates.by_stratum().items():
            own = own[live[own]]
            flags = onset[own], survived[own], (seams[0][own], seams[1][own])
            stratum = _Stratum.of(begins[own], ends[own], *flags, odds, visits)
            if visits is not None:
                piece, first, last = _evenly(stratum.grid.candidates, begins[own], ends[own])
                ends_among = np.floor(first).astype(np.intp), np.ceil(last).astype(np.intp)
                covered = (last - first) / (ends_among[1] - ends_among[0])
                parts.append((own[piece], *(x + starts[-1] for x in ends_among), covered))
            grids[code], certain[own], origin[own] = stratum.grid, stratum.certain, starts[-1]
            low[own], high[own] = stratum.grid.low + starts[-1], stratum.grid.high + starts[-1]
            starts.append(starts[-1] + len(stratum.grid.candidates))
            lost += stratum.lost.tolist()
        row = np.flatnonzero(high > low)
        atoms = row, low[row], high[row], np.where(exact[row], -1.0, 1.0)
        if odds:  # the hazard is log(1 + odds) at the end, less that at the beginning
            late = row[low[row] > origin[row]]
            row, sign = np.append(row, late), np.repeat([1.0, -1.0], [len(row), len(late)])
            atoms = row, origin[row], np.where(sign > 0, high[row], low[row]), sign
        share: Floats | float = 1.0
        if visits is not None:
            row, low, high, share = map(np.concatenate, zip(*parts, strict=True))
            atoms = row, low, high, np.ones(len(row))
        opening = np.flatnonzero(np.append(cut.prevalent, opens) & cohort.onsets.has_prevalence)
        return cls(
            Layout(grids, np.array(starts), kind[:0], None, *np.zeros((2, 0), np.int32)),
            stories,
            rows.covariates,
            owner,
            gap,
            opening,
            kind[opening] == Kind.PREVALENT.value,
            np.bincount(gap, certain[told], len(stories.left)) > 0,
            *atoms,
            share,
            np.flatnonzero(exact[row]),
            _lost_notes(lost) + _bias_notes(stories, gap, visits is not None),
        )


def _lost_notes(times: list[float]) -> list[Note]:
    message = (
        f"Everyone under observation just before time {max(times, default=0):.4g} fell ill about "
        "then, so the hazard there has no finite estimate and is left out. Ask for risk from a "
        "later time, with start=."
    )
    return [Note(message)] if times else []


def _bias_notes(stories: Stories, gap: Indices, is_even: bool) -> list[Note]:
    """Warn if free jumps can choose among the covariates within many windows of onset."""
    if is_even or not len(gap):
        return []
    cut = np.unique(stories.story[gap[1:][np.diff(gap) == 0]])
    if stories.weight[cut].sum() <= 0.1 * stories.weight.sum():
        return []
    return [
        Note(
            "Covariates or effects change between the visits of many people. A step baseline then "
            "exaggerates their coefficients, and its confidence limits cover too seldom. Use "
            "model='spline', or 'piecewise' with a few breaks."
        )
    ]
