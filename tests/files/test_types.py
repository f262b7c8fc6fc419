"""Typed files keep their types, codes keep their text, and what pimix writes it reads back."""

import bz2
import io
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
from oracles import CLR

import pimix
from pimix.files.writing import write_table

WORDS = ["250.0", "250.00", "007", "NA", "null", "bénin", "=1+1", "-x", "'=a", "a, b", 'q"', "TRUE"]


def typed_table(seed):
    random = np.random.default_rng(seed)
    n = int(random.integers(20, 60))

    def gaps(values):
        return pd.Series(values).mask(random.random(n) < random.choice([0, 0.2]))

    return pd.DataFrame(
        {
            "whole": random.integers(-(10**9), 10**9, n),
            "count": gaps(random.integers(0, 9, n)).astype(float),
            "real": gaps(random.normal(size=n) * 10.0 ** random.integers(-8, 8, n)),
            "text": gaps(np.array(random.choice(WORDS, n).tolist(), dtype=object)),
            "day": gaps(np.datetime64("1950-01-01", "s") + 86400 * random.integers(0, 30_000, n)),
        }
    )


def with_readstat(writer):
    def write(table, path):
        dates = [None if pd.isna(x) else x.date() for x in table["day"]]
        getattr(pyreadstat, writer)(table.assign(day=dates), str(path))

    return write


def with_openpyxl(table, path):
    book = openpyxl.Workbook()
    for row in [table.columns, *table.astype(object).to_numpy()]:
        book.active.append([None if pd.isna(x) else x for x in row])
    for cell in book.active["D"]:
        cell.data_type = "s" if cell.value else "n"
    book.save(path)


def with_rdata(table, path):  # which writes no dates
    text = table["text"].astype(object).where(table["text"].notna(), None)
    rdata.write_rds(path, table.drop(columns="day").assign(text=text).astype({"whole": "int32"}))


WRITERS = {
    "parquet": lambda table, path: pq.write_table(pa.table(table), path),
    "feather": lambda table, path: table.to_feather(path),
    "arrow": lambda table, path: polars.from_pandas(table).write_ipc_stream(path),
    "xlsx": with_openpyxl,
    "dta": with_readstat("write_dta"),
    "sav": with_readstat("write_sav"),
    "xpt": with_readstat("write_xport"),
    "rds": with_rdata,
}


def assert_same_values(found, table, rtol=1e-15):
    for name, values in found.items():
        assert values.isna().tolist() == table[name].isna().tolist()
        if name == "real":
            np.testing.assert_allclose(values, table[name], rtol=rtol)
        else:
            assert values.dropna().tolist() == table[name].dropna().tolist()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("suffix", WRITERS)
def test_a_round_trip_through_the_format_s_own_library(suffix, seed, tmp_path):
    WRITERS[suffix](table := typed_table(seed), path := tmp_path / f"table.{suffix}")
    found = pimix.read(path)
    assert list(found) == list(table)[: 5 - (suffix == "rds")]
    assert_same_values(found, table)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "suffix", ["csv", "tsv", "csv.gz", "csv.bz2", "xlsx", "parquet", "feather"]
)
def test_pimix_reads_what_it_writes(suffix, seed, tmp_path):
    table = typed_table(seed)
    if "sv" in suffix:
        table["day"] = table["day"].dt.strftime("%Y-%m-%d")
    write_table(table.rename(columns={"whole": "=sum"}), path := tmp_path / f"table.{suffix}")
    found = pimix.read(path).rename(columns={"=sum": "whole"})
    assert_same_values(found, table, rtol=1e-15 * (suffix == "xlsx"))


def test_r_s_classes():
    table = pimix.read(Path(__file__).with_name("classes.rds"), labels="sex")
    found = {
        k: [None if x is pd.NA or x != x else x for x in v] for k, v in table.iloc[:, :-1].items()
    }
    days = [pd.Timestamp("2010-04-03"), pd.Timestamp("2011-12-31"), None]
    assert table["types"][1] == 31
    assert found == {
        "id": [9007199254740993, 7, None],
        "when": [pd.Timestamp("2010-04-03 00:30"), pd.Timestamp("2011-12-31 23:30"), None],
        "parts": days,
        "day": days,
        "gap": [1, 2.5, None],
        "scaled": [-1, 0, 1],
        "pair.1": [1, 2, 3],
        "pair.2": [4, 5, 6],
        "count": [1, None, 3],
        "flag": [True, None, False],
        "code": ["NA", "007", None],
        "latin": ["bénin", "a", "b"],
        "grade": ["low", None, "high"],
        "sex": ["female", "male", None],
    }


@pytest.mark.parametrize(
    ("suffix", "shown", "stored"),
    [
        ("dta", "%tdDD/NN/CCYY", 18353),
        ("dta", "%-td", 18353),
        ("dta", "%tcDDmonCCYY_HH:MM", 18353 * 86_400_000),
        ("dta", "%tm", 603),
        ("dta", "%tq", 201),
        ("sav", "EDATE10", (18353 + 137775) * 86_400),
        ("sav", "MOYR8", (18353 + 137775) * 86_400),
        ("xpt", "DDMMYYS10", 18353),
        ("xpt", "E8601DT", 18353 * 86_400),
    ],
)
def test_a_display_format_makes_a_date(suffix, shown, stored, tmp_path):
    writer = getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")
    path = tmp_path / f"a.{suffix}"
    writer(pd.DataFrame({"d": [float(stored)]}), str(path), variable_format={"d": shown})
    assert pimix.read(path)["d"][0] == pd.Timestamp("2010-04-01")


def test_declared_missing_values_and_old_encodings(tmp_path):
    table = pd.DataFrame({"x": [1.0, 9, 97], "w": ["a", "?", "b"]})
    missing = {"x": [9, {"lo": 90, "hi": 99}], "w": ["?"]}
    pyreadstat.write_sav(table, str(tmp_path / "a.sav"), missing_ranges=missing)
    assert pimix.read(tmp_path / "a.sav").isna().sum().tolist() == [2, 1]
    pd.DataFrame({"n": pd.array([1, None], "Int8")}).to_stata(tmp_path / "a.dta", write_index=False)
    assert pimix.read(tmp_path / "a.dta")["n"].dtype == float
    pyreadstat.write_xport(pd.DataFrame({"w": ["bXnin"]}), str(path := tmp_path / "a.xpt"))
    path.write_bytes(path.read_bytes().replace(b"bXnin", "bénin".encode("latin-1")))
    with pytest.warns(pimix.DataWarning, match="cp1252"):
        assert pimix.read(path)["w"][0] == "bénin"
    assert pimix.read(path, encoding="latin1")["w"][0] == "bénin"


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_name_groups_and_codes_stay_numbers(suffix, cohort, run):
    labels = {"x1": {0: "negative", 1: "HPV"}, "C": {0: "well", 1: "ill"}}
    table = cohort.replace(np.inf, np.nan)
    getattr(pyreadstat, f"write_{suffix}")(
        table, path := f"a.{suffix}", variable_value_labels=labels
    )
    found, coded = (pimix.risk_table(x, CLR, "x1", [5]).table for x in (path, cohort))
    assert found["x1"].tolist() == ["negative", "HPV"]
    np.testing.assert_allclose(found["risk"], coded["risk"])
    assert "HPV" in run(f"table {path} --by x1 --times 5")
    assert "HPV" in run(f"fit {path} --formula x2 --by x1 --times 5", warning="use 'x1'")
    assert list(pimix.fit(path, CLR, "x1", domain="x1 >= 0").hazard_ratios.index) == ["x1"]


@pytest.mark.parametrize("cell", ["#VALUE!", "#DIV/0!", "=A2+1"])
@pytest.mark.parametrize("name", ["R", "x1"])
def test_a_failed_formula_is_named_where_it_is_used(cell, name, cohort, tmp_path):
    table = cohort[:200].replace(np.inf, np.nan).astype(object).assign(unused=cell)
    table.to_excel(path := tmp_path / "a.xlsx", index=False)
    assert pimix.fit(path, CLR, "x1", prevalence="1").counts["rows_used"] == 200
    table.loc[3, name] = cell
    table.to_excel(path, index=False)
    with pytest.raises(pimix.DataError, match=f"'{name}' has the spreadsheet error #.* in row 3"):
        pimix.fit(path, CLR, "x1")


def test_cells_of_several_types(tmp_path):
    table = {"a": [3.125, "2,5", "NA", 4], "b": [16, "other", 18, None], "c": ["1", "2", "3", "4"]}
    table |= {"d": ["007", 7, 8, 9], "e": ["#N/A", 1, 2, 3]}
    pd.DataFrame(table).to_excel(path := tmp_path / "a.xlsx", index=False)
    with pytest.warns(pimix.DataWarning, match="'e' is #N/A in 1 row,"):
        found = pimix.read(path, labels="d").fillna({"a": 0, "b": "", "e": 0}).to_dict("list")
    assert found == {
        "a": [3.125, 2.5, 0, 4],
        "b": ["16", "other", "18", ""],
        "c": [1, 2, 3, 4],
        "d": ["007", "7", "8", "9"],
        "e": [0, 1, 2, 3],
    }


def test_arrow_s_other_types_and_folders(cohort, run):
    table = cohort.assign(types=[[16, 18]] * len(cohort), site=["01", "1", "2"] * 500)
    table.to_parquet("parts", partition_cols=["x1", "site"])
    found = pimix.read("parts")
    assert (found["x1"].dtype.kind, set(found["site"])) == ("i", {"01", "1", "2"})
    expected = pimix.fit(cohort, CLR, "x1").log_likelihood
    for data in ("parts", polars.from_pandas(table).lazy(), pa.table(table).to_reader()):
        assert pimix.fit(data, CLR, "x1").log_likelihood == pytest.approx(expected)
    assert "'types' holds lists" in run("fit parts --formula types", 2)
    assert "would overwrite" in run("fit parts --save parts/fit.json", 2)
    pq.write_table(pa.table({"id": [2**53 + 1, None], "n": [Decimal(3), Decimal(4)]}), "a.parquet")
    found = pimix.read("a.parquet")
    assert (found["id"][0], found["n"].dtype) == (2**53 + 1, np.int64)


def test_codes_keep_their_text_wherever_they_are_labels(cohort, run):
    codes = ["09", "795.1", "795.10"]
    cohort.assign(code=codes * 500).to_csv("a.csv", index=False)
    assert pimix.risk_table("a.csv", CLR, "code", [5]).table["code"].tolist() == codes
    assert pimix.fit("a.csv", CLR, domain="code == '795.10'").counts["rows_used"] == 500
    assert "C(code)[T.795.10]" in run("fit a.csv --formula 'C(code)' --save fit.json")
    fit = pimix.load("fit.json")
    expected = fit.risk([5], {"code": codes})["risk"].tolist()
    for code, risk in zip(codes, expected, strict=True):
        Path("new.csv").write_text(f"code\n{code}\n")
        assert fit.risk([5], "new.csv")["risk"][0] == risk
    assert fit.risk([5], {"code": [9]})["risk"][0] == expected[0]
    assert list(pimix.fit("a.csv", CLR, "code").hazard_ratios.index) == ["code"]
    with pytest.warns(pimix.DataWarning, match="'795.10' as '795.1'"):
        pimix.read("a.csv")


def test_ids_results_and_covariates_pass_through_the_command(run):
    Path("v.csv").write_text(
        'id,time,result,site\n00123,0,"CIN1, treated",01\n00123,1,"CIN3, treated",\n'
        "123,0,250,=A1\n123,2,250.0,\n"
    )
    listed = "--diseased 'CIN3, treated' --diseased 250.0 --disease-free '250,CIN1, treated'"
    written = run(f"intervals v.csv {listed}", warning="people")
    table = pd.read_csv(io.StringIO(written), dtype={"id": str})
    assert table[["id", "right", "site"]].to_numpy().tolist() == [
        ["00123", 1, "01"],
        ["123", 2, "'=A1"],
    ]
    assert "the result '250.0'" in run(
        "intervals v.csv --disease-free '250,CIN1, treated,CIN3, treated'", 2
    )


@pytest.mark.parametrize("level", [1, 9])
def test_bzip2(level, tmp_path):
    (tmp_path / "a.bz2").write_bytes(bz2.compress(b"BZh1,b\n1,2\n", level))
    assert pimix.read(tmp_path / "a.bz2").to_dict("list") == {"BZh1": [1], "b": [2]}


def test_a_quotation_that_never_closes_loses_no_rows(tmp_path):
    (tmp_path / "a.csv").write_text('a,b\n1,x\n2,"y\n3,z\n')
    with pytest.raises(pimix.DataError, match="line 3 .* never closed"):
        pimix.read(tmp_path / "a.csv")
