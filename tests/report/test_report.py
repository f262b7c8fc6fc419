"""What a risk table's report, plot and workbook say."""

import html
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pages import CLR, RULES, cohort_of, flow_of, page_of, quiet_table, text_of

import pimix

OUTCOME = pimix.Intervals("left", "right", "prevalent")
RESULTS = {
    "diseased": ["CIN3", "cancer"],
    "disease_free": ["negative", "CIN1"],
    "inconclusive": "unsatisfactory",
}


@pytest.fixture(scope="module")
def visits():
    table = pimix.simulate.health_records(4000, seed=1)
    return table.assign(date=table["date"].mask(table["id"].isin(table["id"].unique()[:7])))


def people_of(visits, **options):
    with pytest.warns(pimix.DataWarning):
        return pimix.visits_to_intervals(
            visits, "id", "date", "result", window=90, **RESULTS, **options
        )


def test_order(cohort):
    grades = np.array(["HSIL", "LSIL", "ASC-US", "normal", None])[np.arange(len(cohort)) % 5]
    data = cohort.assign(grade=grades, age=100 * cohort["x2"])
    plain = quiet_table(data, CLR, ["x1", "grade"], [5]).table
    order = {"Grade": ["normal", "asc-us"], "x1": ["1"]}
    table = quiet_table(data, CLR, ["x1", "grade"], [5], order=order).table
    assert table.equals(plain.take([8, 5, 6, 7, 9, 3, 0, 1, 2, 4]).reset_index(drop=True))
    assert pd.isna(quiet_table(data, CLR, "grade", [5], order=[None]).table["grade"][0])
    by = ["cut(age, [8, 30])", "x1"]
    bands = quiet_table(data, CLR, by, [5], order={"x1": [1, 0]}).table[by[0]]
    assert bands[::2].tolist() == ["<8", "8 to <30", ">=30"]
    with pytest.warns(pimix.DataWarning, match="'norml', which no group.*Did you mean 'normal'"):
        pimix.risk_table(data, CLR, "grade", [5], order=["norml"])
    for bad, words in [
        ({"age": [1]}, "not in by"),
        ([1, 0], "one column"),
        ({"x1": [1, 1]}, "twice"),
    ]:
        with pytest.raises(ValueError, match=words):
            pimix.risk_table(data, CLR, ["x1", "grade"], [5], order=bad)


def test_the_report_follows_people_from_the_export(visits, tmp_path):
    labels = {"hpv": "HPV test", "population": "Women aged 25 to 65", "source": "A health plan"}
    people = people_of(visits)
    result = quiet_table(people, OUTCOME, "hpv", [0, 1, 5], domain="age >= 30", labels=labels)
    text, flow = text_of(page := page_of(result, tmp_path)), flow_of(page)
    for words in [
        "Risk of CIN3 or cancer by HPV test",
        "at baseline, by 1 year and by 5 years",
        "Women aged 25 to 65",
        "A health plan",
        "Time since baseline, years",
        "within 90 days of baseline",
        "doi:10.1002/sim.7380",
        f"pimix {pimix.__version__}",
    ]:
        assert words in text
    young = (people.table["age"] < 30).sum()
    assert flow[0] == ("stage", len(visits), "visits in the export")
    assert ("stage", 4000, "people in the export") in flow
    assert [n for role, n, _ in flow if role == "loss"] == [7, young]
    last = flow.index(("stage", 4000 - 7 - young, "people analysed"))
    assert sum(n for _, n, _ in flow[last + 1 :]) == flow[last][1]


def test_rounds_are_not_called_people(visits, tmp_path):
    people = people_of(visits.assign(screen="done"), rounds="screen")
    for data in (people, people.table):
        result = quiet_table(data, OUTCOME, None, [3], design=pimix.Survey(clusters="id"))
        page = page_of(result, tmp_path)
        assert ("stage", len(people.table), "rounds analysed") in flow_of(page)
        assert "Rounds under observation" in page
        assert "Counts are of screening rounds" in repr(result)
        assert "were not taken as independent" in page
        assert "People" not in text_of(page)


def test_the_call_in_the_report_makes_the_same_table(tmp_path):
    data = pimix.simulate.hyun(seed=1)
    options = {"thresholds": RULES, "order": np.array([1, 0]), "title": "It's <ours>", "level": 0.9}
    design = pimix.TwoPhase("weight", "stratum")
    result = quiet_table(data, CLR, "x1", np.array([0, 3]), design=design, **options)
    page = page_of(result, tmp_path, contrasts=0, kind="ratio")
    names = {"pimix": pimix, "data": data}
    exec(html.unescape(re.search(r"(?s)<pre>(.*)</pre>", page)[1]), names)
    assert names["risks"].table.equals(result.table)
    assert "a two-phase stratified sample, with weights (weight) and strata (stratum)" in page
    assert f">{result.contrasts(0, 'ratio')['estimate'][1]:#.3g}<small>" in page


def test_the_chart_puts_risks_on_the_right_side_of_the_threshold(tmp_path):
    data = cohort_of({"a": [0, 10, 40, 0, 950], "b": [0, 100, 40, 0, 860]})
    page = page_of(quiet_table(data, CLR, "g", [5], thresholds=RULES[:1]), tmp_path)
    low, high = map(float, re.findall(r'<circle cx="([\d.]+)%" r', page))
    rule = float(re.search(r'class="rule" x1="([\d.]+)%', page)[1])
    assert (rule - low) / (high - low) == pytest.approx(np.log10(4), abs=0.01)
    assert re.findall(r'<span class="action (a\d)">(\w+)', page)[-2:] == [
        ("a5", "routine"),
        ("a0", "refer"),
    ]


@pytest.mark.parametrize("counted", [False, True])
def test_curves_end_before_the_last_person_and_count_those_left(tmp_path, counted):
    time = np.r_[np.repeat(np.arange(1, 9), 50), 10]
    data = pd.DataFrame({"t": time, "d": np.arange(401) % 5 == 0})
    options = {"model": "npmle", "labels": {"unit": "years"}}
    if counted:
        data, options["design"] = data.value_counts().reset_index(), pimix.Frequency("count")
    result = quiet_table(data, pimix.RightCensored("t", "d"), None, [10], **options)
    assert result.table["risk"][0] == 1
    axes = result.plot()
    assert axes.lines[0].get_xdata().max() == 8
    assert axes.lines[0].get_ydata().max() < 0.5
    assert axes.get_xlabel() == "Time since baseline, years"
    expected = [str((time >= t).sum()) for t in (0, 2, 4, 6, 8)]
    assert [x.get_text() for x in axes.texts if x.get_text().isdigit()] == expected
    page = page_of(result, tmp_path)
    assert re.findall(r'y="10" text-anchor="middle">(.*?)<', page) == expected
    assert ">100%<" not in page.partition("<h2>Curves")[2]


def test_the_check_of_fit_tells_a_wrong_model(tmp_path):
    time = np.random.default_rng(1).weibull(3, 3000)
    data, shares = {"t": np.minimum(time, 1.2), "d": time < 1.2}, []
    for model in ("weibull", "exponential"):
        result = quiet_table(data, pimix.RightCensored("t", "d"), None, [1], model=model)
        shares.append(
            int(re.search(r"limits everyone (\d+)%", text_of(page_of(result, tmp_path)))[1])
        )
    assert shares[0] < 40
    assert shares[1] > 80


def awkward(name):
    cohort, followed = pimix.simulate.cheung(1500, seed=1), pimix.RightCensored("t", "d")
    exact = cohort.assign(t=0.5 + 5 * cohort["x2"], d=np.isfinite(cohort["R"]), start=0.25)
    if name == "screens":
        screens = pimix.Screens("id", "time", "screen", "confirmed")
        return pimix.simulate.witte(300, seed=1), screens, None, {"sensitivity": 0.8}
    if name == "blank":
        groups = {
            "a": [0, 9, 40, 0, 90],
            "b": [8, 0, 0, 0, 0],
            None: [0, 6, 0, 0, 0],
            "": [0, 0, 0, 1, 0],
        }
        return cohort_of(groups), CLR, "g", {"thresholds": RULES}
    if name == "piecewise":
        late = pimix.RightCensored("t", "d", "start")
        return exact, late, "x1", {"model": "piecewise", "breaks": [0, 2, np.inf]}
    if name == "clashing names":
        renamed = exact.rename(columns={"x1": "action"}).assign(time="a", people=2.5, source=True)
        return renamed, followed, ["action", "time", "people", "source"], {}
    if name == "many groups":
        return cohort.assign(g=np.arange(1500) % 300), CLR, "g", {"thresholds": RULES}
    if name == "survey":
        return pimix.simulate.hyun(seed=1), CLR, "x1", {"design": pimix.Survey("weight", "stratum")}
    return cohort, CLR, "x1", {"model": name}


@pytest.mark.parametrize("suppress", [0, 5])
@pytest.mark.parametrize(
    "name",
    "screens,blank,piecewise,clashing names,many groups,survey,npmle,spline,semiparametric".split(
        ","
    ),
)
def test_awkward_tables_have_whole_reports(name, suppress, tmp_path):
    data, outcome, by, options = awkward(name)
    result = quiet_table(data, outcome, by, [0, 3, 3], suppress=suppress, **options)
    page = page_of(result, tmp_path)
    assert not re.search(r"\b(nan|None|inf)\b|&lt;NA", page.partition("<h2>Methods")[0])
    assert page.count("<tr data-group") == len(result.table)
    result.save(tmp_path / "risks.xlsx")
    assert len(pd.read_excel(tmp_path / "risks.xlsx", "summary")) == len(result.wide())
    assert len(result.plot().lines) == min(page.count("<figure>"), 12)


def test_the_users_words_stay_text(cohort, tmp_path):
    odd = '<b>"$x^$" & {{ 7 * 7 }}</script>'
    data = cohort.assign(g=[f"{odd}{j % 9}" for j in range(len(cohort))])
    labels = dict.fromkeys(["g", "outcome", "unit", "population", "source", "people"], odd)
    result = quiet_table(data, CLR, "g", [5], title=odd, labels=labels, thresholds=[(5, 0.1, odd)])
    page = page_of(result, tmp_path, contrasts=f"{odd}0")
    assert '<b>"' not in page
    assert page.count("</script>") == 1
    assert text_of(page).startswith(odd)
    assert not re.search(r"\b(src|href)=|url\(|@import", page)
    result.plot().figure.savefig(tmp_path / "plot.png", dpi=30)
    with pytest.warns(pimix.DataWarning, match="'unti' is not used. Did you mean 'unit'"):
        pimix.risk_table(cohort, CLR, None, [5], labels={"unti": "years", "x2": "dose"})


def test_the_workbook(cohort, tmp_path):
    result = quiet_table(cohort, CLR, "x1", [0, 5], thresholds=RULES, title="=Ours")
    result.save(tmp_path / "risks.xlsx", contrasts=0)
    book = openpyxl.load_workbook(tmp_path / "risks.xlsx")
    assert book.sheetnames == ["risk", "summary", "settings", "methods", "flow", "contrasts"]
    assert [sheet.freeze_panes for sheet in book] == ["B2", "B2", "A2", "A2", "A2", "B2"]
    for sheet in book:
        assert sheet.sheet_properties.pageSetUpPr.fitToPage
        assert (sheet.page_setup.fitToWidth, sheet.page_setup.fitToHeight) == (1, 0)
    assert (book["risk"].print_title_rows, book["risk"].print_title_cols) == ("$1:$1", "$A:$A")
    cells = {head.value: cell for head, cell in zip(*book["risk"][1:2], strict=True)}
    assert cells["risk"].value == pytest.approx(result.table["risk"][0])
    assert [cells[k].number_format for k in ("x1", "people", "risk")] == [
        "General",
        "#,##0",
        "0.000%",
    ]
    for column in book["summary"].iter_cols():
        width = book["summary"].column_dimensions[column[0].column_letter].width
        assert width > max(len(str(cell.value)) for cell in column)
    methods = dict(book["methods"].values)
    assert methods["Title"] == "=Ours"
    assert methods["Methods"] in text_of(page_of(result, tmp_path))


def test_the_command(run, visits):
    visits.replace({"hpv": {"positive": "positive, any type"}}).to_csv("visits.csv", index=False)
    first = (
        "intervals visits.csv --diseased CIN3,cancer --disease-free negative,CIN1 "
        "--inconclusive unsatisfactory -o people.csv --account account.json"
    )
    run(first, warning="")
    table = "table people.csv --by 'hpv,age >= 40' --times 0,3"
    second = (
        f"{table} --account account.json --order 'hpv=positive, any type,negative' "
        "--order 'age >= 40=True' --label 'age >= 40=older' --title Ours "
        "--contrasts negative,False --kind ratio --plot risks.png -o report.html"
    )
    printed = run(second, warning="")
    assert re.match(r"Ours\n.*\npositive, any type +True", printed)
    assert "Risk ratios against hpv negative, older False" in printed
    assert Path("risks.png").read_bytes().startswith(b"\x89PNG")
    text = text_of(Path("report.html").read_text("utf-8"))
    assert f"pimix {first} pimix {second}" in text
    assert "Source visits.csv" in text
    assert "4,000 people in the export" in text
    both = json.loads(
        run(f"{table} --contrasts 'positive, any type,True' --format json", warning="")
    )
    assert (len(both["risk"]), len(both["contrasts"])) == (8, 6)

    Path("other.json").write_text('{"counts": {"people": 9}, "about": {}, "command": ""}')
    for flags, words in [
        ("--account people.csv", "is not an account"),
        ("--account other.json", "account is of 9 rows"),
        ("--kind ratio", "goes with --contrasts"),
        ("--contrasts nobody -o never.csv", "must name one group"),
        ("--order a,b", "NAME=a,b,c"),
        ("--label years", "KEY=TEXT"),
        ("--plot people.csv", "would overwrite"),
    ]:
        assert words in run(f"{table} {flags}", status=2)
    assert not Path("never.csv").exists()
    assert "--suppress does not go" in run(
        "table people.csv --markers age --times 3 --suppress 5", 2
    )


def test_the_report_needs_no_plotting_library(tmp_path):
    script = (
        "import sys, pimix; data = pimix.simulate.cheung(2000, seed=1);"
        "pimix.risk_table(data, pimix.Intervals('L', 'R', 'C'), 'x1', [5]).save(sys.argv[1]);"
        "print('matplotlib' in sys.modules)"
    )
    command = [sys.executable, "-c", script, str(tmp_path / "report.html")]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "False\n"
