"""A risk table's curves on matplotlib axes, with the numbers under observation below."""

from textwrap import shorten
from typing import TYPE_CHECKING, Any

from pimix.report.axes import Axis
from pimix.report.words import category
from pimix.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CURVES = 12
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#1c2430")  # Okabe and Ito's
_LINE = 12  # points


def size(result: Any) -> tuple[float, float]:
    """Return the inches that the curves, their legend and their numbers need."""
    return 9.0, 4.6 + min(len(result._fits), MOST_CURVES) * _LINE / 72


def _short(text: str) -> str:
    return plots.plain(shorten(text, 40, placeholder="…") if " " in text[:40] else text[:40])


def draw(result: Any, ax: "Axes | None") -> "Axes":
    """Draw the largest groups."""
    is_new, ax = ax is None, plots.new_axes(ax)
    if is_new:
        ax.figure.set_size_inches(size(result))  # type: ignore[union-attr]
    words, names, keys = result._words, result._names(), result._keys()
    curves = result._curves(MOST_CURVES)
    time = Axis.linear(max((curve.end for curve in curves.values()), default=1.0))

    def below(line: int, text: str, x: float | None, **style: Any) -> None:
        """Write at a time, or else to the left of the axes."""
        place = ("axes fraction" if x is None else "data", "axes fraction")
        shift = (-28 * (x is None), -44 - _LINE * line)
        align = "right" if x is None else "center"
        ax.annotate(text, (x or 0, 0), shift, place, "offset points", ha=align, size=8, **style)

    for line, (j, curve) in enumerate(curves.items()):
        style = {"color": _COLOURS[line % len(_COLOURS)], "linestyle": "-" if line < 6 else "--"}
        style |= {"marker": "o"} if curve.is_points else {}
        label = names[j] if len(names[j]) <= 70 else f"{names[j][:69]}…"
        plots.draw(ax, curve.figures, label, curve.is_step and not curve.is_points, **style)
        below(line + 1, _short(", ".join(map(category, keys[j])) or names[j]), None)
        for tick, number in zip(time.ticks, curve.observed(time.ticks), strict=True):
            below(line + 1, number, tick)
    plots.finish(
        ax, plots.plain(words.time_axis), plots.plain(f"Cumulative risk of {words.outcome}")
    )
    ax.set(xlim=(0, time.high), xticks=time.ticks)
    if curves:
        below(0, f"{words.counted.capitalize()} under observation", None, weight="bold")
        ax.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1.02, 1))
    else:
        ax.text(0.5, 0.5, "No group has a curve to show.", ha="center", transform=ax.transAxes)
    if "title" in result.settings:
        ax.set_title(plots.plain(result.settings["title"]), wrap=True)
    return ax
