"""From the visits of some people to a row for each baseline, and the account of what was left."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pimix._errors import DataError, DataWarning, counted, listing, warn
from pimix._threads import streamed
from pimix._types import Flags, Floats
from pimix.data.outcomes import Intervals
from pimix.records.contacts import Contacts
from pimix.records.covariates import at_baseline, describes_people
from pimix.records.examination import Examinations, FollowUp
from pimix.records.request import Request
from pimix.records.results import DISEASE_FREE, DISEASED, INCONCLUSIVE
from pimix.records.rounds import ROUND, numbered, rounds_of, with_previous
from pimix.records.timeline import Baselines, Spans

ONLY_TESTED = "people_included:_only_tests"


class Reduced(NamedTuple):
    """The parts of a `People`. The counts have every key, so those of partitions add up."""

    table: pd.DataFrame
    counts: dict[str, int]
    excluded: pd.DataFrame
    is_date: bool
    examinations: Examinations


@dataclass(frozen=True)
class _Histories:
    """For each person: when follow-up starts and ends, and the last clear and first ill times."""

    start: Floats
    end: Floats | None
    died: Floats | None
    clear: Floats
    diagnosis: Floats
    reasons: dict[str, Flags]
    ignored: dict[str, Any]

    @classmethod
    def of(cls, contacts: Contacts, status: NDArray[np.int8], is_date: bool) -> "_Histories":
        asked, visits = contacts.asked, contacts.timeline
        everyone, subjects = visits.of(), visits.subjects
        start = subjects.time[everyone.low]
        if asked.baseline is not None:
            start = contacts.date_of_each(asked.baseline, is_date)
        end, died = _ends(contacts, start, is_date)
        undated = Spans(everyone.high - subjects.undated(), everyone.high)
        live = Spans(everyone.low, undated.low)
        if end is not None:
            live = Spans(live.low, visits.past(live, end))
        if died is not None:
            _warn_of_the_dead(contacts, Spans(live.high, undated.low), died == 1, status)
        diagnosis = visits.times(live.first(status == DISEASED), np.inf)
        begun = live.low if asked.baseline is None else visits.reaching(live, start)
        clear = Spans(begun, visits.reaching(live, diagnosis)).last(status == DISEASE_FREE)
        reasons = {
            "no_baseline_date": ~np.isfinite(start),
            "diagnosis_with_no_date": undated.first(status == DISEASED) >= 0,
            "diagnosed_before_baseline": diagnosis < start,
            "ended_before_baseline": np.zeros(len(start), bool) if end is None else end < start,
            "no_visit_since_baseline": begun >= live.high,
        }
        ignored = {
            "no_date": undated,
            "before_baseline": Spans(live.low, begun),
            "after_diagnosis": Spans(visits.past(live, diagnosis), live.high),
            "after_end": Spans(live.high, undated.low),
        }
        return cls(start, end, died, visits.times(clear, -np.inf), diagnosis, reasons, ignored)

    def holds(self, rounds: Baselines) -> Flags:
        """Say which rounds lie within follow-up. One on the day of diagnosis does."""
        last = self.diagnosis if self.end is None else np.fmin(self.diagnosis, self.end)
        return (rounds.time >= self.start[rounds.person]) & (rounds.time <= last[rounds.person])

    def outcomes(self, baselines: Baselines, window: float, scale: float) -> dict[str, Floats]:
        """Return the status at each baseline, and the times from it."""
        left, right = self.clear[baselines.person], self.diagnosis[baselines.person]
        left -= baselines.time
        right -= baselines.time
        status, prevalent = np.where(left >= 0, 0.0, np.nan), np.flatnonzero(right <= window)
        np.maximum(left, 0.0, out=left)
        status[prevalent], left[prevalent], right[prevalent] = 1.0, 0.0, 0.0
        times = {"left": left, "right": right}
        if self.end is not None:
            times["end"] = self.end[baselines.person] - baselines.time
        found = {"prevalent": status} | {k: np.divide(x, scale, out=x) for k, x in times.items()}
        return found if self.died is None else found | {"died": self.died[baselines.person]}


def _ends(contacts: Contacts, start: Floats, is_date: bool) -> tuple[Floats | None, Floats | None]:
    """Return when each person's follow-up ended, and whether by death, if those were asked for."""
    asked = contacts.asked
    names = [name for name in (asked.end, asked.death) if name is not None]
    ends = [contacts.end_of_each(name, is_date) for name in names]
    ends += [] if asked.closed is None else [np.full(len(start), asked.closing(is_date))]
    if not ends:
        return None, None
    end = np.fmin.reduce(ends)
    unknown = [name for name in names if not contacts.tests_have(name)]
    if unknown and contacts.only_tested.any():
        if asked.tests_are_visits:
            raise DataError(
                f"{counted(int(contacts.only_tested.sum()), 'people')} with tests and no visit "
                f"can have no date in {unknown[0]!r}, and would be followed for too long. Give "
                "the tests that column too."
            )
        end = np.where(contacts.only_tested, np.fmin(start, end), end)  # nothing is known later
    if asked.death is None:
        return end, None
    if not asked.tests_are_visits:
        end = np.where(contacts.only_tested & np.isnan(end), np.nan_to_num(start), end)
    if np.isnan(end).any():
        raise DataError(
            "The living have no end of follow-up, and their last visit would count too "
            "many deaths. Give the date up to which deaths are known, as --closed "
            "2020-12-31 (closed= in Python)."
        )
    return end, (ends[asked.end is not None] == end).astype(float)


def _warn_of_the_dead(
    contacts: Contacts, later: Spans, died: Flags, status: NDArray[np.int8]
) -> None:
    """Warn of visits after death. A diagnosis among them, if the first, is a case lost."""
    if not (is_seen := died & (later.low < later.high)).any():
        return
    everyone, labels = contacts.timeline.of(), contacts.timeline.subjects.labels
    is_lost = is_seen & (everyone.first(status == DISEASED) >= later.low)
    lost = f", and with them the diagnosis of {int(is_lost.sum()):,}" * bool(is_lost.any())
    warn(
        f"Visits dated after {contacts.asked.death!r} are ignored for "
        f"{counted(int(is_seen.sum()), 'people')}{lost} "
        f"({listing(labels[is_lost if lost else is_seen], 3)}). Check the dates. Date a finding "
        "that was reported after death on or before that day.",
        DataWarning,
    )


def _examinations(
    contacts: Contacts, status: NDArray[np.int8], people: _Histories, kept: Flags
) -> Examinations:
    """Count the later visits of the people kept, up to diagnosis or the end of follow-up."""
    asked = contacts.asked
    stop = people.diagnosis if people.end is None else np.fmin(people.diagnosis, people.end)
    start = np.where(kept, people.start + asked.reach, np.inf)
    follow_up = FollowUp(contacts.timeline, status != INCONCLUSIVE, start, stop)
    roles = [asked.id, *asked.clocks]
    tables: list[Any] = [(contacts.visits, [*roles, asked.result], None)]
    if contacts.tests is not None:
        tables.append((contacts.tests, roles, None if asked.tests_are_visits else asked.reach))
    return Examinations.of(follow_up, tables, asked.is_whole)


def reduce_visits(asked: Request, frame: pd.DataFrame, tested: pd.DataFrame | None) -> Reduced:
    """Reduce visits, and any tests, that are all those of their people."""
    names, *others = asked.carried([frame] if tested is None else [frame, tested])
    visits, is_date = asked.visits(frame)
    scale, window = asked.scale(is_date), asked.reach
    known = len(frame) if len(visits.frame) == len(frame) else int(asked.has_id(frame).sum())
    counts = {"visits_read": len(frame), "visits_dropped:_no_id": len(frame) - known}
    counts["visits_dropped:_duplicate"] = known - len(visits.frame)
    tests = None
    if tested is not None:
        visits, tests = asked.tests(tested, visits, is_date)
    labels = visits.subjects.labels
    from_tests = others[0] if others else []
    contacts = Contacts.of(asked, visits, tests)
    status, settled = contacts.status()
    people = _Histories.of(contacts, status, is_date)
    reasons, rounds = dict(people.reasons), None
    if asked.screens:
        seen, taken = ([x for x in asked.screens if x in own] for own in (names, from_tests))
        rounds = rounds_of(visits, seen, tests, taken, 0.0 if asked.tests_are_visits else window)
        if taken and asked.baseline is None:  # a test may come before the first visit
            np.minimum.at(people.start, rounds.person, rounds.time)
        held = people.holds(rounds)
        reasons["no_round"] = np.bincount(rounds.person[held], minlength=len(labels)) == 0
    reason = np.full(len(labels), -1, np.int8)
    for j, flags in reversed(list(enumerate(reasons.values()))):
        reason[flags] = j
    kept = reason < 0
    counts |= {f"visits_ignored:_{k}": spans.count(kept) for k, spans in people.ignored.items()}
    counts |= settled
    people.ignored.clear()
    examinations = _examinations(contacts, status, people, kept)
    if tests is not None and tested is not None:
        counts["tests_read"] = len(tested)
        counts["tests_dropped:_no_id"] = len(tested) - len(tests.frame)
        are_visits = contacts.only_tested | asked.tests_are_visits
        counts["tests_dropped:_no_date"] = int(tests.subjects.undated()[~are_visits].sum())
    counts["people_read"] = len(labels)
    counts |= {f"people_excluded:_{k}": int((reason == j).sum()) for j, k in enumerate(reasons)}
    counts["people"] = int(kept.sum())
    if tests is not None:
        counts[ONLY_TESTED] = int((contacts.only_tested & kept).sum())
    del contacts, status

    carried = [*names, *from_tests]
    made: dict[str, Any] = {}
    if rounds is None:
        baselines, results = Baselines(np.flatnonzero(kept), people.start[kept]), {}
    else:
        chosen = np.flatnonzero(held & kept[rounds.person])
        baselines, results = rounds.take(chosen), at_baseline(visits, seen, rounds, window, None)
        results |= {} if tests is None else at_baseline(tests, taken, rounds, window, None)
        made = with_previous(rounds, results, asked.previous, chosen, scale)
        if len(chosen) < len(rounds):
            results = dict(streamed(lambda x: (x[0], x[1].take(chosen)), list(results.items())))
        counts["rounds"] = len(baselines)
    first: dict[str, Any] = {} if rounds is None else {ROUND: numbered(baselines)}
    first |= people.outcomes(baselines, window, scale)
    del people
    constant = asked.constant
    describes = partial(describes_people, visits) if constant is None else constant.__contains__
    values = at_baseline(
        visits, [x for x in names if x not in results], baselines, window, describes
    )
    if tests is not None:
        later = [x for x in from_tests if x not in results]
        values |= at_baseline(tests, later, baselines, window, None, looking_back=True)
    if clash := [name for name in [asked.id, *carried] if name in first | made]:
        raise DataError(f"The column {clash[0]!r} has the name of a new one. Rename or omit it.")
    del visits, describes
    if labels.dtype == float and (np.abs(labels) < 2**53).all() and not (labels % 1).any():
        labels = labels.astype(int)  # an empty cell made them floats
    columns = {asked.id: labels.array.take(baselines.person), **first}
    table = pd.DataFrame(columns | {x: (values | results)[x] for x in carried} | made, copy=False)
    counts |= Intervals("left", "right", "prevalent")._observe(table, []).onsets.counts(None)
    words = np.char.replace(list(reasons), "_", " ")
    excluded = pd.DataFrame({asked.id: labels[~kept], "reason": words[reason[~kept]]})
    return Reduced(table, counts, excluded, is_date, examinations)
