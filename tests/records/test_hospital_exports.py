"""What a hospital's export brings: footers, dates as text, deaths, and ids that lost zeros."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pimix

OUTCOME = pimix.Intervals("L", "R", "C")


@pytest.mark.parametrize("rows", [3, 200_000])
@pytest.mark.parametrize(
    "footer",
    [
        "\r\n(3 rows affected)\r\n\r\nCompletion time: 2020-01-01T10:00:00\r\n",
        "(3 row(s) affected);;\r\n",
        "(1 row)",
        "3 rows selected.\r\n",
    ],
)
def test_a_count_of_rows_below_the_table_is_no_row(tmp_path, footer, rows):
    (path := tmp_path / "export.csv").write_bytes(
        ("id;a;b\r\n" + "1;2;3\r\n" * rows + footer).encode()
    )
    assert pimix.read(path).sum().tolist() == [rows, 2 * rows, 3 * rows]


def test_any_other_short_last_line_is_quoted(tmp_path):
    (path := tmp_path / "export.csv").write_text("id,a,b\n" + "1,2,3\n" * 5 + "End\n")
    with pytest.raises(pimix.DataError, match="line 7 .* starts 'End', and has 1 field where"):
        pimix.read(path)


@pytest.fixture
def dated(cohort):
    random = np.random.default_rng(1)
    seen = pd.Timestamp("2010-01-01") + pd.to_timedelta(random.integers(0, 2000, len(cohort)), "D")
    born = seen - pd.to_timedelta(random.integers(9000, 24000, len(cohort)), "D")
    return cohort.assign(seen=seen, born=born)


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize("layout", ["%d.%m.%Y", "%m/%d/%Y %H:%M", "%Y-%m-%d", "%d%b%Y"])
def test_dates_written_as_text_compare_and_subtract_as_dates(dated, layout, kind):
    text = dated.assign(**{k: dated[k].dt.strftime(layout).astype(kind) for k in ("seen", "born")})
    text.index += 10
    fit = pimix.fit(text, OUTCOME, domain="seen < '2013-01-01' & born < seen")
    assert fit.counts["people"] == (dated["seen"].dt.year < 2013).sum()
    table = pimix.risk_table(text, OUTCOME, "cut((seen - born) / 365.25, [40])", [5]).table
    is_young = (dated["seen"] - dated["born"]).dt.days < 40 * 365.25
    assert table["people"].tolist() == [is_young.sum(), (~is_young).sum()]


def test_a_lone_date_that_may_put_the_day_first_is_named(dated):
    with pytest.warns(pimix.DataWarning, match="'01.02.2013' is read with the month first"):
        fit = pimix.fit(dated, OUTCOME, domain="seen < '01.02.2013'")
    assert fit.counts["people"] == (dated["seen"] < "2013-01-02").sum()


@pytest.mark.parametrize(
    "domain", ["site in ['Zurich', 'Bern']", "site != 'Zurich'", "site.isin(['Bern', 'Zurich'])"]
)
def test_a_misspelt_label_in_a_domain_is_named(cohort, domain):
    cohort["site"] = np.where(cohort["x1"], "Zürich", "Bern")
    with pytest.warns(pimix.DataWarning, match="names 'Zurich'.*Did you mean 'Zürich'"):
        pimix.fit(cohort, OUTCOME, domain=domain)


def test_a_list_of_labels_defines_groups(cohort):
    cohort["type"] = np.where(cohort["x1"], "16", "other")
    table = pimix.risk_table(cohort, OUTCOME, "type in ['16']", [5]).table
    assert table["people"].tolist() == cohort["x1"].value_counts().sort_index().tolist()


def test_ids_that_lost_their_zeros_are_named():
    visits = {"id": ["000002", "2", "30"], "time": [0, 1, 0], "result": [0, 1, 0]}
    with pytest.warns(pimix.DataWarning, match="'000002', '2', which differ only .* leading zeros"):
        pimix.visits_to_intervals(visits, "id", "time", "result")


def test_day_numbers_and_unknown_dates_among_dates():
    visits = {"id": [1] * 3, "date": ["2019-04-07", "43572", "Unknown"], "result": [0, 1, 0]}
    with pytest.raises(pimix.DataError, match="'43572', which is no date.*--date-order serial"):
        pimix.visits_to_intervals(visits, "id", "date", "result")
    with pytest.warns(pimix.DataWarning, match="Unknown in 1 row|1 visit ignored: no date"):
        people = pimix.visits_to_intervals(
            visits, "id", "date", "result", date_order="serial", unit="days"
        )
    assert people.table["right"].tolist() == [10]


DEATHS = """id,date,result,death,moved
1,2010-01-01,0,2010-01-31,
2,2010-01-01,0,,
3,2010-01-01,0,2011-06-01,
4,2010-01-01,0,2010-03-01,2010-01-11
5,2010-01-01,0,,2010-01-21
"""


def test_dates_of_death_become_an_end_and_a_flag(run, tmp_path):
    (tmp_path / "visits.csv").write_text(DEATHS)
    command = "intervals visits.csv --death death --end moved --unit days"
    assert "--closed" in run(command, status=2)
    assert "must be a date" in run(f"{command} --closed 7", status=2)
    run(f"{command} --closed 2010-12-31 -o people.csv", warning="5  people")
    people = pd.read_csv("people.csv")
    assert people["end"].tolist() == [30, 364, 364, 10, 20]
    assert people["died"].tolist() == [1, 0, 0, 0, 0]


def test_deaths_on_a_plain_clock_in_rounds_and_partitions():
    import dask.dataframe as dd

    visits = pd.DataFrame({"id": [1, 1, 2], "time": [0, 2, 1], "result": 0, "hpv": 1})
    visits["death"] = [np.nan, 3, np.nan]
    for data in (visits, dd.from_pandas(visits, 2)):
        table = pimix.visits_to_intervals(
            data, "id", "time", "result", rounds="hpv", death="death", closed=8
        ).table
        table = getattr(table, "compute", table.copy)().sort_values(["id", "round"])
        assert_allclose(table[["end", "died"]], [[3, 1], [1, 1], [7, 0]])


def test_people_stand_for_their_table():
    visits = pimix.simulate.health_records(5000, seed=1)
    results = {"diseased": ["CIN3", "cancer"], "disease_free": ["negative", "CIN1"]}
    people = pimix.visits_to_intervals(
        visits, "id", "date", "result", inconclusive="unsatisfactory", window=90, **results
    )
    outcome = pimix.Intervals("left", "right", "prevalent")
    fit = pimix.fit(people, outcome, "hpv")
    assert fit.log_likelihood == pimix.fit(people.table, outcome, "hpv").log_likelihood
    found, expected = (pimix.validate(fit, x, outcome, 3).table for x in (people, people.table))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(("listed", "status"), [("neg", ""), ("neg,", "0"), ("''", "0")])
def test_a_blank_result_means_what_it_is_listed_as(run, tmp_path, listed, status):
    (tmp_path / "visits.csv").write_text("id,time,result\n1,0,\n1,2,CIN3\n")
    printed = run(f"intervals visits.csv --diseased CIN3 --disease-free {listed}", warning="people")
    assert printed.splitlines()[1].split(",")[1].removesuffix(".0") == status


@pytest.mark.parametrize(
    "text",
    [
        "id,result\n--,------\n1,a\n2,b\n\n(2 rows affected)\n",
        " id | result \n----+--------\n  1 | a\n  2 | b\n(2 rows)\n\n",
    ],
)
def test_a_line_of_dashes_under_the_header_is_no_row(tmp_path, text):
    (path := tmp_path / "export.txt").write_text(text)
    assert pimix.read(path).to_dict("list") == {"id": [1, 2], "result": ["a", "b"]}


@pytest.mark.parametrize(
    ("by", "people"),
    [
        ("cut(fit, [10, 40, 400])", [300, 600, 300, 300]),
        ("fit >= 120", [900, 600]),
        ("fit >= '120'", [900, 600]),
        ("10 > fit", [1200, 300]),
        ("fit <= 400", [300, 1200]),
    ],
)
def test_results_at_a_limit_of_detection_take_their_side(cohort, by, people):
    cohort["fit"] = ["<10", "10", "25.5", "130", "> 400"] * 300
    assert pimix.risk_table(cohort, OUTCOME, by, [5]).table["people"].tolist() == people


def test_such_a_result_is_no_number_where_its_bound_does_not_decide(cohort):
    cohort["fit"] = ["<10", "10", "25.5", "130", "> 400"] * 300
    for by in ("cut(fit, [5])", "fit > 500"):
        with pytest.raises(pimix.DataError, match="may lie on either side"):
            pimix.risk_table(cohort, OUTCOME, by, [5])
    with pytest.raises(pimix.DataError, match="has '<10'.*banded by cut"):
        pimix.fit(cohort, OUTCOME, "log(fit)")
    with pytest.raises(pimix.DataError, match="backticks"):
        pimix.risk_table(cohort, OUTCOME, "cut('fit', [10])", [5])


def test_duplicates_are_in_the_account():
    visits = {"id": [1, 1, 1, 1, None], "time": [0, 2, 3, 3, 0], "result": [0, 1, 1, 1, 0]}
    with pytest.warns(pimix.DataWarning, match="duplicates|no id"):
        counts = pimix.visits_to_intervals(visits, "id", "time", "result").counts
    aside = {name: count for name, count in counts.items() if ":" in name}
    assert aside == {
        "visits_dropped:_no_id": 1,
        "visits_dropped:_duplicate": 1,
        "visits_ignored:_after_diagnosis": 1,
    }


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("flags", ["--end end --died died", "--cause kind --disease 2"])
def test_a_saved_table_is_validated_with_what_competes_in_it(run, cohort, tmp_path, flags, suffix):
    random = np.random.default_rng(1)
    seen = cohort["R"].where(cohort["R"] < np.inf, cohort["L"])
    cohort["end"], cohort["died"] = seen + random.exponential(2, 1500), random.integers(0, 2, 1500)
    cohort["kind"] = np.where(cohort["C"] == 0, random.integers(1, 3, 1500), 2)
    cohort.to_csv(tmp_path / "people.csv", index=False)
    run(f"table people.csv --by x1 --times 5 {flags} -o risks.{suffix}", warning="")
    command = f"validate people.csv --table risks.{suffix} --times 5 --format json"
    assert run(command, warning="") == run(f"{command} {flags}", warning="")


def test_labels_name_the_groups_in_print_and_in_a_validation(run, cohort, tmp_path):
    cohort.assign(x2=cohort["x2"].mask(cohort.index < 99)).to_csv(tmp_path / "a.csv", index=False)
    label = "--times 5 --label 'cut(x2, [0.5])=Dose'"
    printed = run(f"table a.csv --by 'cut(x2, [0.5])' {label} -o risks.csv", warning="")
    assert [line.split()[0] for line in printed.splitlines()] == [
        "Dose",
        "<0.5",
        ">=0.5",
        "(missing)",
    ]
    run(f"validate a.csv --table risks.csv {label} --label unit=years -o v.html", warning="")
    page = (tmp_path / "v.html").read_text("utf-8")
    assert "Dose &lt;0.5" in page
    assert "disease by 5 years" in page


def test_codes_still_sort_as_text(cohort):
    cohort["icd"] = ["1530", "154", "250", "V12", "16"] * 300
    assert pimix.fit(cohort, OUTCOME, domain="icd >= '153' & icd < '155'").counts["people"] == 600
