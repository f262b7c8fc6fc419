"""The errors of a regression's step baselines, from the information of their jumps."""

from collections.abc import Callable
from functools import cache

import numpy as np

from pimix._types import Floats
from pimix.data.cohort import Cohort
from pimix.models.step.baselines import CoxCurve
from pimix.models.step.errors import BaselineErrors, level_variances, quiet_stretch
from pimix.models.step.layout import JumpLayout
from pimix_core.steps.information import Chain

# A step that pools many candidates is not normal about the truth. Given the steps, its 95% limits
# are 2.11 standard errors away (Deng, Han and Zhang 2021).
_STRETCH = 2.11 / 1.96 - 1


def baseline_errors(
    cohort: Cohort,
    layout: JumpLayout,
    curve: CoxCurve,
    chain: Chain,
    response: Floats,
    exposed: Callable[[], Floats] | None = None,
) -> dict[int, BaselineErrors]:
    """Return each baseline's errors, given the jumps' information and their fall with `theta`.

    `exposed` gives the total hazard ratio at risk of each jump, where some onsets are in intervals.
    """
    at_risk = None if exposed is None else np.maximum(exposed(), 1e-300)
    edges = chain.edge_list()
    people = cohort.covariates
    errors = {}
    start = 0
    members = cache(people.by_stratum)
    if len(curve.baselines) > 1:
        order = np.argsort(edges[1], kind="stable")
        edges = edges[0][order], edges[1][order], edges[2][order]
    for code, steps in curve.baselines.items():
        jumps = steps.jump[np.isfinite(steps.jump)]
        grid = layout.grids[code]
        stop = start + len(jumps)
        part = slice(None)
        if len(curve.baselines) > 1:
            part = slice(*np.searchsorted(edges[1], [start, stop], "right"))
        variances = level_variances(
            chain, (edges[0][part], edges[1][part], edges[2][part]), start, stop
        )
        quiet = np.zeros(0), np.zeros(0)
        if not len(jumps) or (steps.left == steps.right).all():
            until = steps.right[0] if len(steps.right) else steps.horizon
            stratum = cohort if people.stratum is None else cohort.take(members()[code])
            exposure = stratum.weights() * curve.predictors.relative(
                curve.theta, stratum.covariates
            )
            quiet = quiet_stretch(stratum.onsets, exposure, until)
        pooled = 1 - len(jumps) / max(len(grid.candidates), 1) if len(jumps) else 0.0
        errors[code] = BaselineErrors.of(
            jumps,
            *variances,
            -response[:, start:stop],
            1 + _STRETCH * pooled,
            quiet,
            None if at_risk is None else jumps / at_risk[start:stop],
        )
        start = stop
    return errors


def correlated(
    errors: dict[int, BaselineErrors], curve: CoxCurve, chain: Chain
) -> dict[int, BaselineErrors]:
    """Add the correlations between each baseline's levels, for people who start late or change."""
    start = 0
    for code, steps in curve.baselines.items():
        jumps = steps.jump[np.isfinite(steps.jump)]
        errors[code] = errors[code].correlated(chain, start, jumps)
        start += len(jumps)
    return errors
