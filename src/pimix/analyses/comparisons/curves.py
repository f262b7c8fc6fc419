"""Tests that groups have one risk curve: the log-rank test, and its kin for intervals."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, listing, warn
from pimix._types import Data, Floats, Indices
from pimix.analyses.comparisons.ranks import rank_scores
from pimix.analyses.comparisons.shifts import Scores
from pimix.analyses.groups.causes import checked_start
from pimix.data.selection import Outcome
from pimix.fitting.specification import Specification
from pimix.frames.columns import subset
from pimix.inference.analysis import Sample
from pimix.models.reference import Reference
from pimix.results.questions.population import subgroups
from pimix.results.questions.wald import quadratic_form
from pimix.sampling.designs import Design
from pimix.sampling.partition import Columns, as_list

WEIGHTS = ("logrank", "sun", "wilcoxon")
_MOST_GROUPS = 100
_FEW_CASES = 5


def compare_curves(
    data: Data,
    outcome: Outcome,
    by: Columns,
    *,
    start: float | None = None,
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
    start
        A time from which the hazards are compared. Until then the groups may differ freely.
    strata
        Columns within whose values the groups are compared.
    weight
        ``"logrank"`` is the log-rank test for exact times, and Finkelstein's score test otherwise.
        ``"sun"`` takes Sun's log-rank scores, and ``"wilcoxon"`` stresses early differences. With
        intervals or screens, a `start`, delayed entry or unconfirmed results call for a score test
        over a spline: of proportional hazards or, for ``"wilcoxon"``, of proportional odds.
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
    asked = Specification.of(locals(), model="npmle")
    recipe = asked.recipe
    start = checked_start(start, np.array([np.inf]))
    names = as_list(by) + as_list(strata)
    sample = recipe.prepare(recipe.narrow_table(data, names), names)
    model = asked.settled(recipe, sample.selection.cohort.onsets).model
    keys = sample.used(subset(sample.frame, names))
    cohort = sample.selection.cohort
    groups = subgroups(keys, by, missing_is_a_group=True, most=_MOST_GROUPS)
    if len(groups) < 2:
        raise DataError("by gives one group, so there is nothing to compare.")
    group = np.empty(len(cohort), np.intp)
    for j, (_, rows) in enumerate(groups):
        group[rows] = j
    size = len(groups)
    case = (cohort.onsets.right < np.inf) & (start is None or cohort.onsets.right > start)
    layers = [
        rows for _, rows in subgroups(keys, strata, missing_is_a_group=True) if case[rows].any()
    ]
    if not layers:
        raise DataError("The data have no cases, so there are no curves to compare.")
    of_strata = [
        rank_scores(model, sample.part(rows), group[rows], size, weight, start) for rows in layers
    ]
    total = np.sum([x.total for x in of_strata], axis=0)
    reference = Reference()
    variance = np.sum([x.information for x in of_strata], axis=0)
    if sample.is_weighted:
        variance, reference = _under_design(
            sample, _gathered(of_strata, layers, len(case)), variance
        )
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


def _gathered(of_strata: Sequence[Scores], layers: Sequence[Indices], rows: int) -> Floats:
    terms = np.zeros((len(of_strata[0].total), rows))
    for scores, members in zip(of_strata, layers, strict=True):
        terms[:, members] = scores.residuals()
    return terms


def _under_design(sample: Sample, terms: Floats, information: Floats) -> tuple[Floats, Reference]:
    """Return the information times each group's design effect, with the design's correlations.

    The design's variance alone is far too small in a group that happens to have few cases.
    """
    products = terms**2 @ sample.selection.cohort.weights()
    variance = sample.variance(terms)
    diagonal = np.maximum(information.diagonal(), 0.0)
    scale = np.sqrt(diagonal / np.maximum(products, 1e-300))
    return variance * np.outer(scale, scale), sample.reference(lambda rows: terms[:, rows])


def _table(
    total: Floats, variance: Floats, reference: Reference, labels: list[str]
) -> pd.DataFrame:
    diagonal = variance.diagonal()
    varies = diagonal > 1e-12 * max(diagonal.max(), 1e-300)
    if varies.sum() < 2:
        raise DataError("No two groups were under observation at once, in any stratum with a case.")
    rows = [
        (score, x := score**2 / spread if known else np.nan, int(known), reference.joint_p(x, 1))
        for score, spread, known in zip(total, diagonal, varies, strict=True)
    ]
    # The scores add up to 0, so the largest group's says nothing more.
    varies[diagonal.argmax()] = False
    scale = np.sqrt(diagonal[varies])
    correlation = variance[varies][:, varies] / np.outer(scale, scale)
    statistic, df = quadratic_form(total[varies] / scale, correlation, 1e-6)
    rows.append((np.nan, statistic, df, reference.joint_p(statistic, df)))
    index = pd.Index([*labels, "overall"], name="group")
    return pd.DataFrame(rows, index, ["score", "statistic", "df", "p"])
