"""A validation as text, a plot, a workbook or a page."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pimix._files import replacing
from pimix.files.writing import write_tables
from pimix.report.axes import Axis
from pimix.report.html import render
from pimix.report.methods import detection, kind_of_risk
from pimix.report.words import category, series, setting, shares
from pimix.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEASURES = {
    "observed": "Observed risk",
    "expected": "Expected risk",
    "observed_over_expected": "Observed over expected",
    "auc": "AUC",
    "brier": "Brier score",
}
_DIGITS = {"observed": None, "expected": None, "observed_over_expected": 2, "auc": 3, "brier": 4}
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9")
_METHOD = (
    "Observed risk comes from a prevalence-incidence model of this cohort, which allows for "
    "disease that was undiagnosed at baseline and for onset between visits. Each group, or band of "
    "prediction, has its own curve as far as its cases allow, which gives each person a chance q "
    "of having been a case. The AUC counts a person as a case by q and as a control by 1 - q, and "
    "the Brier score is the squared error expected under q. Confidence limits allow for those "
    "curves and for the design, and take the predictions as fixed. A fault that this cohort's "
    "records share with those behind the predictions cannot show."
)


def _axis(calibration: pd.DataFrame) -> Axis:
    values = calibration[["expected", "observed", "upper"]].to_numpy().ravel()
    return Axis.log(values, is_share=True)


def draw(result: Any, ax: "Axes | None") -> "Axes":
    """Draw observed against expected risk on log scales. A risk below the axis is an open mark."""
    from matplotlib.ticker import NullLocator

    ax, axis, parts = plots.new_axes(ax), _axis(result.calibration), result._parts()
    ends, labels = (axis.low, axis.high), [axis.text(tick) for tick in axis.ticks]
    ax.plot(ends, ends, color="0.4", linestyle="--", linewidth=1)
    for (time, _, rows), colour in zip(parts, cycle(_COLOURS), strict=False):
        x, y, low, high = (
            np.clip(rows[name].to_numpy(float), axis.low, axis.high)
            for name in ("expected", "observed", "lower", "upper")
        )
        ax.vlines(x, low, high, color="0.15")
        fill = np.where(y > axis.low, colour, "white")
        ax.scatter(x, y, c=fill, edgecolors="0.15", zorder=3, clip_on=False)
        if len(parts) > 1:
            ax.plot([], [], "o", color=colour, label=result._words.when(time))
    ax.set(xscale="log", yscale="log", xlim=ends, ylim=ends, ylabel="Observed risk")
    ax.set_xlabel("Expected risk" + f" {result._words.when(parts[0][0])}" * (len(parts) == 1))
    if len(parts) > 1:
        ax.legend(frameon=False)
    for side in (ax.xaxis, ax.yaxis):
        side.set_ticks(axis.ticks, labels)
        side.set_minor_locator(NullLocator())
    return ax


def measures(result: Any) -> pd.DataFrame:
    """Return the measures with their names, and any times, as columns."""
    table: pd.DataFrame = result.table
    return table.reset_index(names="measure" if table.index.nlevels == 1 else None)


def _names(result: Any, calibration: pd.DataFrame) -> list[str]:
    """Name each group or band."""
    keys = calibration.iloc[:, : list(calibration.columns).index("expected") - 2]
    if not result.settings.get("by"):
        return [f"{100 * a:.3g}% to {100 * b:.3g}%" for a, b in keys.to_numpy()]
    words = replace(result._words, by=result.settings["by"])
    return [words.name(values) for values in keys.itertuples(index=False, name=None)]


def _with_limits(figures: Sequence[float], digits: int | None) -> str:
    """Write an estimate and its limits to some decimals, or else as percentages."""
    if not np.isfinite(figures[0]):
        return "none"
    texts = shares(*figures) if digits is None else [f"{x:.{digits}f}" for x in figures]
    return texts[0] + f" ({texts[1]} to {texts[2]})" * bool(figures[1] <= figures[2])


def printed(result: Any) -> str:
    """Return the measures and the calibration at each time, with any notes below."""
    words, by, lines, notes = result._words, result.settings.get("by"), [], []
    for time, table, rows in result._parts():
        level = f"{100 * result.settings['level']:g}% confidence limits"
        start = result.settings.get("start")
        since = "" if start is None else f" from {words.span(start)}"
        lines.append(f"Risk{since} {words.when(time)}, with {level}")
        for name, figures in zip(table.index, table.to_numpy()[:, [0, 2, 3]], strict=True):
            title = _MEASURES[name] + ", %" * (_DIGITS[name] is None)
            lines.append(f"  {title:<24}{_with_limits(figures, _DIGITS[name])}")
        names = _names(result, rows)
        if by:
            labels = rows.iloc[:, : len(by)].astype(object).map(category)
            labels.columns = pd.Index(map(words.column, by))
        else:
            labels = pd.DataFrame({"predicted": names}, rows.index)
        observed = rows[["observed", "lower", "upper"]].to_numpy()
        ratios = rows[["observed_over_expected", "ratio_lower", "ratio_upper"]].to_numpy()
        counts = rows.iloc[:, labels.shape[1] + (not by) :].iloc[:, :2]
        figures = {
            "expected, %": [shares(x, x, x)[0] for x in rows["expected"]],
            "observed, %": [_with_limits(x, None) for x in observed],
            "observed over expected": [_with_limits(x, 2) for x in ratios],
        }
        shown = pd.concat([labels, counts, pd.DataFrame(figures, rows.index)], axis="columns")
        lines += ["", shown.to_string(index=False), ""]
        notes += [f"{name}. {x}" for name, x in zip(names, rows["note"], strict=True) if x]
    return "\n".join([*lines, *dict.fromkeys(notes)]).rstrip()


def _page(result: Any) -> str:
    parts = [
        {
            "when": result._words.when(time),
            "measures": [(words, name, table.loc[name]) for name, words in _MEASURES.items()],
            "rows": list(zip(_names(result, rows), rows.to_dict("records"), strict=True)),
            "axis": _axis(rows),
        }
        for time, table, rows in result._parts()
    ]
    return render(
        "validation.html",
        title="Validation of predicted risks",
        result=result,
        words=result._words,
        whens=series([part["when"] for part in parts]),
        kind=f"{detection(result)} {kind_of_risk(result)}",
        parts=parts,
        method=_METHOD,
    )


def save(result: Any, path: Path) -> None:
    """Write a `Validation` in the form that the path's suffix names."""
    if path.suffix.lower() in (".html", ".htm"):
        with replacing(path) as temporary:
            temporary.write_text(_page(result), encoding="utf-8")
        return
    about = [("method", _METHOD), *result.settings.items(), *result.counts.items()]
    about += [("warning", text) for text in result.warnings]
    tables = {
        "measures": measures(result),
        "calibration": result.calibration,
        "methods": pd.DataFrame([(k, setting(v)) for k, v in about], columns=["name", "value"]),
    }
    risks = dict.fromkeys(["from", "to", "expected", "observed", "lower", "upper"], "0.000%")
    ratios = dict.fromkeys(["observed_over_expected", "ratio_lower", "ratio_upper"], "0.00")
    formats = {"measures": dict.fromkeys(result.table, "0.00000"), "calibration": risks | ratios}
    labels = list(result.calibration).index("expected") - 2
    write_tables(tables, path, formats, {"calibration": labels})
