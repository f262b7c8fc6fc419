"""What a report calls the outcome, the people, the groups and the times."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

KEYS = ("outcome", "unit", "population", "source")
COUNTS = ("people", "informative", "prevalent", "incident", "undetermined")
HIDDEN = "hidden"
COMPETING = "competing_"  # begins the names of a saved table's columns that say what competes
START = "start"  # a saved table's column of the time from which its risks run
CAUTION = "caution"  # a saved table's column that says why its risks may be wrong
REJECTED_MARK = "†"
_UNITS = ("hours", "days", "weeks", "months", "years")


def series(items: Sequence[str], joint: str = "and") -> str:
    """Join words as a sentence does."""
    return f" {joint} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def shares(risk: float, lower: float, upper: float) -> list[str]:
    """Write a risk and its limits as percentages, to the digits that suit its size."""
    size = abs(risk) or 10 * max(abs(lower), abs(upper))
    digits = 3 if 0 < size < 0.001 else 2 if 0 < size < 0.1 else 1
    return ["" if np.isnan(x) else f"{100 * x:.{digits}f}" for x in (risk, lower, upper)]


def setting(value: Any) -> str:
    """Write an option's value, with no digits that only rounding put there."""
    return re.sub(r"\d\.\d{15,}(e-\d+)?", lambda x: f"{float(x[0]):.12g}", str(value))


def shown_action(action: Any, decided: bool, strictest: Any) -> str:
    """Write an action. One that is not decided gives way to the strictest not ruled out."""
    return str(action) if decided else f"undecided, up to {strictest}"


def category(value: Any) -> str:
    """Write a group's value."""
    if pd.isna(value):
        return "(missing)"
    return f"{value:.12g}" if isinstance(value, float) else str(value).strip() or "(blank)"


@dataclass(frozen=True)
class Words:
    """The user's labels, and what is known of where the rows came from.

    `about` is that of a `People`. `counted` is "people" or "rounds". `commands` are empty unless
    the table was made on the command line.
    """

    by: Sequence[str]
    labels: Mapping[str, str] = field(default_factory=dict)
    about: Mapping[str, Any] = field(default_factory=dict)
    counted: str = "people"
    commands: Sequence[str] = ()

    def given(self, key: str) -> str | None:
        """Return the words for one of `KEYS`. A column of that name keeps the label for itself."""
        return (None if key in self.by else self.labels.get(key)) or self.about.get(key)

    def column(self, name: str) -> str:
        """Return the heading of a group's column."""
        return self.labels.get(name, str(name))

    def count(self, name: str) -> str:
        """Return the heading of a column of counts."""
        usual = {"people": self.counted.capitalize(), "informative": "With a result"}
        label = None if name in self.by else self.labels.get(name)
        return label or usual.get(name, name.capitalize())

    @property
    def outcome(self) -> str:
        """What the risk is of."""
        return self.given("outcome") or series(self.about.get("diseased", ()), "or") or "disease"

    @property
    def groups(self) -> str:
        """What the groups are by."""
        return series([self.column(name) for name in self.by])

    @property
    def title(self) -> str:
        """The title of a report that was given none."""
        return f"Risk of {self.outcome}" + f" by {self.groups}" * bool(self.by)

    @property
    def time_axis(self) -> str:
        """The title of an axis of time."""
        return "Time since baseline" + (f", {unit}" if (unit := self.given("unit")) else "")

    def span(self, time: float) -> str:
        """Write a time, such as "5 years"."""
        if time == 0:
            return "baseline"
        if (unit := self.given("unit")) is None:
            return f"time {time:g}"
        return f"{time:g} {unit[:-1] if time == 1 and unit in _UNITS else unit}"

    def when(self, time: float) -> str:
        """Write when a risk is, such as "by 5 years"."""
        return f"{'by' if time else 'at'} {self.span(time)}"

    def name(self, values: Sequence[Any]) -> str:
        """Name a group by its values."""
        pairs = zip(self.by, values, strict=True)
        return ", ".join(f"{self.column(k)} {category(v)}" for k, v in pairs) or "everyone"
