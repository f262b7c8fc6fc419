"""Conditions that define a visit's status, people with only tests, and the guard."""

import io
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pimix
from bench.validation.programme import NEGATIVE_SCREEN, OUTCOME, RESULTS, is_guarded, people_of

NAN, INF = np.nan, np.inf


def intervals(visits, **options):
    people = pimix.visits_to_intervals(visits, "id", "t", "result", **options)
    return people.table[["prevalent", "left", "right"]].to_numpy(float)


@pytest.fixture(scope="module")
def visits():
    return pimix.simulate.programme(6000, seed=1)


@pytest.fixture(scope="module")
def tables():
    return pimix.simulate.programme(6000, tests=True, seed=1)


@pytest.mark.parametrize(
    ("condition", "free"),
    [
        ("a == 'neg'", [1, 1, 1, 0, 0, 0, 0, 0, 0]),
        ("a != 'pos'", [1, 1, 1, 0, 0, 0, 0, 0, 0]),
        ("!(a == 'pos')", [1, 1, 1, 0, 0, 0, 0, 0, 0]),
        ("a == 'neg' & b < 5", [1, 0, 0, 0, 0, 0, 0, 0, 0]),
        ("a == 'neg' | b < 5", [1, 1, 1, 1, 0, 0, 1, 0, 0]),
        ("not (a == 'pos' and b >= 5)", [1, 1, 1, 1, 0, 0, 1, 0, 0]),
    ],
)
def test_a_missing_value_settles_nothing(condition, free):
    rows = {"id": range(9), "t": 0, "result": NAN, "b": [1, 9, NAN] * 3}
    rows["a"] = np.repeat(np.array(["neg", "pos", None]), 3)
    assert (intervals(rows, disease_free_when=condition)[:, 0] == 0).tolist() == free


def test_disease_outweighs_its_absence():
    rows = {"id": [1, 2, 3, 4], "t": 0, "result": ["pos", "neg", "unknown", None]}
    rows |= {"well": [1, 0, 1, 0], "ill": [0, 1, 0, 0]}
    found = intervals(rows, diseased_when="ill", disease_free_when="well")
    assert_allclose(found[:, 0], [1, 1, 0, NAN])


def test_a_measurement_of_1_is_no_diagnosis():
    rows = {"id": 1, "t": [0, 1, 2, 3], "result": [0, 1, 30, 57]}
    found = intervals(rows, diseased_when="result >= 55", disease_free_when="result < 20")
    assert_allclose(found, [[0, 1, 3]])
    with pytest.raises(pimix.DataError, match="List each"):
        intervals(rows, diseased_when="result >= 55")


def test_an_unlisted_result_beside_listed_ones_is_named():
    rows = {"id": [1, 2], "t": 0, "result": ["CIN3", "cancer"], "mm": [1, 2]}
    with pytest.warns(pimix.DataWarning, match="'cancer'. What is not listed"):
        found = intervals(rows, diseased="CIN3", diseased_when="mm > 9", disease_free_when="mm < 0")
    assert_allclose(found[:, 0], [1, NAN])


def test_a_condition_joins_the_rows_and_the_tables_of_one_day():
    rows = {"id": [1, 1, 2, 2], "t": [0, 2, 0, 2], "result": NAN, "a": 0}
    tests = {"id": [1, 1, 2, 2], "t": [2, 2, 2, 3], "b": [0, NAN, 0, NAN], "c": [NAN, 0, NAN, 0]}
    found = intervals(rows, tests=tests, disease_free_when="a + b + c == 0")
    assert_allclose(found, [[0, 2, INF], [NAN, 0, INF]])


def test_faulty_conditions(visits):
    with pytest.warns(pimix.DataWarning) as caught:
        people_of(visits, disease_free_when="hpv == 'Negative'")
    assert "Did you mean 'negative'" in str(caught[0].message)
    for condition, message in [("hvp == 1", "no column 'hvp'"), ("age", "must be true or false")]:
        with pytest.raises(pimix.DataError, match=message):
            people_of(visits, disease_free_when=condition)
    with pytest.raises(TypeError, match="condition in text"):
        people_of(visits, diseased_when=visits["age"] > 1)


def test_a_condition_equals_the_recoded_result(visits):
    recoded = visits.assign(result=visits["result"].mask(visits.eval(NEGATIVE_SCREEN), "negative"))
    people = people_of(visits)
    pd.testing.assert_frame_equal(people.table, people_of(recoded, disease_free_when=None).table)
    assert people.counts["visits_disease_free:_by_condition"] == visits.eval(NEGATIVE_SCREEN).sum()


@pytest.mark.parametrize("options", [{}, {"rounds": ["hpv", "cytology"], "previous": 1}])
@pytest.mark.parametrize("spelt", [(int, int), (int, str), (str, int)])
def test_two_tables_give_the_people_of_one(visits, tables, options, spelt):
    biopsies, screens = (x.astype({"id": kind}) for x, kind in zip(tables, spelt, strict=True))
    one, two = people_of(visits, **options), people_of(biopsies, tests=screens, **options)
    pd.testing.assert_frame_equal(one.table, two.table.astype({"id": int}), check_like=True)
    assert two.counts["people_included:_only_tests"] == 6000 - biopsies["id"].nunique()


def test_without_a_condition_baselines_stay_and_nobody_is_lost(tables, tmp_path):
    biopsies, screens = tables
    biopsies = biopsies.assign(site=biopsies["id"] % 2)
    with pytest.warns(pimix.DataWarning) as caught:
        people = people_of(biopsies, tests=screens, disease_free_when=None)
    assert "with tests and no visit stay" in str(caught[0].message)
    table, seen = people.table.set_index("id"), biopsies["id"].unique()
    alone = people_of(biopsies, disease_free_when=None).table.set_index("id")
    pd.testing.assert_frame_equal(table.loc[alone.index, alone.columns], alone, check_dtype=False)
    assert len(table) == 6000
    assert table.drop(seen)["prevalent"].isna().all()
    assert table["hpv"].notna().all()
    with pytest.warns(pimix.DataWarning):  # they have no site, and no result either
        risks = pimix.risk_table(people, OUTCOME, None, [5], domain="site == 1")
    assert (risks._flow[2].count, risks.counts["people"]) == (6000, (seen % 2).sum())


def test_people_with_only_tests_have_no_date_of_death():
    rows = {"id": [1], "t": [0], "result": ["neg"], "died_on": [4.5]}
    tests, asked = {"id": [2, 2], "t": [1, 2], "a": 0}, {"death": "died_on", "closed": 9}
    with pytest.warns(pimix.DataWarning, match="1 person with tests"):
        table = pimix.visits_to_intervals(rows, "id", "t", "result", tests=tests, **asked).table
    assert table[["end", "died"]].to_numpy().tolist() == [[4.5, 1], [0, 0]]
    asked["disease_free_when"] = "a == 0"
    with pytest.raises(pimix.DataError, match="Give the tests, or a table"):
        intervals(rows, tests=tests, **asked)
    tests["died_on"] = 3.5
    table = pimix.visits_to_intervals(rows, "id", "t", "result", tests=tests, **asked).table
    assert table[["left", "end", "died"]].to_numpy().tolist() == [[0, 4.5, 1], [1, 2.5, 1]]


def test_the_guard_gives_the_column_the_shares_and_the_remedy():
    """At time 1, 90 of 130 screen negative and go unexamined, and so do 8 of the other 40."""
    first = pd.DataFrame({"id": range(130), "t": 0, "hpv": "pos", "result": "neg"})
    later = first.assign(t=1, hpv=["neg"] * 90 + ["pos"] * 40, result=[None] * 98 + ["neg"] * 32)
    with pytest.warns(pimix.DataWarning) as caught:
        intervals(pd.concat([first, later]))
    said = str(caught[0].message)
    assert "69% had hpv 'neg', and 0% of those led to a conclusive result, against 80%" in said
    assert "--disease-free-when \"hpv == 'neg'\" (disease_free_when= in Python)" in said


@pytest.mark.parametrize("as_text", [False, True])
def test_the_guard_finds_the_cut_of_a_measurement(as_text):
    random = np.random.default_rng(1)
    value = np.exp(random.normal(2, 1.2, 6000)).round(1)
    rows = {"id": np.arange(6000) // 4, "t": np.arange(6000) % 4}
    rows["result"] = np.where((value >= 20) & (random.random(6000) < 0.9), "neg", None)
    rows["FIT ug"] = np.where(value < 4, "<4", value.astype(str)) if as_text else value
    with pytest.warns(pimix.DataWarning, match='--disease-free-when "`FIT ug` < 20"'):
        intervals(rows)
    assert np.isfinite(intervals(rows, disease_free_when="`FIT ug` < 20")[:, 0]).mean() > 0.99


def test_when_the_guard_speaks(visits):
    assert is_guarded(visits, disease_free_when=None)
    assert is_guarded(visits, disease_free_when=None, rounds="hpv")
    assert is_guarded(visits[["id", "date", "result"]], disease_free_when=None)
    assert is_guarded(
        visits.drop(columns=["hpv", "cytology"]), disease_free_when=None, covariates=["age"]
    )
    assert not is_guarded(visits)
    assert not is_guarded(visits, disease_free_when="hpv == 'negative'")
    everyone = pimix.simulate.programme(6000, referral=False, seed=1)
    assert not is_guarded(everyone, disease_free_when=None)
    at_random = everyone["result"].where(np.random.default_rng(1).random(len(everyone)) < 0.15)
    assert not is_guarded(everyone.assign(result=at_random), disease_free_when=None)


def test_partitions_give_the_same_people_and_the_same_caution(tables):
    biopsies, screens = tables
    for condition in (NEGATIVE_SCREEN, None):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pimix.DataWarning)
            local = people_of(biopsies, tests=screens, disease_free_when=condition)
            parts = dd.from_pandas(biopsies, 3), dd.from_pandas(screens, 2)
            spread = people_of(parts[0], tests=parts[1], disease_free_when=condition)
        assert repr(spread) == repr(local)
        table = spread.table.compute().sort_values("id", ignore_index=True)
        pd.testing.assert_frame_equal(table, local.table, check_dtype=False)
    assert "Caution" in repr(local)


def test_the_caution_reaches_the_report_and_the_validation(run, tmp_path):
    run("simulate programme -n 5000 -o visits.csv")
    flags = " ".join(f"--{k.replace('_', '-')} {','.join(np.ravel(x))}" for k, x in RESULTS.items())
    intervals = f"intervals visits.csv {flags} --window 90 -o people.csv --account a.json"
    run(intervals, warning="Caution: Most visits")
    table = "table people.csv --account a.json --by hpv --times 5 -o r.html -o r.csv -o r.xlsx"
    run(table, warning="count for nothing")
    assert "count for nothing" in (tmp_path / "r.html").read_text("utf-8")
    for saved in ("r.csv", "r.xlsx"):
        run(f"validate people.csv --table {saved} --times 5", warning="The table was made from")
    validate = "validate people.csv --table r.csv --times 5 --account a.json -o v.html"
    run(validate, warning="The observed risks come from")
    assert "count for nothing" in (tmp_path / "v.html").read_text("utf-8")
    run(f'{intervals} --disease-free-when "{NEGATIVE_SCREEN}"', warning="by condition")
    assert "caution" not in pd.read_csv(io.StringIO(run(f"{table} --format csv")))
    assert "caution" not in pd.read_csv("r.csv")
    assert "taken as disease-free" in (tmp_path / "r.html").read_text("utf-8")


def test_the_caution_stays_with_the_table_of_people(visits):
    with pytest.warns(pimix.DataWarning):
        table = people_of(visits, disease_free_when=None).table
    with pytest.warns(pimix.DataWarning) as caught:
        pimix.risk_table(table[table["age"] > 30], OUTCOME, "hpv", [5])
    said = [str(x.message) for x in caught]
    assert "count for nothing" in said[0]
    assert "In 1 group (hpv negative) most people have no result" in said[1]
