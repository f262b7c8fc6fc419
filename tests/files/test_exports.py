"""Files as other programs write them, where a library's default reading would be wrong."""

import re
import zipfile
from datetime import date, datetime
from pathlib import Path

import openpyxl
import pandas as pd
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import pimix


@pytest.mark.parametrize("shown", ["DTHCAUS", "YEARGRP", "DAYSF", "MONTHS"])
def test_a_sas_user_s_own_format_makes_no_date(shown, tmp_path):
    path = str(tmp_path / "a.xpt")
    pyreadstat.write_xport(pd.DataFrame({"x": [1.0, 2]}), path, variable_format={"x": shown})
    assert pimix.read(path)["x"].tolist() == [1, 2]


def test_stata_s_weeks_start_again_each_year(tmp_path):
    table, path = pd.DataFrame({"w": [52.0, 2601, -1]}), str(tmp_path / "a.dta")
    pyreadstat.write_dta(table, path, variable_format={"w": "%tw"})
    assert pimix.read(path)["w"].astype(str).tolist() == ["1961-01-01", "2010-01-08", "1959-12-24"]


def test_a_workspace_with_functions_and_old_text():
    with pytest.warns(pimix.DataWarning) as caught:
        table = pimix.read(Path(__file__).with_name("workspace.RData"))
    assert "cp1252" in str(caught[0].message)
    assert "several columns named 'twice'" in str(caught[1].message)
    assert table["named"].cat.codes.tolist() == [0, -1, 1]
    assert table["until"][0] == pd.Timestamp("2010-04-03 00:30")
    assert table["until"][1].date() == date(9999, 12, 31)
    assert table["latin"][0] == "bé"


def test_parquet_from_spark_and_impala(tmp_path):
    times = [datetime(9999, 12, 31), datetime(2010, 4, 3)]
    table, path = pa.table({"t": times, "w": [b"neg", b"pos"]}), tmp_path / "a.parquet"
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    for place in (path, tmp_path):
        assert pimix.read(place).to_dict("list") == {"t": times, "w": ["neg", "pos"]}
    (tmp_path / "_delta_log").mkdir()
    with pytest.warns(pimix.DataWarning, match="Delta table"):
        pimix.read(tmp_path)


@pytest.mark.parametrize(
    ("kind", "stored", "asks", "expected"),
    [
        ("", "<v>0</v>", True, "#UNCALCULATED!"),
        ("", "<v>0</v>", False, 0),
        ("", "<v>3</v>", True, 3),
        (' t="str"', "", False, "#UNCALCULATED!"),
        (' t="str"', "<v></v>", False, "empty"),
    ],
)
def test_a_stand_in_for_a_formula_s_result(kind, stored, asks, expected, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["a", "b"])
    book.active.append([2, "=A2+1"])
    book.calculation.fullCalcOnLoad = asks
    book.save(first := tmp_path / "a.xlsx")
    cell = f'<c r="B2"{kind}><f>A2+1</f>{stored}</c>'.encode()
    with zipfile.ZipFile(first) as old, zipfile.ZipFile(path := tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb'<c r="B2".*?</c>', cell, old.read(name)))
    found = pimix.read(path)["b"][0]
    assert ("empty" if pd.isna(found) else found) == expected


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    book = openpyxl.Workbook()
    lists = book.create_sheet("lists")
    lists.sheet_state = "hidden"
    for sheet, value in [(book.active, 1), (lists, 2)]:
        sheet.append(["a"])
        sheet.append([value])
    book.save(path := tmp_path / "a.xlsx")
    assert [pimix.read(path, sheet=name)["a"][0] for name in (None, "lists")] == [1, 2]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('id,"age at\nentry"\n1,30\n', {"id": [1], "age at entry": [30]}),
        ('id,n\n1,"a\nb; c\nd; e"\n2,"g\nh\ni"\n', {"id": [1, 2], "n": ["a b; c d; e", "g h i"]}),
        ('"a" "b"\n"1" 7 "a \\"b\\" c"\n"2" 8 "x"\n', {"a": [7, 8], "b": ['a "b" c', "x"]}),
        ('a,b\n"C:\\x\\","y"\n', {"a": ["C:\\x\\"], "b": ["y"]}),
        ("id,smoker\n1,never\n2,.a\n", {"id": [1, 2], "smoker": ["never", "missing"]}),
    ],
)
def test_quoted_cells_and_missing_labels(text, expected, tmp_path):
    (path := tmp_path / "a.txt").write_text(text)
    assert pimix.read(path).fillna("missing").to_dict("list") == expected


def test_a_list_of_types_is_no_decimal_in_silence(tmp_path):
    (path := tmp_path / "a.csv").write_text('hpv,x\n"16,18",2.5\n16,3.5\n')
    with pytest.warns(pimix.DataWarning, match="'16,18', read with a decimal comma"):
        pimix.read(path)
    assert pimix.read(path, labels="hpv")["hpv"].tolist() == ["16,18", "16"]


def test_a_polars_category_s_reference_does_not_depend_on_the_first_row(tmp_path):
    kinds = {"plain": polars.Categorical, "ranked": polars.Enum(["z", "a"])}
    table = polars.DataFrame({name: ["z", "a"] for name in kinds}, kinds)
    table.write_parquet(path := tmp_path / "a.parquet")
    found = pimix.read(path)
    assert found.to_dict("list") == table.to_dict(as_series=False)
    assert [found[name].cat.categories[0] for name in kinds] == ["a", "z"]
