"""Each person's course: baseline, the last clear and the first ill visit, and the end."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pimix._errors import DataError, DataWarning, counted, listing, warn
from pimix._types import Flags, Floats
from pimix.records.contacts import Contacts
from pimix.records.enrolment import Enrolment
from pimix.records.results import DISEASE_FREE, DISEASED
from pimix.records.timeline import Baselines, Spans


@dataclass(frozen=True)
class Courses:
    """For each person: when follow-up starts and ends, and the last clear and first ill times."""

    start: Floats
    end: Floats | None
    died: Floats | None
    clear: Floats
    diagnosis: Floats
    reasons: dict[str, Flags]
    ignored: dict[str, Any]

    @classmethod
    def of(
        cls,
        contacts: Contacts,
        status: NDArray[np.int8],
        is_date: bool,
        enrolment: Enrolment | None,
        is_listed: Flags | None,
    ) -> Self:
        """Follow everyone, given what each contact says."""
        asked, visits = contacts.asked, contacts.timeline
        everyone, subjects = visits.of(), visits.subjects
        start, until, reasons = _starts(contacts, is_date, enrolment)
        reasons = reasons if is_listed is None else {"not_in_people": ~is_listed} | reasons
        matter = ~np.logical_or.reduce(list(reasons.values()))
        end, died = _ends(contacts, start, is_date, until, matter)
        undated = Spans(everyone.high - subjects.undated(), everyone.high)
        live = Spans(everyone.low, undated.low)
        if end is not None:
            live = Spans(live.low, visits.past(live, end))
        if died is not None:
            _warn_of_the_dead(contacts, Spans(live.high, undated.low), died == 1, status)
        begun = live.low
        if not asked.starts_at_first_visit:
            begun = (
                visits.reaching(live, start) if asked.after is None else visits.past(live, start)
            )
        if asked.after is not None:  # what was treated is no recurrence
            live = Spans(begun, live.high)
        diagnosis = visits.times(live.first(status == DISEASED), np.inf)
        clear = Spans(begun, visits.reaching(live, diagnosis)).last(status == DISEASE_FREE)
        reasons |= {
            "diagnosis_with_no_date": undated.first(status == DISEASED) >= 0,
            "diagnosed_before_baseline": diagnosis < start,
            "ended_before_baseline": np.zeros(len(start), bool) if end is None else end < start,
            "no_visit_since_baseline": begun >= live.high,
        }
        ignored = {
            "no_date": undated,
            "before_baseline": Spans(everyone.low, begun),
            "after_diagnosis": Spans(visits.past(live, diagnosis), live.high),
            "after_end": Spans(live.high, undated.low),
        }
        return cls(start, end, died, visits.times(clear, -np.inf), diagnosis, reasons, ignored)

    def holds(self, rounds: Baselines, is_treated: bool) -> Flags:
        """Say which rounds lie within follow-up. One on the day of diagnosis does."""
        last = self.diagnosis if self.end is None else np.fmin(self.diagnosis, self.end)
        has_begun = (np.greater if is_treated else np.greater_equal)(
            rounds.time, self.start[rounds.person]
        )
        return np.asarray(has_begun & (rounds.time <= last[rounds.person]))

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


def _starts(
    contacts: Contacts, is_date: bool, enrolment: Enrolment | None
) -> tuple[Floats, Floats | None, dict[str, Flags]]:
    """Return each person's baseline, when any enrolment then stops, and why some have none."""
    asked, visits = contacts.asked, contacts.timeline
    own = visits.of()
    start = visits.times(np.where(own.low < own.high, own.low, -1), np.inf)
    if asked.is_baseline_fixed:
        start = np.full(len(start), asked.moment("baseline", is_date))
    elif (name := asked.after or asked.baseline) is not None:
        start = contacts.date_of_each(name, is_date)
    reasons = {"no_baseline_date" if asked.after is None else "not_treated": ~np.isfinite(start)}
    if enrolment is None:
        return start, None, reasons
    if asked.after is None and asked.baseline is None:
        start = enrolment.first_contact(visits)
    until = enrolment.until(start)
    return (
        start,
        np.where(until < np.inf, until, np.nan),
        reasons | {"not_enrolled": np.isnan(until)},
    )


def _ends(
    contacts: Contacts, start: Floats, is_date: bool, until: Floats | None, matter: Flags
) -> tuple[Floats | None, Floats | None]:
    """Return when each person's follow-up ended, and whether by death, if those were asked for.

    Any enrolment goes on `until` some time. Only those who `matter` need an end.
    """
    asked = contacts.asked
    ends = [contacts.end_of_each(name, is_date) for name in asked.ends]
    ends += [] if until is None else [until]
    ends += [] if asked.closed is None else [np.full(len(start), asked.moment("closed", is_date))]
    if not ends:
        return None, None
    end = np.fmin.reduce(ends)
    unknown = [x for x in asked.ends if all(y is contacts.visits for y in contacts.homes(x))]
    if unknown and contacts.only_tested.any():
        if asked.tests_are_visits:
            raise DataError(
                f"{counted(int(contacts.only_tested.sum()), 'people')} with tests and no visit "
                f"can have no date in {unknown[0]!r}, and would be followed for too long. Give "
                "the tests, or a table of people, that column too."
            )
        end = np.where(contacts.only_tested, np.fmin(start, end), end)  # nothing is known later
    if asked.death is None:
        return end, None
    if not asked.tests_are_visits:
        end = np.where(contacts.only_tested & np.isnan(end), np.nan_to_num(start), end)
    if np.isnan(end[matter]).any():
        raise DataError(
            "The living have no end of follow-up, and their last visit would count too "
            "many deaths. Give the date up to which deaths are known, as --closed "
            "2020-12-31 (closed= in Python)."
        )
    return end, (ends[len(asked.ends) - 1] == end).astype(float)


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
