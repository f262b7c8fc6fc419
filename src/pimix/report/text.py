"""A risk table with a row per group, as it is printed."""

import html
import re
from typing import Any

import numpy as np
import pandas as pd

from pimix.report import methods
from pimix.report.words import COUNTS, HIDDEN, REJECTED_MARK, category, shares, shown_action


def _percent(risk: float, lower: float, upper: float) -> str:
    """Write a risk and its limits as percentages."""
    value, low, high = shares(risk, lower, upper)
    return f"{value} ({low} to {high})" if value and low else value


def wide(result: Any) -> pd.DataFrame:
    """Return `RiskTable.wide`."""
    groups, times = result._per_group(), result.settings["times"]
    table: pd.DataFrame = groups.iloc[:, : groups.columns.get_loc("time")].copy()
    for name in COUNTS:
        if table[name].hasnans:
            table[name] = table[name].astype(object).where(table[name].notna(), HIDDEN)
    for time in times:
        table[f"risk at {time:g}, %"] = [
            HIDDEN if hidden else _percent(*row)
            for row, hidden in zip(*result._at(time), strict=True)
        ]
    if "thresholds" in result.settings:
        absent = ["" if fit.is_blank else HIDDEN for fit in result._fits]
        table["action"] = groups["action"].where(groups["action"].notna(), absent)
        chances = zip(groups["probability"], absent, strict=True)
        table["probability"] = [other if np.isnan(p) else f"{p:.2f}" for p, other in chances]
        table["decided"] = groups["decided"]
        table["strictest"] = groups["strictest"].where(groups["action"].notna(), absent)
    for name, joint in [("method", ", "), ("note", " ")]:
        texts = result.table[name].to_numpy().reshape(len(groups), -1)
        parts = [[x for text in row for x in re.split(r"(?<=\.) ", text)] for row in texts]
        table[name] = [joint.join(filter(None, dict.fromkeys(row))) for row in parts]
    return table if table["note"].any() else table.drop(columns="note")


def group_notes(result: Any, table: pd.DataFrame) -> list[tuple[str, str]]:
    """Return the name and the note of each group that has one in the wide table."""
    pairs = zip(result._names(), table.get("note", ()), strict=False)
    return [pair for pair in pairs if pair[1]]


def marks(fit: Any, time: float) -> str:
    """Return the signs that send a reader from a risk to its group's note."""
    return "*" * bool(fit.caveats(time)) + REJECTED_MARK * bool(fit.is_rejected)


def for_reading(result: Any) -> pd.DataFrame:
    """Return the wide table with its risks marked, and each undecided action shown as such."""
    table = wide(result)
    for time in dict.fromkeys(result.settings["times"]):
        pairs = zip(result._fits, result._at(time)[1], strict=True)
        table[f"risk at {time:g}, %"] += ["" if gone else marks(fit, time) for fit, gone in pairs]
    if "thresholds" not in result.settings:
        return table
    has_action = result._per_group()["action"].notna()
    rows = zip(table["action"], table["decided"] | ~has_action, table["strictest"], strict=True)
    table["action"] = [shown_action(*row) for row in rows]
    table["probability"] = table["probability"].mask(has_action & ~table["decided"], "")
    return table.drop(columns=["decided", "strictest"])


def _footnotes(result: Any) -> list[str]:
    said = ["Counts are of screening rounds, not of people."] * (result._words.counted == "rounds")
    said += methods.undecided(result)
    said += [methods.kind_of_risk(result)] * (
        "start" in result.settings or not result._fitter.has_step_estimate
    )
    least = result.settings.get("suppress")
    return [*said, methods.suppression(least)] if least else said


def printed(result: Any) -> str:
    """Return the wide table as it is read, with its notes below."""
    table = for_reading(result)
    lines = [result.settings["title"]] if "title" in result.settings else []
    shown, words = table.drop(columns="note", errors="ignore"), result._words
    for j in range(len(words.by)):
        shown.isetitem(j, shown.iloc[:, j].astype(object).map(category).to_numpy())
    headings = [*map(words.column, words.by), *shown.columns[len(words.by) :]]
    lines.append(shown.set_axis(headings, axis="columns").to_string(index=False))
    lines += [f"{name}. {note}" for name, note in group_notes(result, table)]
    return "\n".join([*lines, *_footnotes(result)])


def in_notebook(result: Any) -> str:
    """Return the wide table as HTML."""
    notes = "".join(f"<p>{html.escape(x)}</p>" for x in _footnotes(result))
    return for_reading(result).to_html(index=False) + notes
