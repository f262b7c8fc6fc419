"""Hazard ratios that change over time, as a table and as a plot."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pimix._types import Floats
from pimix.data.varying import Varying
from pimix.models.curve import Curve
from pimix.results import plots
from pimix.results.coefficients import Inference, View

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def ratios_by_period(
    varying: Varying, curve: Curve, infer: Callable[[View], Inference]
) -> pd.DataFrame:
    """Return each varying term's hazard ratio in each period."""
    ratios = curve.log_hazard_ratios()
    assert ratios is not None
    names, periods = ratios[0], len(varying.cuts) + 1
    matrix = np.zeros((len(varying.names), periods, len(names)))
    for own, name in zip(matrix, varying.names, strict=True):
        own[:, names.index(name)] = 1.0
        own[:, [names.index(x) for x in varying.added(name)]] = varying.basis.T
    rows = matrix.reshape(-1, len(names))

    def view(other: Curve) -> tuple[Floats, Floats]:
        _, values, jacobian = other.log_hazard_ratios() or ratios
        return rows @ values, rows @ jacobian

    edges = np.concatenate([[0.0], varying.cuts, [curve.horizon]])
    keys = [(name, *edges[k : k + 2]) for name in varying.names for k in range(periods)]
    index = pd.MultiIndex.from_tuples(keys, names=["term", "start", "stop"])
    return infer(view).table(["log"] * len(rows), index).reset_index()


def draw_ratios(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw each term's ratio and its limits against time, on a log scale."""
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

    ax = plots.new_axes(ax)
    for name, rows in table.groupby("term", sort=False):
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
