"""A group's curve as it is drawn: as far as enough people remain, and beside its step estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pimix._types import Flags, Floats
from pimix.analyses.checks.overlay import determined, step_curve
from pimix.analyses.groups.figures import GroupFit
from pimix.analyses.groups.fitter import GroupFitter
from pimix.analyses.tables.suppression import blurred
from pimix.inference.analysis import Sample
from pimix.results import plots

FEWEST = 10
"""A curve ends where fewer than so many remain."""

_SEARCHES = 16  # times at which a smooth curve's limits are profiled, closer where it bends most


@dataclass(frozen=True)
class GroupCurve:
    """One fitted group. `least` is the least count that may be shown, or 0.

    `tabulated` has the table's own times and figures. They stand in for a step curve where small
    counts are hidden, since each of its jumps is one.
    """

    fit: GroupFit
    fitter: GroupFitter
    sample: Sample
    level: float
    least: int
    tabulated: dict[str, Floats]

    @property
    def is_step(self) -> bool:
        """Whether the group's own estimate is a step curve."""
        return self.fit.fitted is not None and self.fit.fitted.curve.is_step

    @property
    def is_points(self) -> bool:
        """Whether only the table's risks are drawn."""
        return self.is_step and self.least > 0

    @cached_property
    def _heads(self) -> Floats | None:
        return None if self.sample.is_weighted else self.sample.selection.cohort.weight

    @cached_property
    def _exits(self) -> Floats:
        onsets = self.sample.selection.cohort.onsets
        return np.where(onsets.right < np.inf, onsets.right, onsets.left)

    def _count(self, chosen: Flags) -> int:
        return round(float(chosen.sum() if self._heads is None else self._heads @ chosen))

    @cached_property
    def end(self) -> float:
        """The last time at which ten, or half of a smaller group, are known to be disease-free.

        Past the last such person a step estimate leaps to 1, on the word of a single case.
        """
        if self.is_points:
            return float(self.tabulated["time"].max())
        left = self.sample.selection.cohort.onsets.left
        times = left if (left > 0).any() else self._exits
        wanted = max(min(FEWEST, (self._count(times > 0) + 1) // 2), self.least, 1)
        if self._heads is None:
            return float(np.partition(times, -wanted)[-wanted]) if wanted <= len(times) else 0.0
        order = np.argsort(-times)
        return float(times[order][np.cumsum(self._heads[order]) >= wanted].max(initial=0.0))

    @property
    def _first(self) -> float:
        return self.fitter.pooled.origin if self.fit.start is None else self.fit.start

    def _grid(self) -> Floats:
        grid = plots.time_grid(self.fit.fitted.curve if self.fit.fitted else None, self.end)
        return grid if self.fit.start is None else np.union1d(self._first, grid[grid > self._first])

    @property
    def has_length(self) -> bool:
        """Whether follow-up leaves anything to draw."""
        return self.end > self._first

    def observed(self, times: tuple[float, ...]) -> list[str]:
        """Write how many are under observation: not yet diagnosed, and seen then or later."""
        entry = self.sample.selection.cohort.onsets.entry
        counts = []
        for time in times:
            present = self._exits >= time if time > 0 else self._exits > 0
            counts.append(self._count(present if entry is None else present & (entry <= time)))
        return blurred(counts, self.least)

    @cached_property
    def figures(self) -> dict[str, Floats]:
        """Times, risks and limits."""
        if self.is_points:
            return self.tabulated
        fitted = self.fit.fitted
        grid = self._grid()
        is_usual = (
            fitted is not None and fitted.uncertainty.profile is None and not fitted.leans_on_sparse
        )
        if not is_usual:  # each limit then needs a search
            few = grid[0] + (self.end - grid[0]) * np.linspace(0, 1, _SEARCHES) ** 1.5
            grid = plots.band_times(grid) if self.is_step else few
        return {"time": grid, **self.fit.figures(grid, self.level).columns()}

    def check(self) -> tuple[dict[str, Floats] | None, float]:
        """Return the step estimate, if it may be drawn, and its share of time outside the band."""
        fit = self.fit
        curve = self.figures
        accuracy = (
            fit.fitted.curve.test_accuracy() if fit.fitted else self.fitter.pooled.accuracy[0]
        )
        step = step_curve(accuracy, self.sample)
        times = self._grid()
        settled = np.minimum(determined(step, times), fit.horizon)
        both = np.append(times, settled)
        risk, there = -np.expm1(-fit.asked(both).hazard(step)[0]).reshape(2, -1)
        lower, upper = (np.interp(settled, curve["time"], curve[x]) for x in ("lower", "upper"))
        outside = ((there < lower - 1e-9) | (there > upper + 1e-9)) & (settled <= self.end)
        share = float(np.average(outside[:-1], weights=np.diff(times)))
        return None if self.least else {"time": times, "risk": risk}, share
