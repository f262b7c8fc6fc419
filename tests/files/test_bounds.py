"""Sizes that no user brings are refused quickly, and no file is written under a false name."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from oracles import CLR

import pimix
from pimix.files import compression, spreadsheets


def workbook(path, value):
    book = openpyxl.Workbook()
    for row in [("a", "b"), (1, 2), (3, 4)]:
        book.active.append(row)
    book.active.cell(20_000, 10_000, value).number_format = "0.00"
    book.save(path)
    return path


def test_a_formatted_cell_far_away_is_no_part_of_the_table(tmp_path):
    table = pimix.read(workbook(tmp_path / "a.xlsx", None))
    assert table.to_dict("list") == {"a": [1, 3], "b": [2, 4]}


def test_a_value_far_away_is_refused(tmp_path):
    with pytest.raises(pimix.DataError, match=f"over {spreadsheets._MOST_CELLS:,} cells"):
        pimix.read(workbook(tmp_path / "a.xlsx", 1))


@pytest.mark.parametrize("name", ["a.csv.gz", "a.zip", "a.xlsx", "a.rds"])
def test_unpacking_stops(name, tmp_path, monkeypatch):
    monkeypatch.setattr(compression, "_ALWAYS", 1_000_000)
    path, text = tmp_path / name, b"a\n" + b"1\n" * 1_000_000
    if path.suffix in (".gz", ".rds"):
        path.write_bytes(gzip.compress(text))
    else:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", text)
    with pytest.raises(pimix.DataError, match="over 200 times its size"):
        pimix.read(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": "x1", "breaks": np.linspace(1, 9, 100_000)}, "200"),
        ({"model": "piecewise", "breaks": np.linspace(0, 99, 100_000)}, "1,000"),
        ({"bootstrap": 10**9}, "1,000,000"),
        ({"domain": " + ".join(["x1"] * 600) + " > 0"}, "too involved"),
        ({"domain": "(" * 600 + "x1 > 0" + ")" * 600}, "Cannot read the expression"),
        ({"formula": f"I({' * '.join(['x2'] * 3000)})"}, "too involved"),
    ],
)
def test_an_argument_out_of_all_proportion(cohort, options, message):
    with pytest.raises(ValueError, match=message):
        pimix.fit(cohort, CLR, **options)


def test_hundreds_of_causes():
    data = pd.DataFrame({"t": range(1, 601), "event": 1, "cause": np.arange(600) // 2})
    with pytest.raises(pimix.DataError, match="300 causes, and the limit is 100"):
        pimix.fit_competing(data, pimix.RightCensored("t", "event"), "cause")


def test_a_name_that_promises_another_format(cohort, run, tmp_path):
    with pytest.raises(ValueError, match=r"as \.html.*JSON"):
        pimix.fit(cohort, CLR).save(tmp_path / "fit.html")
    assert "as .dta" in run("simulate --n 50 --output people.dta", status=2)
    assert not list(tmp_path.iterdir())


def test_a_read_only_file_is_kept(cohort, tmp_path):
    (path := tmp_path / "fit.json").write_text("kept")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        pimix.fit(cohort, CLR).save(path)
    assert path.read_text() == "kept"


def test_a_label_that_xml_forbids(cohort, tmp_path):
    data = cohort.assign(group=np.where(cohort["x1"], "a\ufffeb", "c"))
    pimix.risk_table(data, CLR, "group", [5], model="weibull").save(tmp_path / "risks.xlsx")
    assert pd.read_excel(tmp_path / "risks.xlsx")["group"].tolist() == ["a b", "c"]
