"""Each kind of doubtful column, in each place where a column is used. The data are simulated."""

import os
import subprocess
import sys
import warnings

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from oracles import CLR

import pimix

SIZE = 240
COHORT = pimix.simulate.cheung(SIZE, seed=1)[["C", "L", "R"]].replace(np.inf, np.nan).round()
COHORT["R"] += 1
THIRDS = np.arange(SIZE) % 3

# The three values of a column x, a condition meant to pick the last, and the words of the warning
# or the refusal that is due. Without those, it must pick just the last, in silence.
KINDS = {
    "value labels": ({1: "negative", 2: "inadequate", 3: "positive"}, "x == 'positive'", None),
    "labels in order": ({1: "NILM", 2: "LSIL", 3: "HSIL"}, "x > 'LSIL'", None),
    "labels in a list": ({1: "NILM", 2: "LSIL", 3: "HSIL"}, "x in ['HSIL']", None),
    "a label that no code has": ({1: "NILM", 2: "LSIL", 3: "HSIL"}, "x == 'HSIl2'", "HSIl2"),
    "single precision": (np.float32([0.1, 0.2, 0.3]), "x > 0.2", None),
    "listed genotypes": (["16", "18", "16,18"], "x == '16,18'", None),
    "months": (["11.2010", "02.2011", "03.2012"], "x > '2012-01-01'", None),
    "two layouts": (["2010-03-04", "25/12/2011", "14/01/2012"], "x > '2012-01-01'", None),
    "Japanese dates": (["2010年3月4日", "2011年9月1日", "2011年10月1日"], "x > '2011-09-30'", None),
    "digits of dates": ([20100304, 20111225, 20120114], "x > '2012-01-01'", None),
    "codes that sort": (["C50.1", "C52", "C53.9"], "x >= 'C53'", None),
    "thousands": (["980", "365", "1.250"], "x < 10", "thousands"),
    "a dash": (["no", "-", "yes"], "x == 1", "'-'"),
    "a code for missing": ([60, 70, -999], "x < 50", "-999"),
    "shortened ids": (["1", "2", "4.85012E+12"], "x == '4.85012E+12'", r"E\+12"),
    "a year of birth": (["15-MAR-75", "15-MAR-55", "15-MAR-48"], "x < '1950-01-01'", "two-digit"),
    "a word beside codes": ([0, 1, 2], "x == 'positive'", "column of numbers"),
    "a code beside words": (["M", "U", "F"], "x == 0", "names 0|is constant"),
    "no order": (["HSIL", "LSIL", "NILM"], "x > 'LSIL'", "no order"),
    "a misspelt label": (["NILM", "ASC-US", "HSIL"], "x in ['ASCUS', 'HSIL']", "ASCUS"),
    "a bare date": ([1000, 2000, 3000], "x > 2013-02-01", "date in quotes"),
}


def in_a_domain(path, condition):
    return pimix.fit(path, CLR, domain=condition, model="exponential").counts["people"]


def in_a_group(path, condition):
    return pimix.risk_table(path, CLR, condition, [3], model="exponential").table["people"].iloc[-1]


def in_a_formula(path, condition):
    fit = pimix.fit(path, CLR, f"I({condition})", prevalence="1", model="exponential")
    fit.save(saved := path.with_suffix(".json"))
    risk = pimix.load(saved).risk([3], path)["risk"]
    return (risk == risk[2]).sum()


def in_a_visit(path, condition):
    rules = {"diseased_when": condition, "disease_free_when": "time < 0"}
    people = pimix.visits_to_intervals(path, "id", "time", "result", **rules)
    return people.counts["prevalent"]


def after_reduction(path, condition):
    people = pimix.visits_to_intervals(path, "id", "time", "result", covariates=["x"])
    table = people.table.assign(**COHORT.set_axis(["a", "b", "c"], axis="columns"))
    return pimix.fit(table, pimix.Intervals("b", "c", "a"), domain=condition).counts["people"]


def through_dask(path, condition):
    data = dd.from_pandas(pimix.read(path), npartitions=2)
    return in_a_group(data, condition)


@pytest.mark.parametrize(
    "use", [in_a_domain, in_a_group, in_a_formula, in_a_visit, after_reduction, through_dask]
)
@pytest.mark.parametrize("kind", KINDS)
def test_a_column_keeps_its_meaning_or_the_doubt_is_named(kind, use, tmp_path):
    values, condition, words = KINDS[kind]
    table = COHORT.assign(x=np.array(list(values))[THIRDS], id=range(SIZE), time=0, result=0)
    if isinstance(values, dict):
        pyreadstat.write_dta(table, path := tmp_path / "a.dta", variable_value_labels={"x": values})
    elif isinstance(values, np.ndarray):
        table.to_stata(path := tmp_path / "a.dta", write_index=False)
    else:
        table.to_csv(path := tmp_path / "a.csv", index=False, float_format="%g")
    if kind == "listed genotypes" and use in (after_reduction, through_dask):
        words = "decimal comma"  # the column is read before its use is known
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            picked = use(path, condition)
        except pimix.DataError as error:
            picked = None
            warnings.warn(str(error), pimix.DataWarning, stacklevel=1)
    said = pd.Series([str(x.message) for x in caught], dtype=str)
    if words is None:
        assert picked == SIZE // 3, said.tolist()
        assert not said.str.contains("'x'").any()
    else:
        assert said.str.contains(words).any(), said.tolist()


def coded(tmp_path, table, **labels):
    pyreadstat.write_sav(
        pd.DataFrame(table), path := tmp_path / "a.sav", variable_value_labels=labels
    )
    return path


def test_labels_name_results_events_and_causes(tmp_path):
    table = {"id": 1, "t": [1, 2, 3, 4], "died": [2, 1, 2, 2], "why": [7, 0, 8, 7]}
    path = coded(tmp_path, table, died={1: "no", 2: "yes"}, why={7: "cancer", 8: "heart"})
    outcome = pimix.RightCensored("t", "died")
    fit = pimix.fit_competing(path, outcome, "why", disease="heart", model="npmle")
    assert fit.risk([3])["risk"][0] == pytest.approx(3 / 4 / 2)
    people = pimix.visits_to_intervals(
        path, "id", "t", "why", diseased="heart", inconclusive="cancer"
    )
    assert people.table[["left", "right"]].to_numpy().tolist() == [[1, 2]]


def test_labels_that_reverse_the_codes_are_followed_and_named(tmp_path):
    path = coded(tmp_path, {"id": 1, "t": [1, 2, 3], "x": [1, 1, 0]}, x={0: "yes", 1: "no"})
    with pytest.warns(pimix.DataWarning, match="0 is 'yes'"):
        assert pimix.visits_to_intervals(path, "id", "t", "x").table["right"][0] == 2
    with pytest.warns(pimix.DataWarning, match="0 is 'yes'"):
        assert pimix.fit_npmle(path, pimix.RightCensored("t", "x")).counts["exact"] == 1


def test_a_recoded_column_loses_its_labels(tmp_path):
    data = pimix.read(coded(tmp_path, COHORT.assign(x=1 + (THIRDS > 0)), x={1: "neg", 2: "pos"}))
    assert in_a_domain(data, "x == 'neg'") == SIZE // 3
    data["x"] -= 1
    assert in_a_domain(data, "x == 'neg'") == SIZE // 3


def written(tmp_path, text):
    (path := tmp_path / "a.csv").write_text(text, encoding="utf-8")
    return path


def test_declared_types(tmp_path):
    path = written(tmp_path, "a;b;c;d;e\n16,18;11.2010;HSIL;40271;007\n16;12.2011;NILM;;1\n")
    types = {"a": "text", "b": "date", "c": ["NILM", "LSIL", "HSIL"], "d": "date", "e": "number"}
    table = pimix.read(path, types=types)
    assert table["a"].tolist() == ["16,18", "16"]
    assert table[["b", "d"]].iloc[0].astype(str).str[:10].tolist() == ["2010-11-15", "2010-04-03"]
    assert (table["c"] > "LSIL").tolist() == [True, False]
    assert table["e"].tolist() == [7, 1]
    for wrong, message in [
        ({"c": ["HSIL"]}, "'NILM'"),
        ({"c": "int"}, "'int'"),
        ({"z": "text"}, "'z'"),
    ]:
        with pytest.raises(ValueError, match=message):
            pimix.read(path, types=types | wrong)


def test_the_command_shows_columns_and_takes_types(run, tmp_path):
    written(tmp_path, "days;seen;grade;age\n1.250;2010-03-04;HSIL;-999\n980;2011-01-02;NILM;40\n")
    lines = [x.split() for x in run("columns a.csv").splitlines()]
    assert lines[2:6] == [
        ["days", "number?", "0", "1.25", "to", "980"],
        ["seen", "date", "0", "2010-03-04", "to", "2011-01-02"],
        ["grade", "text", "0", "HSIL,", "NILM"],
        ["age", "number?", "0", "-999", "to", "40"],
    ]
    settled = run("columns a.csv --decimal , --types grade=NILM,HSIL")
    assert "980 to 1250" in settled
    assert "NILM < HSIL" in settled
    assert "'grad', which is no column" in run("columns a.csv --types grad=text", status=2)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_row_of_totals_is_nobody(suffix, tmp_path):
    table, path = pd.DataFrame({"id": [1, 2, "Total"], "x": [3, 4, 7]}), tmp_path / f"a.{suffix}"
    (table.to_csv if suffix == "csv" else table.to_excel)(path, index=False)
    with pytest.warns(pimix.DataWarning, match="headed 'Total'"):
        assert pimix.read(path).to_dict("list") == {"id": [1, 2], "x": [3, 4]}


def test_a_stray_quotation_mark_in_a_column_that_is_not_used(tmp_path):
    rows = ["L,R,note", '1,2,"odd', "2,3,fine", '3,4,2" wide', "4,5,", "5,6,", "6,,"]
    with pytest.warns(pimix.DataWarning, match="quotation mark on line 2"):
        pimix.risk_table(written(tmp_path, "\n".join(rows)), pimix.Intervals("L", "R"), None, [2])


def test_the_nulls_of_databases(tmp_path):
    assert pimix.read(written(tmp_path, "a,b\n1,\\N\n2,(null)\n3,4\n"))["b"].count() == 1


@pytest.mark.parametrize("formula", ["x1 + x2 * x2", "x2^2", "x2:x2"])
def test_a_square_that_vanishes(cohort, formula):
    with pytest.warns(pimix.DataWarning, match=r"write I\(x2\^2\)"):
        pimix.fit(cohort, CLR, formula)


def test_bands_that_are_closed_on_the_right():
    data = COHORT.assign(x=THIRDS)
    table = pimix.risk_table(data, CLR, "cut(x, [0, 1], right=TRUE)", [3], model="weibull").table
    assert table.iloc[:, 0].tolist() == ["<=0", ">0 to 1", ">1"]


def test_other_libraries_types(cohort):
    usual = pimix.fit(cohort, CLR).log_likelihood
    words = cohort.assign(C=cohort["C"].map({1: "yes", 0: "no"}))
    wide = pl.from_pandas(cohort).with_columns(key=pl.col("x1").cast(pl.Int128))
    for data in (words.convert_dtypes(dtype_backend="pyarrow"), wide):
        assert pimix.fit(data, CLR).log_likelihood == pytest.approx(usual)


def test_a_date_in_a_format_that_is_built_into_japanese_excel(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["seen"])
    book.active.append([40271])
    book.active["A2"].number_format = "0.00"
    book.active["A2"]._style.numFmtId = 31
    book.save(tmp_path / "a.xlsx")
    assert pimix.read(tmp_path / "a.xlsx")["seen"][0] == pd.Timestamp(2010, 4, 3)


def test_a_persons_own_values_may_stand_on_an_undated_row():
    rows = {"id": 1, "sex": [2, None, None], "time": [None, 0, 1], "result": [None, 0, 1]}
    with pytest.warns(pimix.DataWarning, match="no date"):
        assert pimix.visits_to_intervals(rows, "id", "time", "result").table["sex"].tolist() == [2]


def test_dask_names_numbers_that_it_turned_into_text(cohort):
    data = cohort.assign(age=(20 * cohort["x2"]).round().astype(int).astype(object))
    with pytest.warns(pimix.DataWarning, match="'age' holds numbers as text"):
        pimix.fit(dd.from_pandas(data, npartitions=2), CLR, "age", prevalence="1", prior="log-f")


def test_a_pipe_in_a_local_code_page_takes_any_label(tmp_path):
    path = written(tmp_path, "id,time,result,band\n1,0,0,≥50\n1,1,1,≥50\n")
    command = [sys.executable, "-m", "pimix", "intervals", path]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert printed.decode().strip().endswith("≥50")
