"""Observed against expected risk, in a table's groups or in bands of prediction."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pimix._types import Floats, Indices
from pimix.analyses.groups.figures import GroupFit
from pimix.analyses.groups.fitter import GroupFitter
from pimix.analyses.validation.predictions import Predictor
from pimix.frames.columns import subset
from pimix.results.questions.population import subgroups
from pimix.results.questions.risk import beside

_MOST_BANDS = 10
_CASES_EACH = 20


def cases_of(fit: GroupFit) -> int:
    """Return the number diagnosed at any time."""
    return sum(fit.counts[name] for name in ("prevalent", "incident", "undetermined"))


def _bands(risk: Floats, weight: Floats, cases: int) -> list[Indices]:
    """Cut the predictions into bands, each with as many people as expected cases between them."""
    values, rank = np.unique(risk, return_inverse=True)
    count = min(max(cases // _CASES_EACH, 2), _MOST_BANDS)
    if len(values) > _MOST_BANDS:
        people = np.bincount(rank, weight)
        mass = people / people.sum() + people * values / max(float(people @ values), 1e-300)
        rank = ((np.cumsum(mass) - mass / 2) / mass.sum() * count).astype(int)[rank]
    return [np.flatnonzero(rank == k) for k in np.unique(rank)]


def _row(fit: GroupFit, expected: float, time: float, level: float) -> dict[str, Any]:
    figures = fit.figures(np.array([time]), level)
    observed = figures.values[[0, 2, 3], 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = observed / expected
    names = "observed lower upper observed_over_expected ratio_lower ratio_upper".split()
    return {
        "people": fit.counts["people"],
        "cases": cases_of(fit),
        "expected": expected,
        **dict(zip(names, [*observed, *ratios], strict=True)),
        "method": figures.method[0],
        "note": " ".join([*fit.notes, *fit.caveats(time)]),
    }


@dataclass(frozen=True)
class Groups:
    """What names each group or band, its rows, and its own fit, as `risk_table` would make it."""

    keys: pd.DataFrame
    rows: list[Indices]
    fits: list[GroupFit]

    @classmethod
    def of(cls, fitter: GroupFitter, source: Predictor, risk: Floats, cases: int) -> Self:
        """Take a table's groups in its own order, or else cut the predictions into bands."""
        sample = fitter.sample
        by = list(source.by)
        if by:
            keys = sample.used(subset(sample.frame, by))
            groups = [rows for _, rows in subgroups(keys, by, missing_is_a_group=True)]
            order = np.argsort(source.groups(keys.take([x[0] for x in groups])), kind="stable")
            groups = [groups[j] for j in order]
            keys = keys.take([rows[0] for rows in groups])
        else:
            groups = _bands(risk, sample.selection.cohort.weights(), cases)
            ends = [(risk[rows].min(), risk[rows].max()) for rows in groups]
            keys = pd.DataFrame(ends, columns=["from", "to"])
        return cls(keys, groups, list(fitter.run_options.map(fitter, groups, 0, "groups")))

    def calibration(self, weight: Floats, risk: Floats, time: float, level: float) -> pd.DataFrame:
        """Return a row for each, given everyone's weight at risk, and predicted risk by a time."""
        records = [
            _row(fit, np.average(risk[rows], weights=weight[rows] + 1e-300), time, level)
            for fit, rows in zip(self.fits, self.rows, strict=True)
        ]
        return beside(self.keys, 1, {name: [row[name] for row in records] for name in records[0]})
