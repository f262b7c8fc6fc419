"""The errors of step baselines: from their jumps' information, and each row's influence."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pimix._types import Codes, Floats, Indices
from pimix.data.outcomes import Onsets
from pimix.solvers.quadratic import laplacian
from pimix_core.steps.information import Chain
from pimix_core.steps.passes import count_at_most

_MOST_NODES = 2_000
_DENSE = 800  # the most jumps whose information is inverted outright
_SOLVED_NODES = 24
_CORRELATED = 80
Ends = Mapping[int, tuple[Any, Any]]
"""For some baselines, a time or a level and its factor, or arrays of those."""
_QUIET_SHARES = np.arange(1, 17) / 16


@dataclass(frozen=True)
class BaselineErrors:
    """One baseline's errors at some of its cumulative hazards, `level`, which start at 0.

    `variance` holds the coefficients fixed, `slope` is the level's response to each coefficient,
    and `cross` its covariance with each under a design. Limits are `stretch` times the normal ones.
    Before the first exact onset, `at_risk` is the effective number at risk at `quiet_times`.
    `lasting` is the share of a level's variance that later levels have too, if not all. In its
    place there may be the `correlation` between the levels in `grid`.
    """

    level: Floats
    variance: Floats
    slope: Floats
    cross: Floats
    stretch: float
    quiet_times: Floats
    at_risk: Floats
    lasting: Floats | None = None
    grid: Floats | None = None
    correlation: Floats | None = None

    @classmethod
    def of(
        cls,
        jumps: Floats,
        nodes: Indices,
        variance: Floats,
        slope: Floats,
        stretch: float,
        quiet: tuple[Floats, Floats],
        shared: Floats | None = None,
    ) -> Self:
        """Gather the errors after the jumps `nodes`, given each jump's response to coefficients.

        `shared` is the variance that each jump would have were every onset seen.
        """
        lasting = None
        if shared is not None:
            lasting = np.append(1.0, np.minimum(np.cumsum(shared)[nodes] / variance, 1.0))
        slope = np.hstack([np.zeros((len(slope), 1)), np.cumsum(slope, axis=1)[:, nodes]])
        level = np.append(0.0, np.cumsum(jumps)[nodes])
        variance = np.append(0.0, variance)
        return cls(level, variance, slope, np.zeros_like(slope), stretch, *quiet, lasting)

    def at(self, level: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the variance, slope and cross-covariance at any levels."""
        rows = np.vstack([self.variance, self.slope, self.cross])
        values = np.array([np.interp(level, self.level, row) for row in rows])
        return values[0], *np.split(values[1:], 2)  # type: ignore[return-value]

    def correlated(self, chain: Chain, start: int, jumps: Floats) -> Self:
        """Add the correlations, given the information of all jumps and where these begin."""
        if not len(nodes := spread_nodes(len(jumps), _CORRELATED)):
            return self
        targets = np.zeros((len(nodes), chain.size))
        targets[:, start : start + len(jumps)] = np.arange(len(jumps)) <= nodes[:, None]
        covariance = targets @ chain.solve(targets, 1e-6).T
        scale = np.maximum(np.abs(covariance.diagonal()), 1e-300) ** -0.5
        correlation = np.clip((covariance + covariance.T) / 2 * np.outer(scale, scale), -1, 1)
        return replace(self, grid=np.cumsum(jumps)[nodes], correlation=correlation)

    def combined(
        self, owner: Indices, level: Floats, factor: Floats, size: int
    ) -> tuple[Floats, Floats, Floats]:
        """Return the same as `at` for some sums, each of its owner's factors times levels."""
        order = np.lexsort([level, owner])
        owner = owner[order]
        level = level[order]
        runs = np.flatnonzero((np.diff(owner, prepend=-1) != 0) | (np.diff(level, prepend=-1) != 0))
        owner = owner[runs]
        level = level[runs]
        factor = np.add.reduceat(factor[order], runs)
        variance, *others = self.at(level)

        def total(values: Floats) -> Floats:
            return np.bincount(owner, values, size).astype(float)

        slope, cross = (
            np.reshape([total(factor * x) for x in part], (-1, size)) for part in others
        )
        if self.grid is None or self.correlation is None:
            lasting = 1.0 if self.lasting is None else np.interp(level, self.level, self.lasting)
            sums = total(factor)
            later = np.cumsum(sums)[owner] - np.cumsum(factor)
            return total(variance * factor * (factor + 2 * lasting * later)), slope, cross
        # An error between two levels of the grid is a mix of theirs, and a part of its own.
        low, share = np.divmod(np.interp(level, self.grid, np.arange(len(self.grid))), 1)
        low = low.astype(np.intp)
        errors = factor * np.sqrt(variance)
        high = np.minimum(low + 1, len(self.grid) - 1)
        mixes = np.zeros((size, len(self.grid)))
        np.add.at(mixes, (owner, low), errors * (1 - share))
        np.add.at(mixes, (owner, high), errors * share)
        part = total(errors**2 * 2 * share * (1 - share) * (1 - self.correlation[low, high]))
        return part + np.einsum("nj,nj->n", mixes @ self.correlation, mixes), slope, cross

    def between(self, base: Floats, level: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the same for the rise from one level to another."""
        low = self.at(base)
        high = self.at(level)
        lasting = 1.0 if self.lasting is None else np.interp(base, self.level, self.lasting)
        variance = np.maximum(high[0] + low[0] * (1 - 2 * lasting), np.abs(high[0] - low[0]))
        return variance * (level > base), high[1] - low[1], high[2] - low[2]


@dataclass(frozen=True)
class Response:
    """How a step estimate's finite jumps, baseline after baseline, answer to the rows.

    `influence` takes the factors of a sum of jumps. It returns each row's effect on that sum for a
    weight of 1, and the sum's variance, both with the coefficients held.
    """

    times: dict[int, Floats]
    influence: Callable[[Floats], tuple[Floats, float]]
    errors: Callable[[], dict[int, BaselineErrors]] | None = None

    def up_to(self, ends: Ends) -> Floats:
        """Return the jumps' factors in a sum of baselines at some times, each with a factor."""
        parts = []
        for code, times in self.times.items():
            until, factors = np.atleast_1d(*ends.get(code, (0.0, 0.0)))
            passed = np.bincount(np.searchsorted(times, until, "right"), factors, len(times) + 1)
            parts.append(np.cumsum(passed[:0:-1])[::-1])
        return np.concatenate(parts).astype(float)


def spread_nodes(size: int, most: int) -> Indices:
    """Return up to about `most` of `size` jumps, closer together at both ends."""
    if size <= most:
        return np.arange(size)
    ends = np.geomspace(1, size, max(most // 4, 2)).round().astype(np.intp) - 1
    even = np.linspace(0, size - 1, most // 2).astype(np.intp)
    return np.unique(np.concatenate([ends, even, size - 1 - ends]))


def error_nodes(size: int) -> Indices:
    """Return the jumps at which errors are kept."""
    return spread_nodes(size, _MOST_NODES)


def summed_variances(variances: Floats) -> tuple[Indices, Floats]:
    """Return nodes, and the variance of the level at each, for independent jumps."""
    nodes = error_nodes(len(variances))
    return nodes, np.cumsum(variances)[nodes]


def level_variances(
    chain: Chain, edges: tuple[Codes, Codes, Floats], start: int, stop: int
) -> tuple[Indices, Floats]:
    """Return nodes and variances for the jumps `start` to `stop`, which have these edges."""
    low = edges[0] - start
    high = edges[1] - start
    weight = edges[2]
    size = stop - start
    if (high - low == 1).all():
        return summed_variances(1 / np.maximum(np.bincount(low, weight, size), 1e-200))
    if size > _DENSE:
        nodes = spread_nodes(size, _SOLVED_NODES)
        targets = np.zeros((len(nodes), chain.size))
        targets[:, start:stop] = np.arange(size) <= nodes[:, None]
        return nodes, np.einsum("ij,ij->i", targets, chain.solve(targets, 1e-2))
    information = laplacian((low, high, weight), size)
    return np.arange(size), np.abs(np.linalg.inv(information).diagonal())


def quiet_stretch(onsets: Onsets, exposure: Floats, until: float) -> tuple[Floats, Floats]:
    """Return times up to the first exact onset, and the total `exposure` at risk at each."""
    times = until * _QUIET_SHARES
    change = np.bincount(count_at_most(times, onsets.left), exposure, len(times) + 1)
    if onsets.entry is not None:
        change -= np.bincount(count_at_most(times, onsets.entry), exposure, len(times) + 1)
    return times, np.maximum(np.cumsum(change[:0:-1])[::-1], 0.0)
