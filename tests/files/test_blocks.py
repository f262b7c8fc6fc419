"""Text that spans many blocks, on its way in and on its way out."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import pimix
from pimix.files import blocks, delimited, lines
from pimix.files.reading import load
from pimix.files.roles import Role
from pimix.files.source import Source
from pimix.files.writing import as_csv, write_table

ROWS = 6000


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK", 1 << 15)
    monkeypatch.setattr(lines, "_ROWS", 500)


@pytest.fixture
def table():
    random = np.random.default_rng(1)
    columns = {
        "id": 1000 + np.arange(ROWS),
        "time": random.random(ROWS).round(6),
        "grade": random.integers(0, 4, ROWS),
        "result": random.choice(["clear", "ill", "né"], ROWS),
        "note": [f"note {j}" for j in range(ROWS)],
    }
    return pd.DataFrame(columns)


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Read text. If `streamed`, the reader may not fall back on holding it whole."""

    def reading(text, streamed=True, compact=False, **roles):
        (path := tmp_path / "a.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        assert path.stat().st_size > 4 * blocks._BLOCK
        with monkeypatch.context() as patch:
            if streamed:
                patch.delattr(delimited, "parse")
            given = lambda names: [roles.get(x, Role.VALUE) for x in names]  # noqa: E731
            return load(Source(path, given, compact=compact))

    return reading


def written(table, end="\n", **options):
    return table.to_csv(index=False, lineterminator=end, **options)


def with_cell(table, name, text, row=ROWS - 7):
    changed = table.astype({name: object})
    changed.loc[row, name] = text
    return changed


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_line_ends_and_quoting(read, table, end, quoting):
    text = written(table, end, quoting=quoting)
    assert_frame_equal(read(text), table)
    assert_frame_equal(read("\ufeff" + text.removesuffix(end)), table)


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_block_never_ends_inside_quotes(read, table, end):
    table["note"] = [f'a{end}"b",{end}{end}{j}' if j > 500 else "a" for j in range(ROWS)]
    assert_frame_equal(read(written(table, end)), table.replace(r"\s+", " ", regex=True))


@pytest.mark.parametrize("blank", ["\n", "\r\n", ",,,,\n", "\n" * 70_000], ids=range(4))
def test_blank_rows_are_no_people(read, table, blank):
    parts = [written(table[:3000]), written(table[3000:], header=False), ""]
    assert_frame_equal(read(blank.join(parts)), table, check_dtype=False)
    found = read(blank.join(parts), note=Role.UNUSED)
    assert_frame_equal(found.iloc[:, :4], table.iloc[:, :4], check_dtype=False)


def test_unused_columns_are_skipped_unless_they_alone_hold_a_row(read, table):
    unused = {"note": Role.UNUSED, "grade": Role.UNUSED}
    assert_frame_equal(read(written(table), **unused), table[["id", "time", "result"]])
    found = read(written(table) + ",,,,lost\n", **unused)
    assert len(found) == ROWS + 1
    assert found.iloc[-1][["id", "time", "result"]].isna().all()


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("name", ["id", "grade"])  # the first is read as integers, the second coded
@pytest.mark.parametrize(
    ("text", "role", "value", "convert"),
    [
        ("2.5", Role.VALUE, 2.5, float),
        (" 9 ", Role.VALUE, 9, int),
        ("NA", Role.VALUE, None, float),
        ("", Role.ID, None, float),
        (str(2**60 + 1), Role.ID, 2**60 + 1, int),
        ("x9", Role.VALUE, "x9", str),
        ("007", Role.ID, "007", str),
        ("0x1F", Role.ID, "0x1F", str),
    ],
)
def test_a_column_whose_type_changes_late(read, table, name, text, role, value, convert, compact):
    found = read(written(with_cell(table, name, text)), compact=compact, **{name: role})[name]
    expected = with_cell(table.assign(**{name: table[name].map(convert)}), name, value)[name]
    assert found.astype(object).where(found.notna(), None).tolist() == expected.tolist()


def test_a_column_that_is_empty_at_first_or_stops_repeating(read, table):
    late = table.index >= 4000
    table = table.assign(grade=table["id"].where(late), result=table["note"].where(late))
    found = read(written(table, float_format="%.10g"))
    assert_frame_equal(found.mask(found.isna()), table)  # pandas 2 has None beside NaN


def test_oddities_in_a_late_block(read, table):
    assert_frame_equal(read(written(table) + "\x1a", streamed=False), table)
    table["result"] = table["result"].replace("né", "none")
    table.loc[ROWS - 7, "result"] = "né"
    with pytest.warns(pimix.DataWarning, match="cp1252"):
        assert_frame_equal(read(written(table).encode("cp1252"), streamed=False), table)
    table.loc[ROWS - 7, "note"] = 'a 5" cut'
    assert_frame_equal(read(written(table).replace('"a 5"" cut"', 'a 5" cut'), False), table)


@pytest.mark.parametrize(
    ("row", "cause"),
    [("1,2\n", "2 fields"), ("1,2,3,4,5,6\n", "6 fields"), ('1,2,3,4,"5\n', "never")],
)
def test_a_broken_late_row_is_named(read, table, row, cause):
    with pytest.raises(pimix.DataError, match=f"line {ROWS + 2} .*{cause}"):
        read(written(table) + row, streamed=False, note=Role.UNUSED)


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.csv.gz", "a.csv.zip"])
def test_what_is_written_reads_back(table, name, tmp_path):
    random = np.random.default_rng(2)
    words = np.array(["a,b", 'say "no"', "NA", "=1+1", "-x", "日本", "long " * 9 + "end", None])
    numbers = [0.1, -0.0, 1e-300, 3.0, 1e15, np.inf, -np.inf, np.nan]
    table = table.assign(
        time=random.normal(size=ROWS) * 10.0 ** random.integers(-20, 12, ROWS),
        edge=random.choice(numbers, ROWS),
        large=pd.array(np.where(table.index % 9, 2**60 + table.index, None), "Int64"),
        word=pd.Series(random.choice(words, ROWS)).infer_objects(),
        flag=table.index % 3 == 0,
    )
    write_table(table.assign(result=table["result"].astype("category")), tmp_path / name)
    assert_frame_equal(pimix.read(tmp_path / name), table, check_exact=True)


@pytest.mark.parametrize("rows", [0, 1, 500, 501, ROWS])
def test_the_cells_are_those_that_pandas_writes(table, rows):
    table = table.assign(
        time=table["time"] + 1,
        day=pd.Timestamp("2010-01-01")
        + pd.to_timedelta(table["id"].where(table["grade"] > 0), "D"),
        many=pd.Categorical((table["id"] % 128).where(table["grade"] > 0).astype("Int64")),
        mixed=pd.Series([1, True, "a\nb", None, 2.5, "c\rd"] * (ROWS // 6), dtype=object),
        empty=np.nan,
    )[:rows][::-1]
    texts = as_csv(table), written(table, quoting=csv.QUOTE_ALL)
    ours, theirs = (list(csv.reader(io.StringIO(x, newline=""))) for x in texts)
    assert ours == theirs


@pytest.mark.parametrize("kind", ["float", "category"])
@pytest.mark.parametrize("levels", [3, 128, 1000])
def test_a_lone_column_keeps_its_missing_rows(kind, levels):
    values = pd.Series(np.arange(ROWS) % (levels + 1.0), name="x").replace(levels, np.nan)
    found = pd.read_csv(io.StringIO(as_csv(values.astype(kind).to_frame())))
    assert_frame_equal(found, values.to_frame())
