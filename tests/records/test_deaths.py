"""Dates of death that disagree with the visits."""

import pandas as pd
import pytest

import pimix


def reduced(death, dates=("2015-01-01", "2015-06-25"), closed="2020-01-01"):
    rows = {"id": [1, 1, 2], "date": [*dates, dates[0]], "result": ["neg", "pos", "neg"]}
    return pimix.visits_to_intervals(
        pd.DataFrame(rows | {"death": death}),
        *("id", "date", "result"),
        **{"diseased": "pos", "disease_free": "neg", "death": "death", "closed": closed},
        **({"unit": "days"} if isinstance(closed, str) else {}),
    ).table


def test_a_month_of_death_runs_to_its_last_visit():
    person = reduced(["2015-06", "2015-06", None]).iloc[0]
    assert person["right"] == person["end"] == 175


def test_a_diagnosis_after_death_is_named():
    with pytest.warns(pimix.DataWarning, match="after 'death'.*the diagnosis of 1"):
        assert reduced(["2015-06-01", "2015-06-01", None])["right"][0] == float("inf")


def test_a_flag_is_no_time_of_death():
    with pytest.raises(pimix.DataError, match="'death' holds only 0 and 1"):
        reduced([1, 1, 0], (0, 3), 5)
