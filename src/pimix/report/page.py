"""A risk table as one HTML file that needs nothing else."""

import base64
import io
import re
from html import escape
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from pimix.results import plots

_MOST_PANELS = 24
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 1180px; margin: 2em auto;
  padding: 0 1.5em; }
h2 { margin-top: 1.8em; border-bottom: 1px solid #d5dae1; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: .35em .6em; text-align: left; border-bottom: 1px solid #e3e7ec; }
.risks td { vertical-align: top; white-space: pre-line; }
th { background: #f1f4f8; }
img { max-width: 100%; }
.warning { background: #fff6e0; padding: .5em .8em; border-left: 4px solid #e0a100; }
"""


def _table(table: pd.DataFrame, header: bool = True, kind: str = "plain") -> str:
    counts: Any = {
        name: "{:,}".format for name in table if table[name].dtype.kind == "i" and name in _COUNTS
    }
    html = table.to_html(
        index=False, header=header, border=0, formatters=counts, na_rep="(missing)"
    )
    if kind == "risks":  # limits go on a line below their risk
        html = re.sub(r" \(([\d.]+) to ([\d.]+)\)(\*?)", r"\3<br><small>\1&ndash;\2</small>", html)
    return f'<div class="scroll {kind}">{html}</div>'


_COUNTS = ("people", "informative", "prevalent", "incident", "undetermined", "count")


def _image(figure: Any, description: str) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'


def _check_of_fit(result: Any) -> list[str]:
    from matplotlib.figure import Figure

    names = result._names()
    chosen = [j for j in result._largest(_MOST_PANELS) if not result._is_step(j)]
    if not (chosen := [j for j in chosen if result._fits[j].horizon > 0]):
        return ["<p>A step estimate assumes no shape, so there is none to check.</p>"]
    rows = -(-len(chosen) // 3)
    figure, shares = Figure(figsize=(10, 2.6 * rows), layout="constrained"), []
    for place, j in enumerate(chosen, 1):
        ax, curve = figure.add_subplot(rows, 3, place), result._curve(j)
        (step, settled), times = result._step(j, curve["time"])
        plots.draw(ax, curve, "", step=False)
        plots.draw(
            ax, {"time": curve["time"], "risk": step}, "", step=True, color="0.15", linewidth=1
        )
        plots.finish(ax).set_title(plots.plain(names[j]), fontsize=10)
        lower, upper = (np.interp(times, curve["time"], curve[x]) for x in ("lower", "upper"))
        outside = (settled < lower) | (settled > upper)
        shares.append(f"{np.average(outside[:-1], weights=np.diff(curve['time'])):.0%}")
    return [
        "<p>The model's curve and band (blue) over the nonparametric estimate (black), for the "
        f"largest {len(chosen)} groups fitted. Brief exits from the band are usual; a long run on "
        "one side means that the model fits poorly. The step lags between visits, so the table "
        "compares the two at the visits.</p>",
        _image(figure, "Each group's model over its nonparametric estimate"),
        _table(
            pd.DataFrame({"group": [names[j] for j in chosen], "time outside the band": shares})
        ),
    ]


def page(result: Any) -> str:
    """Return the report of a `RiskTable`."""
    from matplotlib.figure import Figure

    axes = result.plot(Figure(figsize=(9, 4.8), layout="constrained").subplots())
    (wide, notes), settings = result._shown(), result.settings
    methods = [
        f"<li><b>{name}.</b> {escape(words)}</li>" for name, words in result._methods().items()
    ]
    counts = [(name.replace("_", " "), n) for name, n in result.counts.items() if n]
    rules = [
        f"<li>risk at {time:g} of {100 * risk:g}% or more: {escape(str(action))}</li>"
        for time, risk, action in settings.get("thresholds", ())
    ]
    actions = (
        f"<p>The first rule that a group meets gives its action. The probability is that the true "
        f"risks give the same one.</p><ol>{''.join(rules)}<li>otherwise: "
        f"{escape(str(settings.get('otherwise')))}</li></ol>"
    )
    used = {name: str(value) for name, value in settings.items()} | {"pimix": version("pimix")}
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>Risk table</title><style>{_STYLE}</style></head><body><h1>Risk table</h1>",
        *(f'<p class="warning">{escape(warning)}</p>' for warning in result.warnings),
        f"<h2>Risk by group</h2><p>Cumulative risk with {100 * settings['level']:g}% limits. "
        "Undetermined cases were found at a first test after baseline, and may be prevalent or "
        "incident. Counts are not weighted by the sampling design. A star marks a risk that rests "
        "on the model more than on the data: see the group's note.</p>",
        _table(wide, kind="risks"),
        *(f"<p><b>{escape(name)}.</b> {escape(note)}</p>" for name, note in notes),
        f"<p>How each risk was estimated:</p><ul>{''.join(methods)}</ul>",
        actions if rules else "",
        "<h2>Curves</h2>",
        _image(axes.figure, "Cumulative risk of the largest groups"),
        "<h2>Check of fit</h2>",
        *_check_of_fit(result),
        "<h2>Data</h2>",
        _table(pd.DataFrame(counts, columns=["what", "count"]), header=False),
        "<h2>Settings</h2>",
        _table(pd.DataFrame(used.items()), header=False),
        "</body></html>",
    ]
    return "\n".join(parts)
