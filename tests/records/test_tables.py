"""The same records, as one table or as several."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import pimix

RULES = {
    "diseased": "CIN3",
    "disease_free": ["negative", "CIN1"],
    "disease_free_when": "hpv == 'negative' & load < 5",
    "window": 40,
    "covariates": ["sex", "hpv", "load"],
    "death": "died_on",
    "closed": "2016-01-01",
}
ORIGIN = pd.Timestamp("2010-01-01")


def dated(days):
    return ORIGIN + pd.to_timedelta(days, "D")


def records(random, size=40):
    """Return simulated people, and a row for each day on which one had any result."""

    def some(values, share):
        return pd.Series(values).where(random.random(len(values)) < share)

    people = pd.DataFrame({"id": np.arange(size) * 3, "sex": random.choice(["f", "m"], size)})
    for name, share in [("moved", 0.3), ("left_plan", 0.3), ("died_on", 0.2)]:
        people[name] = dated(some(random.integers(200, 2500, size), share))
    days = pd.DataFrame({"id": random.choice(people["id"], 4 * size)})
    days["date"] = dated(30 * random.integers(0, 70, len(days)))
    days["result"] = some(random.choice(["negative", "CIN1", "CIN3"], len(days)), 0.4)
    days["hpv"] = some(random.choice(["negative", "positive"], len(days)), 0.7)
    days["load"] = some(random.integers(0, 9, len(days)) / 1.0, 0.7)
    days = days.dropna(subset=["result", "hpv", "load"], how="all")
    return people, days.drop_duplicates(["id", "date"])


def split(random, people, days):
    """Return the arguments for those records, laid out in one of many ways."""
    visits = days.dropna(subset="result")[["id", "date", "result"]]
    tests = [days.dropna(subset=x)[["id", "date", x]] for x in ("hpv", "load")]
    options = {"end": ["moved", "left_plan"], "people": people}
    layout = random.integers(4)
    if layout == 0:
        tests = [days.dropna(subset=["hpv", "load"], how="all").drop(columns="result")]
    elif layout == 1:  # a row for each result
        named = [
            x.set_axis(["id", "date", "value"], axis=1).assign(test=x.columns[2]) for x in tests
        ]
        tests, options["long"] = [pd.concat(named).astype({"value": str})], ("test", "value")
    elif layout == 2:  # two laboratories, and results that the visits hold themselves
        own = tests[0].index.isin(visits.index)
        visits, hpv = visits.assign(hpv=tests[0]["hpv"]), tests[0][~own]
        tests = [hpv[::2], hpv[1::2], tests[1]]
    if random.random() < 0.5:
        stop = people["left_plan"].fillna(dated(9999))
        middle = dated(random.integers(0, 100, len(people)))
        spells = [(dated(-9), middle), (middle + pd.Timedelta(days=20), stop)]
        enrolment = pd.concat(people[["id"]].assign(start=a, stop=b) for a, b in spells)
        options |= {"end": "moved", "enrolment": enrolment, "gap": 19}
    if random.random() < 0.5:
        deaths = people.dropna(subset="died_on")[["id", "died_on"]]
        options["people"] = [people.drop(columns="died_on"), deaths.rename(columns={"id": "MRN"})]
    tests[-1] = tests[-1].rename(columns={"id": "mrn", "date": "taken"})
    tests[-1]["taken"] = tests[-1]["taken"].dt.strftime("%d%b%Y")
    return visits, options | {"tests": [x.sample(frac=1, random_state=1) for x in tests]}


def reduced(visits, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pimix.DataWarning)
        return pimix.visits_to_intervals(
            visits, ["id", "mrn"], ["date", "taken"], "result", **options
        )


def plain(table):
    table = table.compute() if hasattr(table, "compute") else table
    table = table.sort_values(list(table.columns[:2]), ignore_index=True).astype(object)
    return table.where(table.notna(), None)


def account(people):
    """Return all but the numbers of rows in each table, and the words for one reason."""
    rows = ("visits_read", "tests_", "people_included", "visits_ignored:_no_date")
    counts = {k: n for k, n in people.counts.items() if not k.startswith(rows)}
    if lost := counts.pop("people_excluded:_not_enrolled", 0):
        key = "people_excluded:_ended_before_baseline"
        counts[key] = counts.get(key, 0) + lost
    return counts


@pytest.mark.parametrize("seed", [*range(30), 54])
def test_the_layout_changes_neither_the_people_nor_the_account(seed, tmp_path):
    random = np.random.default_rng(seed)
    people, days = records(random)
    asked = RULES | ({"rounds": "hpv", "previous": 1} if seed % 3 == 0 else {})
    if seed % 3 == 0:  # a later round would take a test from before it, but no such visit
        asked["covariates"] = ["sex"]
    whole = reduced(days.merge(people, how="outer"), end=["moved", "left_plan"], **asked)
    visits, options = split(random, people, days)
    if seed % 10 == 1:
        visits = dd.from_pandas(visits, npartitions=2)
        options["tests"] = [dd.from_pandas(x, npartitions=3) for x in options["tests"]]
    elif seed % 10 == 2:
        for j, table in enumerate(options["tests"]):
            table.to_csv(path := tmp_path / f"{j}.csv", index=False)
            options["tests"][j] = path
    parts = reduced(visits, **asked, **options)
    assert_frame_equal(plain(parts.table), plain(whole.table), check_like=True)
    assert account(parts) == account(whole)
    assert parts.excluded["id"].tolist() == whole.excluded["id"].tolist()
    assert (
        parts.counts["people_read"] == len(people) == len(parts.excluded) + parts.counts["people"]
    )


VISITS = pd.DataFrame(
    {"id": [1, 1, 1, 1, 2, 2, 3], "date": [0, 2, 5, 9, 1, 4, 3], "result": [0, 1, 0, 1, 0, 0, 0]}
)


def reasons(people):
    return dict(people.excluded.to_numpy().tolist())


def test_everyone_in_any_table_is_counted():
    people = reduced(
        VISITS,
        people={"id": [1, 2, 4, 5], "sex": [*"fmff"]},
        tests={"id": [5, 6], "date": [1, 1], "hpv": [0, 1]},
    )
    assert people.table[["id", "sex"]].to_numpy().tolist() == [[1, "f"], [2, "m"], [5, "f"]]
    assert reasons(people) == {3: "not in people", 4: "no baseline date", 6: "not in people"}


@pytest.mark.parametrize(("gap", "end", "left"), [(0, 1, 0), (1, 7, 3)])
def test_follow_up_ends_at_the_first_long_break(gap, end, left):
    spells = {"id": [1, 2, 2, 2, 3], "start": [4, 0, 3, 3.5, 5], "stop": [None, 2, 8, 4, 6]}
    people = reduced(VISITS, enrolment=spells, gap=gap)
    assert people.table[["id", "left", "end"]].to_numpy().tolist() == [[2, left, end]]
    assert reasons(people) == {1: "diagnosed before baseline", 3: "not enrolled"}


def test_risk_after_treatment():
    visits = VISITS.assign(grade=[None, 3, None, 2, None, None, None])
    treated = {"id": [1, 1, 2], "treated": [7, 2, 4]}
    people = reduced(
        visits, people=[{"id": [1, 2, 3]}, treated], after="treated", covariates="grade"
    )
    assert people.table.to_numpy().tolist() == [[1, 0, 3, 7, 3]]
    assert reasons(people) == {2: "no visit since baseline", 3: "not treated"}


def test_one_baseline_for_all():
    table = reduced(VISITS, baseline=1).table
    assert table[["left", "right"]].to_numpy().tolist() == [[0, 1], [3, np.inf], [2, np.inf]]


def test_tables_that_disagree_are_named():
    with pytest.warns(pimix.DataWarning, match="column 'age', and they disagree at 1 base"):
        people = pimix.visits_to_intervals(
            VISITS.assign(age=[30, 32, 35, 39, None, 44, 50]),
            *("id", "date", "result"),
            people={"id": [1, 2, 3], "age": [30, 41, 47]},
        )
    assert people.table["age"].tolist() == [30, 41, 50]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gap": 3}, "goes with enrolment"),
        ({"long": ("a", "b")}, "two columns of the tests"),
        ({"long": ("a", "b"), "tests": VISITS}, "No table of tests has both"),
        ({"after": "date", "baseline": "date"}, "does not go with baseline"),
        ({"people": {"key": [1]}}, "people has no column 'id' or 'mrn'"),
        ({"people": {"id": [1, 1], "sex": [0, 1]}}, "'sex' has more than one value"),
        ({"enrolment": {"id": [1], "start": [3], "stop": [2]}}, "after 'stop'"),
        ({"enrolment": {"id": [1], "a": [3], "b": [4]}}, "needs a column 'start'"),
        ({"tests": []}, "empty list"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        reduced(VISITS, **options)


def test_the_command_line_and_the_report(run, tmp_path):
    people, days = records(np.random.default_rng(1), 400)
    people.to_csv("people.csv", index=False)
    days[["id", "date", "result"]].dropna().to_csv("visits.csv", index=False)
    tests = days.melt(["id", "date"], ["hpv", "load"]).dropna().rename(columns={"id": "mrn"})
    tests.to_csv("tests.csv", index=False)
    spells = people[["id"]][1:].assign(plan_start_date=ORIGIN, plan_end_date=people["left_plan"])
    spells.to_csv("plan.csv", index=False)
    run(
        "intervals visits.csv --id id,mrn --people people.csv --tests tests.csv --covariates sex "
        "--long variable,value --enrolment plan.csv --gap 30 --end moved,died_on --diseased CIN3 "
        """--disease-free negative,CIN1 --disease-free-when "hpv == 'negative' & load < 5" """
        "--output rows.csv --account account.json",
        warning="400  people read",
    )
    run("table rows.csv --account account.json --by sex --times 3 -o report.html", warning="")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "were not enrolled at baseline" in page
    assert "break in enrolment of over 30 days" in page
