"""Dates as databases write them, and histories that are not what they seem."""

import numpy as np
import pandas as pd
import pytest
from oracles import CLR

import pimix
from pimix.frames.dates import days

APRIL_3 = 14702


def people(dates, ids=1, options=None, **more):
    results = ["negative", "negative", "positive"]
    visits = pd.DataFrame({"id": ids, "date": dates, "result": results, **more})
    return pimix.visits_to_intervals(visits, "id", "date", "result", **options or {}).table


@pytest.mark.parametrize(
    ("written", "order"),
    [
        *[
            (text, None)
            for text in """03-APR-10 12.00.00.000000 AM; 03APR2010:08:30:00; 03APR10; 20100403
            20100403083000.12-0500; 201004030830; 2010-04-03T23:30:00+02:00; 2010/4/3; April 3, 2010
            Sat, 3 Apr 2010 08:30; 3rd April 2010; Apr  3 2010 12:00AM; 2010-Apr-03; 3. Apr. 2010
            2010-04-03 00:00:00.000""".replace("\n", ";").split(";")
        ],
        ("Sat Apr 03 08:30:00 CEST 2010", None),
        ("Sat Apr  3 08:30:00 2010", None),
        ("4/3/2010 8 AM", "month-first"),
        ("2010-04-03 CEST", None),
        ("2010-04-03T08", None),
        (20100403083000, None),
        (20100403.0, None),
        ("10-04-03", "year-first"),
        ("03.04.10 08:30", "day-first"),
        ("4/3/2010 8:30 AM", "month-first"),
        (40271.7, "serial"),
        ("40271", "serial"),
    ],
)
def test_one_day_in_many_spellings(written, order):
    assert days(pd.Series([written]), order).tolist() == [APRIL_3]


def test_months_without_a_day():
    for written in ["2010-04", "04/2010", "Apr 2010", "2010m4", "2010M04", "2010 Apr"]:
        assert days(pd.Series([written]), None)[0] == APRIL_3 + 12
    assert days(pd.Series([201004]), "year-first")[0] == APRIL_3 + 12
    with pytest.warns(pimix.DataWarning, match="'2010-04' with no day"):
        assert days(pd.Series(["2010-04", "3 Sept 2010"]), None)[1] == APRIL_3 + 153


def test_the_order_of_a_date_is_never_guessed_in_silence():
    with pytest.warns(pimix.DataWarning, match="read as day-first but may start with the year"):
        days(pd.Series(["14-04-03", "15-04-20"]), None)
    with pytest.raises(pimix.DataError, match="day-first or month-first or year-first"):
        days(pd.Series(["10-04-03"]), None)
    assert days(pd.Series(["98-04-03", "10-04-03"]), None)[1] == APRIL_3
    for written in ["2010-02-30", "3 Foo 2010", "Apr 3 08:30:00", "soon"]:
        with pytest.raises(pimix.DataError, match="no date"):
            days(pd.Series([written]), None)
    for numbers in ([1, 2], [2010, 2011], [40271, 40300], [12345678, 3]):
        assert days(pd.Series(numbers), None) is None


@pytest.mark.parametrize(
    "dates",
    [
        *(
            [filler, "2010-04-03", "2011-04-03"]
            for filler in ["1900-01-01", "31DEC9999", "0000-00-00", "0001-01-01", "1970-01-01"]
        ),
        [99991231, 20100403, 20110403],
        [99999999, 20100403, 20110403],
        ["99/99/9999", "4/23/2010", "4/23/2011"],
        ["1/1/0001 12:00:00 AM", "4/23/2010", "4/23/2011"],
        [0, 20100403, 20110403],
        np.array(["9999-12-31", "2010-04-03", "2011-04-03"], "datetime64[s]"),
    ],
)
def test_a_placeholder_is_named_and_never_used(dates):
    with pytest.warns(pimix.DataWarning) as caught:
        assert people(dates)["right"][0] == pytest.approx(1, abs=0.01)
    assert "placeholder" in str(caught[0].message)


def test_an_epoch_among_its_neighbours_is_a_date():
    assert people(["1970-01-01", "1971-01-01", "1972-01-01"])["right"][0] == pytest.approx(2, 0.01)


def test_covariates_are_those_known_by_the_end_of_the_window():
    more = {"start": 2, "hpv": ["old", "early", "late"], "sex": "f", "visit": [1, 2, 3]}
    with pytest.warns(pimix.DataWarning, match="1 people .* no value of 'hpv', 'visit'"):
        table = people([0, 3, 9], options={"baseline": "start"}, **more)
    assert table[["hpv", "visit"]].isna().all(axis=None)
    assert table["sex"][0] == "f"
    assert (
        people([0, 3, 9], options={"baseline": "start", "window": 1}, **more)["hpv"][0] == "early"
    )
    later = {"hpv": [None, "early", "late"]}
    assert people([0, 3, 9], **later)["hpv"].isna().all()
    assert people([0, 3, 9], options={"window": 3}, **later)["hpv"][0] == "early"


@pytest.mark.parametrize(
    ("dates", "more", "message"),
    [
        ([0, 0, 2], {"hpv": ["negative", "positive", None]}, r"two values .* 'hpv' \(1\)"),
        ([0, 1, 2], {"ids": ["A17", "a17 ", "A17"]}, "'A17', 'a17 ', which differ only"),
        ([0, 0, 2], {"types": [[16]] * 3}, "1 visits are exact duplicates.*row 1"),
    ],
)
def test_doubts(dates, more, message):
    with pytest.warns(pimix.DataWarning, match=message):
        people(dates, **more)


def test_years_asked_of_data_in_days(cohort):
    data = cohort.assign(L=cohort["L"] * 365, R=cohort["R"] * 365)
    fit = pimix.fit(data, CLR, "x1")
    for ask in (
        lambda times: pimix.risk_table(data, CLR, "x1", times),
        lambda times: pimix.rank_markers(data, CLR, ["x1"], times[-1]),
        lambda times: fit.risk(times, {"x1": [1]}),
        lambda times: fit.marginal_risk(data, times),
    ):
        ask([0, 5, 365])
        with pytest.warns(pimix.DataWarning, match="up to 5, .* such as days"):
            ask([0, 1, 5])


def test_visits_with_an_empty_id_are_not_one_person():
    with pytest.warns(pimix.DataWarning, match="2 visits dropped: no id"):
        assert people([0, 1, 2], ids=["", "a", ""])["id"].tolist() == ["a"]


def test_rounding_moves_no_visit_out_of_the_window():
    assert people([0.6, 0.7, 1.1], options={"window": 0.5})["prevalent"][0] == 1
