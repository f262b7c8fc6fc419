"""The check of a hidden-state fit: what was seen at each row against what earlier rows foretold.

Each result has a chance given the person's earlier rows, and the tests listed before it in the same
row. Observed less expected counts are then a martingale, whatever decided who was seen or tested.
The expected number of entries to exact states is minus the log of the chance of none.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pimix._threads import Workers
from pimix._types import Data, Flags, Floats, Indices
from pimix.inference.analysis import Sample
from pimix.models.states.curve import StatesCurve, choices_of
from pimix.models.states.likelihood import StatesLikelihood
from pimix.models.states.panel import Panel
from pimix.models.states.paths import ANY_STATE, ENTERS, GIVEN
from pimix.results import plots
from pimix.results.questions.states import predictors, result_chances
from pimix.results.states import StatesFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAR = 3.0
"""A cell stands out if observed and expected are so many standard errors apart."""

_FEWEST = 20.0  # expected in a cell, for it to enter the test
_BANDS = 4
_CHUNK = 200_000  # rows


class Foretold(NamedTuple):
    """One column's rows, with what each showed and was expected to: a column for each result."""

    name: str
    results: list[str]
    rows: Indices
    observed: Flags
    expected: Floats


def _emissions(curve: StatesCurve, panel: Panel, test: int, rows: Indices) -> Floats:
    """Return the chance of each of a test's results, by row, state and result."""
    scheme = curve.scheme
    chances = result_chances(curve, predictors(curve, panel, curve.theta, rows))
    table = np.zeros((len(rows), len(scheme.states), len(scheme.assays[test].results)))
    for choice in choices_of(scheme):
        for result, slot in zip(choice.reading.results, choice.slots, strict=True):
            if choice.test == test:
                table[:, choice.reading.states if test else [result], result] = chances[:, [slot]]
    return table


def _foretold(fit: StatesFit, panel: Panel, ahead: Floats) -> Iterator[Foretold]:
    curve = fit._curve
    scheme = curve.scheme
    paths = panel.paths
    states = np.arange(len(scheme.states))
    first = paths.starts[:-1]
    is_later = paths.mark & GIVEN == 0
    is_later[first] = False
    is_entry = paths.mark & ENTERS > 0
    spared = ahead.sum(axis=1)
    belief = ahead.copy()
    belief[first] = paths.mark[first, None] >> states & 1
    if scheme.opening:
        belief[first] = _emissions(curve, panel, 0, first).sum(axis=2)
    for test, assay in enumerate(scheme.tests, 1):
        rows = np.flatnonzero((paths.result[test] > 0) & ~is_entry)
        expected = np.empty((len(rows), len(assay.results)))
        for part in np.array_split(np.arange(len(rows)), 1 + len(rows) // _CHUNK):
            own = rows[part]
            emissions = _emissions(curve, panel, test, own)
            expected[part] = np.einsum("ns,nsr->nr", belief[own], emissions)
            belief[own] *= emissions[np.arange(len(own)), :, paths.result[test, own] - 1]
        observed = paths.result[test, rows, None] == 1 + np.arange(len(assay.results))
        expected /= expected.sum(axis=1, keepdims=True)
        yield Foretold(assay.name, list(assay.results), rows, observed, expected)
    name = str(fit._recipe.outcome.state)
    is_later[first] = bool(scheme.opening)
    rows = np.flatnonzero(is_later & ~is_entry & (paths.mark & ANY_STATE != ANY_STATE))
    observed = (paths.mark[rows, None] >> states & 1).astype(bool)
    expected = belief[rows] / belief[rows].sum(axis=1, keepdims=True)
    yield Foretold(name, list(scheme.states), rows, observed, expected)
    is_later[first] = False
    rows = np.flatnonzero(is_later & bool(scheme.exact))
    entries = [f"enters {scheme.named(scheme.exact)}"]
    yield Foretold(name, entries, rows, is_entry[rows, None], -np.log(spared[rows, None]))


def _previous(source: Foretold, panel: Panel, rows: Indices, known: Indices) -> Any:
    """Return what one column last showed before each row. `known` has its place from 1, by row."""
    places = np.arange(len(known))
    latest = np.maximum.accumulate(np.where(known > 0, places, -1))
    before = np.append(-1, latest)[rows]
    is_own = before >= panel.paths.starts[panel.paths.owner()[rows]]
    names = pd.Index(["(none)", *source.results])
    return pd.Categorical.from_codes(np.where(is_own, known[before], 0), names)


def _bands(time: Floats) -> Any:
    edges = np.quantile(time, np.arange(1, _BANDS) / _BANDS)
    edges = np.unique([float(f"{x:.2g}") for x in edges])
    names = [f"{a:g} to {b:g}" for a, b in zip(edges, edges[1:], strict=False)]  # noqa: RUF007
    names = [f"up to {edges[0]:g}", *names, f"after {edges[-1]:g}"]
    return pd.Categorical.from_codes(np.searchsorted(edges, time), pd.Index(names))


def _cells(fit: StatesFit, panel: Panel, ahead: Floats) -> tuple[pd.DataFrame, Floats]:
    """Return the cells' counts, and each person's observed less expected in each."""
    paths = panel.paths
    scheme = fit._curve.scheme
    owner = paths.owner()
    columns = list(_foretold(fit, panel, ahead))
    named = paths.mark & ANY_STATE
    shown: list[Any] = [*paths.result[1:], np.where(named == ANY_STATE, 0, np.frexp(named)[1])]
    cells = []
    terms = []
    for j, column in enumerate(columns):
        if not len(column.rows):
            continue
        # An entry decides its own row's time, so entries go by that of the row before.
        is_entries = j > len(scheme.tests)
        source = 0 if is_entries else j
        weight = panel.weights()[owner[column.rows]]
        groupings = {
            "previous result": _previous(columns[source], panel, column.rows, shown[source]),
            "time": _bands(paths.time[column.rows - is_entries]),
        }
        for by, groups in groupings.items():
            for code in np.unique(groups.codes):
                inside = np.flatnonzero(groups.codes == code)
                for k, result in enumerate(column.results):
                    observed, expected = column.observed[inside, k], column.expected[inside, k]
                    counts = weight[inside] @ np.column_stack(
                        [0 * expected + 1, observed, expected]
                    )
                    if counts[1] + counts[2] > 1e-9:
                        spread = expected * (1 - expected * (not is_entries))
                        keys = column.name, by, groups.categories[code], result
                        cells.append(
                            (
                                *keys,
                                *counts,
                                spread.sum(),
                                spread @ weight[inside] ** 2,
                                spread @ weight[inside],
                            )
                        )
                        people = owner[column.rows[inside]]
                        terms.append(np.bincount(people, observed - expected, len(panel)))
    names = "column by group result rows observed expected sampled squares spread".split()
    return pd.DataFrame(cells, columns=names), np.array(terms, dtype=float).reshape(-1, len(panel))


def _p_value(sample: Sample, terms: Floats, scores: Floats) -> float:
    """Test that the terms' totals are 0, allowing for the parameters that were fitted to them."""
    weight = sample.selection.cohort.weights()
    totals = terms @ weight
    sizes = np.sqrt(terms**2 @ weight)
    scores = scores / np.sqrt(np.maximum(scores**2 @ weight, 1e-300))[:, None]
    slopes = np.linalg.lstsq((scores * weight) @ scores.T, (scores * weight) @ terms.T, 1e-8)[0]
    rest = (terms - slopes.T @ scores) / sizes[:, None]
    values, vectors = np.linalg.eigh((rest * weight) @ rest.T)
    basis = vectors[:, values > 0.05]  # other contrasts are all but fixed by the fit
    if not basis.size:
        return np.nan
    contrasts = basis.T @ (totals / sizes)
    rest = basis.T @ rest
    statistic = float(contrasts @ np.linalg.pinv(sample.variance(rest), hermitian=True) @ contrasts)
    return sample.reference(lambda rows: rest[:, rows]).joint_p(statistic, len(contrasts))


def observed_and_expected(fit: StatesFit, data: Data) -> tuple[pd.DataFrame, float]:
    """Return the table of cells, and the p-value of them all together."""
    sample = fit._outlooks.sample(data)
    panel: Any = sample.selection.cohort
    with Workers(None) as workers:
        likelihood = StatesLikelihood(fit._curve, panel, workers)
        found = likelihood.by_person(fit._curve.theta, "score", "ahead")
    table, terms = _cells(fit, panel, found.ahead)
    sampled, squares, spread = (table.pop(name) for name in ("sampled", "squares", "spread"))
    variance = squares if sample.is_weighted else spread
    table["z"] = (table["observed"] - table["expected"]) / np.sqrt(np.maximum(variance, 1.0))
    is_ample = ((sampled if sample.is_weighted else spread) >= _FEWEST).to_numpy()
    return table, _p_value(sample, terms[is_ample], found.score) if is_ample.any() else np.nan


def draw_cells(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw observed against expected counts, and name the cells that stand out most."""
    ax = plots.new_axes(ax)
    ends = [0.5, 1.5 * max(table["observed"].max(), table["expected"].max(), 1.0)]
    ax.plot(ends, ends, "--", color="0.5", linewidth=1)
    counts = table[["expected", "observed"]].clip(lower=ends[0])
    for (by, rows), marker in zip(table.groupby("by", sort=False), "os", strict=False):
        own = counts.loc[rows.index]
        ax.scatter(own["expected"], own["observed"], s=18, marker=marker, label=f"by {by}")
    for row in table["z"].abs().nlargest(4).loc[lambda z: z > FAR].index:
        cell = table.loc[row]
        after = "after" if cell["by"] == "previous result" else "at time"
        label = plots.plain(f" {cell['result']} {after} {cell['group']}")
        ax.annotate(label, tuple(counts.loc[row]), fontsize=8)
    ax.set(xscale="log", yscale="log", xlabel="Expected", ylabel="Observed")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax
