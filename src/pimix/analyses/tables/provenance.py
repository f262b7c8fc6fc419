"""What a table's rows are and where they came from, for its report to say."""

import os
from collections.abc import Mapping
from typing import Any

from pimix._errors import DataWarning, suggestion, warn
from pimix.data.screens import Screens
from pimix.data.selection import Outcome
from pimix.inference.analysis import Sample
from pimix.records.visits import People
from pimix.report.words import COUNTS, KEYS, Words
from pimix.sampling.designs import Design
from pimix.sampling.frequency import Frequency
from pimix.sampling.rounds import person_of


def nouns_of(data: Any, sample: Sample, outcome: Outcome, design: Design | None) -> tuple[str, str]:
    """Return what a row of the data is, and what the table counts."""
    if isinstance(outcome, Screens):
        return "visits", "people"
    has_rounds = "rounds" in data.counts if isinstance(data, People) else person_of(sample.frame)
    counted = "rounds" if has_rounds else "people"
    return "rows" if isinstance(design, Frequency) else counted, counted


def words_of(data: Any, by: list[str], labels: Mapping[str, str] | None, counted: str) -> Words:
    """Check the labels, and add what the data say of themselves."""
    if not isinstance(labels, Mapping | None):
        raise TypeError(f"labels must be a mapping such as {{'unit': 'years'}}, not {labels!r}.")
    about: dict[str, Any] = {}
    if isinstance(data, People):
        about = data._about
        data = data.table
    elif isinstance(data, str | os.PathLike):
        about = {"source": os.path.basename(data)}
    known = [*by, *KEYS, *COUNTS]
    columns = [*getattr(data, "columns", ()), *about.get("rounds", ())]
    for key in labels or ():
        if key not in known and key not in map(str, columns):
            message = f"The label for {key!r} is not used. {suggestion(key, known)}"
            warn(message, DataWarning)
    return Words(by, {key: str(text) for key, text in (labels or {}).items()}, about, counted)
