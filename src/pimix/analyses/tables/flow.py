"""The flow of people from an export to the analysis, with every exclusion."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

from pimix._errors import DataError
from pimix.analyses.tables.suppression import is_small
from pimix.records.reduction import ONLY_TESTED

_REASONS = {
    "no_id": "with no id",
    "duplicate": "that repeat another",
    "no_date": "with no date",
    "no_visit": "of people with no visit",  # in the accounts of earlier releases
    "after_end": "after the end of follow-up",
    "no_baseline_date": "with no baseline date",
    "diagnosis_with_no_date": "with an undated diagnosis",
    "ended_before_baseline": "whose follow-up ended before baseline",
    "no_visit_since_baseline": "with no visit since baseline",
    "not_in_people": "who are not in the table of people",
    "not_treated": "with no date of treatment",
    "not_enrolled": "who were not enrolled at baseline",
    "no_round": "with no screening result",
    "zero_weight": "with a weight of zero",
    "zero_count": "with a count of zero",
    "outside_domain": "outside the subgroup analysed",
    "missing_outcome": "with a missing outcome",
    "no_time_at_risk": "with no time at risk",
}
_ASIDES = {
    "visits_diseased:_by_condition": "visits taken as diseased by the condition",
    "visits_disease_free:_by_condition": "visits taken as disease-free by the condition",
    ONLY_TESTED: "of them with tests and no other visit",
}
_KINDS = {
    "prevalent": "diseased at baseline",
    "exact": "diagnosed later, at a known time of onset",
    "interval_censored": "diagnosed later, with onset between two visits",
    "prevalent_or_incident": "diagnosed at a first test after baseline",
    "right_censored": "disease-free when last seen",
    "baseline_only": "disease-free at baseline, and not seen again",
    "uninformative": "with no result",
}


@dataclass(frozen=True)
class Step:
    """A line of the flow. A stage less the losses below it is the next stage; a part is an aside.

    A hidden count is None. `keys` are its names in the table's `counts`.
    """

    role: Literal["stage", "loss", "part"]
    count: int | None
    text: str
    keys: tuple[str, ...] = ()


def _reason(key: str) -> str:
    return _REASONS.get(key, key.replace("_", " "))


def _from_export(account: Mapping[str, int]) -> list[Step]:
    """Return the steps of `visits_to_intervals`, down to the rows that it made."""
    steps = []
    for key, noun in [("rows_of_people", "rows of people"), ("spells", "spells of enrolment")]:
        if count := account.get(f"{key}_dropped:_no_id"):
            steps.append(Step("part", count, f"{noun} with no id, set aside"))
    for noun in ("visits", "tests", "people"):
        if f"{noun}_read" in account:
            steps.append(Step("stage", account[f"{noun}_read"], f"{noun} in the export"))
        for key, count in account.items():
            what, _, why = key.partition(":_")
            if count and key in _ASIDES and what.startswith(noun) and noun != "people":
                steps.append(Step("part", count, _ASIDES[key]))
            elif count and why and key not in _ASIDES and what.startswith(noun):
                verb = "excluded" if noun == "people" else "set aside"
                text = f"{noun} {_reason(why)}, {verb}"
                steps.append(Step("loss" if noun == "people" else "part", count, text))
    steps.append(Step("stage", account["people"], "people with a baseline"))
    if count := account.get(ONLY_TESTED, 0):
        steps.append(Step("part", count, _ASIDES[ONLY_TESTED]))
    if "rounds" in account:
        steps.append(Step("stage", account["rounds"], "screening rounds of those people"))
    return steps


def flow_of(
    counts: Mapping[str, int], account: Mapping[str, int], rows: str, analysed: str
) -> list[Step]:
    """Return the flow. `rows` says what a row of the data is, and `analysed` what is counted."""
    read = counts["rows_read"]
    steps = _from_export(account) if account else []
    last = max((j for j, step in enumerate(steps) if step.role == "stage"), default=None)
    made = None if last is None else steps[last].count
    if made is not None and made < read:
        raise DataError(
            f"The account is of {made:,} rows, but the table has {read:,}. Give the account that "
            "was made with this table."
        )
    if last is not None and made == read:
        steps[last] = replace(steps[last], keys=("rows_read",))
    else:
        steps += [Step("loss", made - read, f"{rows} not in the table given")] if made else []
        steps.append(Step("stage", read, f"{rows} in the table", ("rows_read",)))
    for key, count in counts.items():
        if key.startswith("dropped_"):
            text = f"{rows} {_reason(key.removeprefix('dropped_'))}, excluded"
            steps.append(Step("loss", count, text, (key, "rows_dropped")))
    if rows != analysed and counts["rows_dropped"]:
        steps.append(Step("stage", counts["rows_used"], f"{rows} used"))
    if rows != analysed:
        steps[-1] = replace(steps[-1], keys=(*steps[-1].keys, "rows_used"))
    keys = ("people", *["rows_used"] * (rows == analysed))
    steps.append(Step("stage", counts["people"], f"{analysed} analysed", keys))
    return steps + [Step("part", counts[k], text, (k,)) for k, text in _KINDS.items() if counts[k]]


def suppressed(
    steps: list[Step], counts: Mapping[str, int], least: int, hides_cells: bool
) -> tuple[list[Step], dict[str, int]]:
    """Return the flow and the counts, without the small ones and any from which those follow.

    The totals by kind go as soon as the table hides a cell: a partner's hidden count can be
    estimated from its risk, and the total would then give the small one.
    """
    sizes = [step.count or 0 for step in steps]
    hidden = {j for j, size in enumerate(sizes) if is_small(size, least)}
    stages = [j for j, step in enumerate(steps) if step.role == "stage"]
    unknown = [sizes[j] for j in hidden & {stages[-1]}]  # of which only the sum may be learnt
    for top, bottom in reversed(list(pairwise(stages))):
        losses = [j for j in range(top, bottom) if steps[j].role == "loss"]
        unknown += [sizes[j] for j in losses if j in hidden]
        if not losses:  # a change of unit, which tells a count only if it changes next to nothing
            gap = abs(sizes[top] - sizes[bottom])
            unknown = [] if gap >= least else unknown + [gap] * bool(gap)
        for other in [*sorted(set(losses) - hidden, key=sizes.__getitem__), top]:
            if not unknown or (len(unknown) > 1 and sum(unknown) >= least + len(unknown) - 1):
                unknown = [sizes[top]] * (top in hidden)
                break
            hidden.add(other)
            unknown += [sizes[other]] * (other != top)
    gone = {key for j in hidden for key in steps[j].keys}
    shown = [replace(step, count=None) if j in hidden else step for j, step in enumerate(steps)]
    if hides_cells or gone & _KINDS.keys():
        shown = shown[: stages[-1] + 1]
        gone = gone | _KINDS.keys()
    return shown, {key: count for key, count in counts.items() if key not in gone}
