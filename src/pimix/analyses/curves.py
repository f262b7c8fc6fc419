"""Tests that groups have one risk curve: the log-rank test, and its kin for intervals."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, listing, warn
from pimix._types import Data, Floats, Indices
from pimix.analyses.ranks import Scores, rank_scores
from pimix.data.selection import Outcome
from pimix.fitting.specification import Specification, require_checked, require_classical
from pimix.frames.columns import subset
from pimix.models.reference import Reference
from pimix.results.population import subgroups
from pimix.results.wald import quadratic_form
from pimix.sampling.analysis import Sample
from pimix.sampling.partition import Columns, as_list
from pimix.sampling.recipe import Design

WEIGHTS = ("logrank", "sun", "wilcoxon")
_MOST_GROUPS = 100
_FEW_CASES = 5


def compare_curves(
    data: Data,
    outcome: Outcome,
    by: Columns,
    *,
    strata: Columns | None = None,
    design: Design | None = None,
    weight: Literal["logrank", "sun", "wilcoxon"] = "logrank",
    domain: str | None = None,
    sensitivity: float | None = None,
    specificity: float | None = None,
) -> pd.DataFrame:
    """Test that groups have the same risk curve, prevalence included, whatever its shape.

    Parameters
    ----------
    data, outcome
        As in `fit`.
    by
        The column, or columns, that define the groups.
    strata
        Columns within whose values the groups are compared.
    weight
        ``"logrank"`` is the log-rank test for exact times, and Finkelstein's score test otherwise.
        ``"sun"`` takes Sun's log-rank scores, and ``"wilcoxon"`` stresses early differences.
    design, domain, sensitivity, specificity
        As in `fit`.

    Returns
    -------
    DataFrame
        A row for each group against the rest, and last the overall test: score, statistic, df and
        p. A positive score means more or earlier disease.

    Examples
    --------
    >>> cohort = pimix.simulate.cheung(2000, seed=1)
    >>> tests = pimix.compare_curves(cohort, pimix.Intervals("L", "R", "C"), "x1")
    >>> bool(tests.loc["overall", "p"] < 0.001)
    True
    """
    if weight not in WEIGHTS:
        raise ValueError(f"weight is one of {listing(map(repr, WEIGHTS))}, not {weight!r}.")
    require_classical(outcome, "compare_curves")
    recipe = Specification.of(locals(), model="npmle").recipe
    names = as_list(by) + as_list(strata)
    sample = recipe.prepare(recipe.narrow_table(data, names), names)
    require_checked(sample, "compare_curves")
    keys, cohort = sample.used(subset(sample.frame, names)), sample.selection.cohort
    groups = subgroups(keys, by, missing_is_a_group=True, most=_MOST_GROUPS)
    if len(groups) < 2:
        raise DataError("by gives one group, so there is nothing to compare.")
    group = np.empty(len(cohort), np.intp)
    for j, (_, rows) in enumerate(groups):
        group[rows] = j
    case, size = cohort.onsets.right < np.inf, len(groups)
    layers = [
        rows for _, rows in subgroups(keys, strata, missing_is_a_group=True) if case[rows].any()
    ]
    if not layers:
        raise DataError("The data have no cases, so there are no curves to compare.")
    found = [
        rank_scores(recipe.model, sample.part(rows), group[rows], size, weight) for rows in layers
    ]
    total, reference = np.sum([x.total for x in found], axis=0), Reference()
    variance = np.sum([x.information for x in found], axis=0)
    if sample.is_weighted:
        variance, reference = _under_design(sample, _gathered(found, layers, len(case)), variance)
    labels = [", ".join(f"{k} = {v}" for k, v in label.items()) for label, _ in groups]
    for note in [*sample.selection.notes, *sample.plan.notes()]:
        note.issue()
    heads = np.ones(len(case)) if sample.is_weighted else cohort.weights()
    expected = np.bincount(group, cohort.weights()) / cohort.weights().sum() * (heads @ case)
    if few := [x for x, n in zip(labels, expected, strict=True) if n < _FEW_CASES]:
        warn(
            f"Under {_FEW_CASES} cases are expected where {listing(few)}, so p-values are rough.",
            DataWarning,
        )
    return _table(total, variance, reference, labels)


def _gathered(found: Sequence[Scores], layers: Sequence[Indices], rows: int) -> Floats:
    terms = np.zeros((len(found[0].total), rows))
    for scores, own in zip(found, layers, strict=True):
        terms[:, own] = scores.residuals()
    return terms


def _under_design(sample: Sample, terms: Floats, information: Floats) -> tuple[Floats, Reference]:
    """Return the information times each group's design effect, with the design's correlations.

    The design's variance alone is far too small in a group that happens to have few cases.
    """
    products, variance = terms**2 @ sample.selection.cohort.weights(), sample.variance(terms)
    own = np.maximum(information.diagonal(), 0.0)
    scale = np.sqrt(own / np.maximum(products, 1e-300))
    return variance * np.outer(scale, scale), sample.reference(lambda rows: terms[:, rows])


def _table(
    total: Floats, variance: Floats, reference: Reference, labels: list[str]
) -> pd.DataFrame:
    own = variance.diagonal()
    varies = own > 1e-12 * max(own.max(), 1e-300)
    if varies.sum() < 2:
        raise DataError("No two groups were under observation at once, in any stratum with a case.")
    rows = [
        (score, x := score**2 / spread if known else np.nan, int(known), reference.joint_p(x, 1))
        for score, spread, known in zip(total, own, varies, strict=True)
    ]
    # The scores add up to 0, so the largest group's says nothing more.
    varies[own.argmax()] = False
    scale = np.sqrt(own[varies])
    correlation = variance[varies][:, varies] / np.outer(scale, scale)
    statistic, df = quadratic_form(total[varies] / scale, correlation, 1e-6)
    rows.append((np.nan, statistic, df, reference.joint_p(statistic, df)))
    index = pd.Index([*labels, "overall"], name="group")
    return pd.DataFrame(rows, index, ["score", "statistic", "df", "p"])
