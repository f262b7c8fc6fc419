"""A share of the random combinations in `bench/validation/combinations.py`."""

import pytest

from bench.validation import combinations


@pytest.mark.parametrize("seed", [*range(1, 21), 1123, 1280, 1835, 1924])
def test_no_answer_turns_on_how_the_data_are_written(seed):
    found = combinations.broken(seed)
    assert len(found) >= 3
    assert not any(found.values()), combinations.drawn(seed)


@pytest.mark.parametrize("seed", range(1, 7))
def test_errors_are_near_the_bootstraps(seed):
    ratios = combinations.error_ratios(seed, replicates=30)
    assert len(ratios)
    assert ratios.between(0.5, 2).all(), combinations.drawn(seed)
