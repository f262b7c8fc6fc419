"""The report of a hidden-state fit, with a diagram of its states and their rates."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pimix._types import Floats
from pimix.report.html import render
from pimix.results.questions.states import Amounts
from pimix.results.states import StatesFit

_WIDTH = 760
_BOX_HEIGHT = 36
_LETTER = 8.0  # the width of one, roughly
_LONGEST_NAME = 20


class Box(NamedTuple):
    """A state in the diagram, by its centre."""

    name: str
    text: str
    x: float
    y: float
    width: float
    is_exact: bool

    def holds(self, points: Floats) -> Any:
        """Say which points lie in it, or at its edge."""
        offsets = np.abs(points - [self.x, self.y])
        return (offsets < [self.width / 2 + 3, _BOX_HEIGHT / 2 + 3]).all(axis=1)


class Arrow(NamedTuple):
    """A move in the diagram, with the place of its rate."""

    points: str
    x: float
    y: float
    rate: float


def _boxes(names: tuple[str, ...], exact: tuple[int, ...]) -> tuple[list[Box], int]:
    """Set the states on an ellipse, where no straight arrow meets a third, from the upper left."""
    height = {2: 120, 3: 300}.get(len(names), 260 + 36 * len(names))
    order = sorted(range(len(names)), key=lambda state: state in exact)
    first = np.pi if len(names) == 2 else np.pi / 2 + np.pi / len(names)
    boxes = []
    for state, name in enumerate(names):
        angle = first - 2 * np.pi * order.index(state) / len(names)
        text = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
        x = _WIDTH / 2 + (_WIDTH / 2 - 100) * np.cos(angle)
        y = height / 2 - (height / 2 - 30) * np.sin(angle)
        boxes.append(Box(name, text, round(x), round(y), 20 + _LETTER * len(text), state in exact))
    return boxes, height


def _arrow(source: Box, target: Box, is_bowed: bool, rate: float) -> Arrow:
    """Draw from edge to edge. Two moves between the same states bow apart."""
    start, end = np.array([source[2:4], target[2:4]])
    along = np.linspace(0, 1, 201)[:, None]
    aside = (end - start)[::-1] * [1, -1] / np.hypot(*(end - start))
    points = start + along * (end - start) + is_bowed * 80 * along * (1 - along) * aside
    points = points[~source.holds(points) & ~target.holds(points)]
    points = points if len(points) > 1 else np.array([start, end])
    x, y = points[int(0.4 * len(points))]
    corners = [*points[:-1:10], points[-1]]
    return Arrow(" ".join(f"{a:.1f},{b:.1f}" for a, b in corners), round(x), round(y), rate)


def typical_rates(fit: StatesFit, level: float) -> pd.DataFrame:
    """Return each move's rate at the mean of every term."""
    moves = fit._curve.scheme.move_names
    at_means = fit._curve.at_means()[: len(moves)]
    answers = fit._limits(Amounts(lambda theta: np.exp(at_means @ theta)), level)
    return pd.DataFrame({"move": moves, **answers.columns("rate")})


def states_page(
    fit: StatesFit,
    tables: dict[str, pd.DataFrame],
    verdict: str,
    level: float,
    title: str,
    command: str,
) -> str:
    """Return the report, which shows some tables under their titles."""
    scheme = fit._curve.scheme
    boxes, height = _boxes(scheme.states, scheme.exact)
    rates = typical_rates(fit, level)
    arrows = [
        _arrow(boxes[a], boxes[b], (b, a) in scheme.moves, rate)
        for (a, b), rate in zip(scheme.moves, rates["rate"], strict=True)
    ]
    return render(
        "states.html",
        title=title,
        fit=fit,
        lines=fit._describe(),
        boxes=boxes,
        arrows=arrows,
        size=(_WIDTH, height),
        box_height=_BOX_HEIGHT,
        has_terms=any(x.terms.columns for x in fit._curve.regressions if x.kind == "rate"),
        tables={"Rates": rates} | tables,
        verdict=verdict,
        level=level,
        command=command,
    )
