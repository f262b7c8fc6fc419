"""From the visits of some people to a row for each baseline, and the account of what was left."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pimix._errors import DataError
from pimix._threads import streamed
from pimix._types import Flags
from pimix.data.outcomes import Intervals
from pimix.data.subjects import starts_of
from pimix.files.meanings import with_labels_of
from pimix.records.contacts import Contacts
from pimix.records.courses import Courses
from pimix.records.covariates import at_baseline, describes_people, of_each, sources, with_people
from pimix.records.examination import Examinations, FollowUp
from pimix.records.export import Export
from pimix.records.results import INCONCLUSIVE
from pimix.records.rounds import ROUND, numbered, rounds_of, with_previous
from pimix.records.tables import Table
from pimix.records.timeline import Baselines

ONLY_TESTED = "people_included:_only_tests"


class Reduced(NamedTuple):
    """The parts of a `People`. The counts have every key, so those of partitions add up."""

    table: pd.DataFrame
    counts: dict[str, int]
    excluded: pd.DataFrame
    is_date: bool
    examinations: Examinations


def _examinations(
    contacts: Contacts, status: NDArray[np.int8], people: Courses, kept: Flags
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


def reduce_visits(tables: Sequence[Table]) -> Reduced:
    """Reduce visits, and any other tables after them, that hold all the rows of their people."""
    asked = tables[0].asked
    visits, tests, roster, enrolment, is_listed, is_date, counts = Export.of(tables)
    frames = [pd.DataFrame() if x is None else x.frame for x in (visits, tests, roster)]
    names, from_tests, from_people = asked.carried(frames)
    frames = [x[:0] for x in frames]
    scale, window, labels = asked.scale(is_date), asked.reach, visits.subjects.labels
    contacts = Contacts.of(asked, visits, tests, roster)
    status, settled = contacts.status()
    people = Courses.of(contacts, status, is_date, enrolment, is_listed)
    reasons, rounds = dict(people.reasons), None
    if asked.screens:
        seen, taken = ([x for x in asked.screens if x in own] for own in (names, from_tests))
        if not seen and not taken:
            raise DataError("rounds must name columns of the visits or of the tests.")
        rounds = rounds_of(visits, seen, tests, taken, 0.0 if asked.tests_are_visits else window)
        if taken and asked.starts_at_first_visit:  # a test may come before the first visit
            np.minimum.at(people.start, rounds.person, rounds.time)
        held = people.holds(rounds, asked.after is not None)
        reasons["no_round"] = np.bincount(rounds.person[held], minlength=len(labels)) == 0
    reason = np.full(len(labels), -1, np.int8)
    for j, flags in reversed(list(enumerate(reasons.values()))):
        reason[flags] = j
    kept = reason < 0
    before = None if contacts.is_echo is None else starts_of(~contacts.is_echo)
    counts |= {f"visits_ignored:_{k}": x.count(kept, before) for k, x in people.ignored.items()}
    counts |= settled
    people.ignored.clear()
    examinations = _examinations(contacts, status, people, kept)
    if tests is not None:
        are_visits = contacts.only_tested | asked.tests_are_visits
        counts["tests_dropped:_no_date"] = int(tests.subjects.undated()[~are_visits].sum())
    counts["people_read"] = len(labels)
    counts |= {f"people_excluded:_{k}": int((reason == j).sum()) for j, k in enumerate(reasons)}
    counts["people"] = int(kept.sum())
    if tests is not None:
        counts[ONLY_TESTED] = int((contacts.only_tested & kept).sum())
    del contacts, status, before

    carried = [*names, *from_tests, *from_people]
    made: dict[str, Any] = {}
    results: dict[str, Any] = {}
    if rounds is None:
        baselines = Baselines(np.flatnonzero(kept), people.start[kept])
    else:
        chosen = np.flatnonzero(held & kept[rounds.person])
        baselines = rounds.take(chosen)
        for source, columns in sources(visits, seen, tests, taken):
            results |= at_baseline(source, columns, rounds, window, None)
        made = with_previous(rounds, results, asked.previous, chosen, scale)
        if len(chosen) < len(rounds):
            results = dict(streamed(lambda x: (x[0], x[1].take(chosen)), list(results.items())))
        counts["rounds"] = len(baselines)
    first: dict[str, Any] = {} if rounds is None else {ROUND: numbered(baselines)}
    first |= people.outcomes(baselines, window, scale)
    del people
    constant = asked.constant
    describes = partial(describes_people, visits) if constant is None else constant.__contains__
    own, later, fixed = (
        [x for x in y if x not in results] for y in (names, from_tests, from_people)
    )
    is_treated = asked.after is not None and rounds is None
    values: dict[str, Any] = {}
    for source, columns in sources(visits, own, tests, later):
        looks_back = is_treated or source is not visits
        is_constant = None if looks_back else describes
        values |= at_baseline(source, columns, baselines, window, is_constant, looks_back)
    if roster is not None:
        values = with_people(values, of_each(roster, fixed, baselines.person))
    if clash := [name for name in [asked.id, *carried] if name in first | made]:
        raise DataError(f"The column {clash[0]!r} has the name of a new one. Rename or omit it.")
    del visits, describes, source, is_constant
    if labels.dtype == float and (np.abs(labels) < 2**53).all() and not (labels % 1).any():
        labels = labels.astype(int)  # an empty cell made them floats
    first = {asked.id: labels.array.take(baselines.person), **first}
    table = pd.DataFrame(first | {x: (values | results)[x] for x in carried} | made, copy=False)
    table = with_labels_of(table, *frames)
    counts |= Intervals("left", "right", "prevalent")._observe(table, []).onsets.counts(None)
    words = np.char.replace(list(reasons), "_", " ")
    excluded = pd.DataFrame({asked.id: labels[~kept], "reason": words[reason[~kept]]})
    return Reduced(table, counts, excluded, is_date, examinations)
