"""Signs that the people of a table's groups were selected by their outcome."""

import numpy as np
import pandas as pd

from pimix._types import Flags, Floats
from pimix.data.outcomes import Kind
from pimix.inference.analysis import Sample
from pimix.records.rounds import is_of_earlier_round

MOSTLY_UNSEEN = (
    "Most of the group have no result. Its risk is that of the rest, and is too high if they were "
    "examined because disease was suspected."
)
_FEWEST_PEOPLE = 20
_LEAST_DEVIATE = 3.0
_LEAST_RATIO = 1.05


def is_mostly_unseen(people: int, informative: int) -> bool:
    """Say whether most of a group have no result, though some do."""
    return people >= _FEWEST_PEOPLE and 0 < informative < people / 2


def _share(flags: Flags, weight: Floats, is_sampled: bool) -> tuple[float, float]:
    """Return the weighted share that is flagged, and Kish's effective number of people."""
    total = float(weight.sum())
    return float(weight @ flags) / total, total**2 / float(weight @ weight) if is_sampled else total


def missing_by_outcome(keys: pd.DataFrame, sample: Sample) -> list[str]:
    """Warn of each column of the groups whose gaps go with the outcome.

    Among people who have a value, the odds of disease are the cohort's times
    ``P(value | case) / P(value | no case)``. The two chances are compared as binomial shares.
    """
    cohort = sample.selection.cohort
    said = []
    for name, values in keys.items():
        if not values.hasnans or is_of_earlier_round(str(name), sample.frame):
            continue
        is_case = cohort.onsets.right < np.inf
        is_other = ~is_case & (cohort.onsets.kind != Kind.SILENT.value)
        if not (is_case.any() and is_other.any()):
            break
        missing = values.isna().to_numpy()
        weight = cohort.weights()
        in_cases, cases = _share(missing[is_case], weight[is_case], sample.is_weighted)
        in_others, others = _share(missing[is_other], weight[is_other], sample.is_weighted)
        pooled = (in_cases * cases + in_others * others) / (cases + others)
        error = np.sqrt(max(pooled * (1 - pooled), 0.0) * (1 / cases + 1 / others))
        fewer, more = sorted([1 - in_cases, 1 - in_others])
        if abs(in_others - in_cases) <= _LEAST_DEVIATE * error or more <= _LEAST_RATIO * fewer:
            continue
        is_high = in_others > in_cases
        often, seldom = ("non-cases", "cases") if is_high else ("cases", "non-cases")
        said.append(
            f"Column {name!r} is missing more often in {often} than in {seldom} "
            f"({1 - fewer:.0%} against {1 - more:.0%}). If the outcome decided who has a value, "
            f"the risks of all groups that have one are too {'high' if is_high else 'low'}. Weight "
            "people by their chance of a value, with --sampled and --sampling-formula "
            "(pimix.EstimatedWeights in Python). If a gap has a meaning, give it a label."
        )
    return said
