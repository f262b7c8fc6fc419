"""A risk table's figures, arranged for the template of its report."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pimix.report import methods
from pimix.report.axes import Axis
from pimix.report.html import render
from pimix.report.text import group_notes, marks
from pimix.report.words import COUNTS, HIDDEN, category, shares, shown_action

_MOST_PANELS = 24
_MOST_LABELS = 3  # columns that name a group; more are joined into one
_MOST_COLUMNS = 8  # of labels and risks together, which an upright page can hold
_LARGE = 8  # groups, above which tables can be sorted and filtered
_PALETTES = [[5], [0, 5], [0, 2, 5], [0, 1, 2, 5], [0, 1, 2, 5, 6], [0, 1, 2, 4, 5, 6]]


class TableCell(NamedTuple):
    """Text, a line below it, the number by which it sorts, and any action's colour."""

    text: str
    below: str = ""
    rank: float = np.nan
    colour: str = ""


class Column(NamedTuple):
    """A heading and a cell for each group, or None to leave the group out."""

    head: str
    cells: Sequence[TableCell | None]
    kind: str = "number"


def _runs(items: Sequence[Any], most: int) -> list[Sequence[Any]]:
    """Cut a list into the fewest runs, of about equal length."""
    size = -(-len(items) // -(-len(items) // most))
    return [items[j : j + size] for j in range(0, len(items), size)]


def _colours(result: Any) -> dict[str, str]:
    """Return each action's class, from warm for the most urgent to cool for the least."""
    actions = list(dict.fromkeys(action for _, action in methods.rules(result)))
    palette = next((x for x in _PALETTES if len(x) >= len(actions)), list(range(7)))
    return {action: f"a{palette[j % len(palette)]}" for j, action in enumerate(actions)}


def _labels(result: Any) -> list[Column]:
    words, keys = result._words, result._keys()
    if not 0 < len(words.by) <= _MOST_LABELS:
        names = [TableCell(name, rank=j) for j, name in enumerate(result._names())]
        return [Column("Group", names, kind="label")]
    columns = []
    for name, values in zip(words.by, zip(*keys, strict=True), strict=True):
        texts = [category(value) for value in values]
        ranks = result._ranks(name)
        cells = [TableCell(text, rank=rank) for text, rank in zip(texts, ranks, strict=True)]
        columns.append(Column(words.column(name), cells, kind="label"))
    return columns


def _counts(result: Any, name: str) -> Column:
    values = result._per_group()[name]
    cells = [TableCell(HIDDEN) if pd.isna(n) else TableCell(f"{n:,}", rank=n) for n in values]
    return Column(result._words.count(name), cells)


def _risk(figures: Sequence[float], is_hidden: bool, mark: str = "") -> TableCell:
    value, lower, upper = shares(*figures)
    if not value:
        return TableCell(HIDDEN if is_hidden else "no estimate")
    return TableCell(f"{value}%{mark}", lower and f"{lower} to {upper}", figures[0])


def _risks(result: Any, time: float) -> Column:
    figures, hidden = result._at(time)
    signs = [marks(fit, time) for fit in result._fits]
    cells = [_risk(*own) for own in zip(figures.tolist(), hidden, signs, strict=True)]
    return Column(f"Risk {result._words.when(time)}", cells)


def _actions(result: Any, colours: dict[str, str]) -> Column:
    """Return each group's action. An undecided one has the rank and colour of the strictest."""
    cells = []
    for row, fit in zip(result._per_group().to_dict("records"), result._fits, strict=True):
        if pd.isna(row["action"]):
            cells.append(TableCell("none" if fit.is_blank else HIDDEN))
            continue
        shown = str(row["action" if row["decided"] else "strictest"])
        text = shown_action(shown, row["decided"], shown)
        chance = "" if np.isnan(row["probability"]) else f"probability {row['probability']:.2f}"
        chance = "probability >0.99" if row["probability"] > 0.99 else chance
        colour = colours[shown] + " undecided" * (not row["decided"])
        cells.append(TableCell(text, chance * row["decided"], list(colours).index(shown), colour))
    return Column("Action", cells, kind="text")


def _forest(result: Any, time: float) -> dict[str, Any]:
    """Return the chart of every group's risk at one time."""
    figures, hidden = result._at(time)
    rules = sorted({risk for at, risk, _ in result.settings.get("thresholds", ()) if at == time})
    held = [x for x in [*figures[:, 0], *figures[:, 2], *rules] if x > 1e-6]
    lowers = [x for x in figures[:, 1] if x > min(held, default=1.0) / 10]
    cells = [_risk(*own) for own in zip(figures.tolist(), hidden, strict=True)]
    return {
        "head": f"Risk {result._words.when(time)}",
        "axis": Axis.log([*held, *lowers], is_share=True),
        "rules": rules,
        "figures": figures.tolist(),
        "texts": [f"{x.text} ({x.below})" if x.below else x.text for x in cells],
    }


def _panel(name: str, curve: Any) -> dict[str, Any]:
    step, outside = (
        (None, None) if curve.is_step or not curve.fitter.has_step_estimate else curve.check()
    )
    figures, time = curve.figures, Axis.linear(curve.end)
    heights = np.concatenate([figures["risk"], figures["upper"], step["risk"] if step else []])
    top = min(1.05 * np.nanmax(heights, initial=0.0), 1.0)
    return {
        "name": name,
        "curve": curve,
        "x": time,
        "y": Axis.linear(top, is_share=True, steps=4),
        "step": step,
        "outside": outside,
        "observed": curve.observed(time.ticks),
    }


def _contrast(kind: str, estimate: float, lower: float, upper: float, p: float) -> TableCell:
    if np.isnan(estimate):
        return TableCell("no estimate")
    if kind == "ratio":
        ends = (estimate, lower, upper)
        texts = ["∞" if x == np.inf else f"{x:,.0f}" if x >= 100 else f"{x:#.3g}" for x in ends]
    else:
        texts = shares(estimate, lower, upper)
    limits = "" if np.isnan(lower + upper) else f"{texts[1]} to {texts[2]}"
    chance = "" if np.isnan(p) else "p\xa0<\xa00.001" if p < 0.001 else f"p\xa0=\xa0{p:.3f}"
    return TableCell(texts[0], "\n".join(filter(None, [limits, chance])), min(estimate, 1e300))


def _contrasts(result: Any, reference: Any, kind: str) -> list[Column]:
    times, first = result.settings["times"], result._place(reference)
    table = result.contrasts(reference, kind)[["estimate", "lower", "upper", "p"]].to_numpy()
    columns = {}
    for j, time in enumerate(times):
        cells: list[TableCell | None] = [_contrast(kind, *row) for row in table[j :: len(times)]]
        cells.insert(first, None)
        hidden = result._at(time)[1]
        cells = [
            x and (TableCell(HIDDEN) if hidden[[k, first]].any() else x)
            for k, x in enumerate(cells)
        ]
        columns[time] = Column(f"{kind.capitalize()} {result._words.when(time)}", cells)
    return list(columns.values())


def page(result: Any, reference: Any, kind: str) -> str:
    """Return the report of a `RiskTable`, with its contrasts if there is a reference."""
    words, settings, names = result._words, result.settings, result._names()
    labels, colours, wide = _labels(result), _colours(result), result.wide()
    times, room = list(dict.fromkeys(settings["times"])), _MOST_COLUMNS - len(labels)
    actions = [_actions(result, colours)] if colours else []
    risks = _runs([_risks(result, time) for time in times], room)
    charted = {time for time, _, _ in settings.get("thresholds", ())} or {min(times), max(times)}
    contrasts = [] if reference is None else _runs(_contrasts(result, reference, kind), room)
    how = Column("Method", [TableCell(text) for text in wide["method"]], kind="text")
    notes: dict[str, list[str]] = {}
    for name, note in group_notes(result, wide):
        notes.setdefault(note, []).append(name)
    paragraph, papers = methods.methods(result)
    return render(
        "table.html",
        title=settings.get("title", words.title),
        result=result,
        words=words,
        names=names,
        opening=methods.opening(result),
        suppression=methods.suppression(settings["suppress"]) if "suppress" in settings else "",
        rules=[(rule, action, colours[action]) for rule, action in methods.rules(result)],
        undecided=methods.undecided(result),
        has_rejected=any(fit.is_rejected for fit in result._fits),
        is_large=len(names) > _LARGE,
        actions=actions[0].cells if actions else [TableCell("")] * len(names),
        risk_tables=[[*labels, _counts(result, "people"), *run, *actions] for run in risks],
        notes=notes,
        forests=_runs([_forest(result, time) for time in sorted(charted)], 2),
        contrast_tables=[[*labels, *run] for run in contrasts],
        against=None if reference is None else names[result._place(reference)],
        kind=kind,
        count_table=[*labels, *(_counts(result, name) for name in COUNTS), how],
        panels=[_panel(names[j], curve) for j, curve in result._curves(_MOST_PANELS).items()],
        paragraph=paragraph,
        papers=papers,
        reproduction=methods.reproduction(result, reference, kind),
    )
