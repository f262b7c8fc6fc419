"""Hazard ratios that change over time, as a table and as a plot."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pimix.data.varying import Varying
from pimix.models.causes.curve import events_of
from pimix.models.curve import Curve, Linearised
from pimix.results import plots
from pimix.results.coefficients import Inference, View

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def ratios_by_period(
    varying: Varying, curve: Curve, infer: Callable[[View], Inference]
) -> pd.DataFrame:
    """Return each varying term's hazard ratio in each period, and with several hazards in each."""
    ratios = curve.log_hazard_ratios()
    assert ratios is not None
    effects = [label for label in ratios.labels if label.term in varying.names]
    effects.sort(key=lambda label: varying.names.index(label.term))
    periods = len(varying.cuts) + 1
    matrix = np.zeros((len(effects), periods, len(ratios.labels)))
    for sums, label in zip(matrix, effects, strict=True):
        added = [label._replace(term=term) for term in varying.added(label.term)]
        sums[:, ratios.labels.index(label)] = 1.0
        sums[:, [ratios.labels.index(x) for x in added]] = varying.basis.T
    rows = matrix.reshape(-1, len(ratios.labels))

    def view(other: Curve) -> Linearised:
        _, values, jacobian = other.log_hazard_ratios() or ratios
        return rows @ values, rows @ jacobian

    edges = np.concatenate([[0.0], varying.cuts, [curve.horizon]])
    keys = [(*label[:2], *edges[k : k + 2]) for label in effects for k in range(periods)]
    index = pd.MultiIndex.from_tuples(keys, names=["part", "term", "start", "stop"])
    table = infer(view).table(["log"] * len(rows), index).reset_index()
    return table if events_of(curve) else table.drop(columns="part")


def draw_ratios(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw each term's ratio and its limits against time, on a log scale."""
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

    ax = plots.new_axes(ax)
    names = table["term"] if "part" not in table else table["part"] + ": " + table["term"]
    for name, rows in table.groupby(names, sort=False):
        values = {k: np.append(rows[k], rows[k].iloc[-1]) for k in ("estimate", "lower", "upper")}
        time = np.append(rows["start"], rows["stop"].iloc[-1])
        plots.draw(ax, values | {"time": time, "risk": values["estimate"]}, str(name), step=True)
    ax.axhline(1, color="0.4", linewidth=1, linestyle="--")
    plots.finish(ax, y="Hazard ratio").set_yscale("log")
    ax.autoscale(axis="y")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    return ax
