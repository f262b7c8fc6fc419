"""Small counts are hidden, and attempts to work them out fail."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from pages import CLR, RULES, cohort_of, flow_of, page_of, quiet_table, text_of
from scipy.optimize import linprog

import pimix
from pimix.analyses.tables import flow
from pimix.analyses.tables.suppression import hidden_counts

COUNTS = ["people", "informative", "prevalent", "incident", "undetermined"]
SUMS = np.array([[1, 1, 1, 1, 1], [0, 1, 1, 1, 1], *np.eye(5, dtype=int)[1:4]])
GROUPS = {
    "ample": [60, 90, 120, 40, 1500],
    "also ample": [30, 50, 70, 20, 900],
    "few prevalent": [20, 3, 45, 0, 700],
    "few incident": [10, 25, 2, 0, 400],
    "few silent": [1, 12, 40, 9, 300],
    "tiny": [0, 1, 0, 0, 2],
}


def span(wanted, known, values):
    """Return how far a sum of unknown counts can vary, given other sums."""
    low, high = (linprog(sign * wanted, A_eq=known, b_eq=values).fun for sign in (1, -1))
    return np.inf if high is None else -high - low


def recoverable(kinds, hidden, least):
    """List the small counts that the cells shown and the totals of the columns determine."""
    size, truth = len(kinds), kinds.ravel()
    cells = np.kron(np.eye(size), SUMS)
    known = np.vstack([cells[~hidden.ravel()], np.tile(SUMS, size)])
    sought = [x for x in np.vstack([cells, np.eye(5 * size)]) if 0 < x @ truth < least]
    return [x for x in sought if span(x, known, known @ truth) < 0.5]


@pytest.mark.parametrize("seed", range(25))
def test_linear_programming_recovers_no_small_count(seed):
    random, least = np.random.default_rng(seed), [3, 5, 11][seed % 3]
    kinds = random.poisson(random.choice([0.3, 2, 30, 300], (random.integers(2, 6), 5)))
    kinds[random.integers(len(kinds))] //= random.choice([1, 100])
    kinds[:, 4] += kinds.sum(axis=1) == 0
    counts = kinds @ SUMS.T
    hidden = hidden_counts(counts, least)
    assert hidden[(counts > 0) & (counts < least)].all()
    assert not recoverable(kinds, hidden, least)


def test_hiding_only_the_small_cells_would_not_do():
    kinds = np.array(list(GROUPS.values()))
    counts = kinds @ SUMS.T
    assert recoverable(kinds, (counts > 0) & (counts < 5), 5)
    assert not hidden_counts(counts[:2], 5).any()


@pytest.mark.parametrize("model", ["weibull", "npmle"])
def test_the_table_hides_counts_and_the_risks_that_give_them(model):
    data = cohort_of(GROUPS)
    options = {"thresholds": RULES, "model": model, "order": list(GROUPS)}
    plain, result = (quiet_table(data, CLR, "g", [0, 5], suppress=n, **options) for n in (0, 5))
    hidden = result.table[COUNTS][::2].isna().to_numpy()
    assert not recoverable(np.array(list(GROUPS.values())), hidden, 5)
    whole = plain.table.set_index(["g", "time"]).loc["few prevalent", 0]
    assert round(whole["risk"] * whole["informative"]) == 3
    gone = result.table["risk"].isna()
    assert result.table.loc[gone, ["g", "time"]].to_numpy().tolist() == [
        ["few prevalent", 0],
        ["few incident", 5],
        ["tiny", 0],
        ["tiny", 5],
    ]
    assert result.table.loc[gone, ["se", "lower", "upper", "probability"]].isna().all(axis=None)
    assert result.table.loc[~gone, "risk":"upper"].equals(plain.table.loc[~gone, "risk":"upper"])
    assert result.table["action"][:-2].tolist() == plain.table["action"][:-2].tolist()
    assert result.table["action"][-2:].isna().all()
    assert result.contrasts("ample")["estimate"].isna().tolist() == gone[2:].tolist()
    assert result.contrasts("tiny")["estimate"].isna().all()
    assert result.counts == {"rows_read": len(data), "rows_used": len(data)} | {
        "rows_dropped": 0,
        "people": len(data),
    }
    assert [x.get_label() for x in result.plot().lines] == [
        "g ample",
        "g also ample",
        "g few silent",
    ]


def test_every_output_hides_the_same_cells(run, tmp_path):
    cohort_of(GROUPS).to_csv("cohort.csv", index=False)
    command = "table cohort.csv --by g --times 0,5 --suppress 5"
    printed = run(f"{command} -o r.csv -o r.xlsx -o r.html", warning="")
    sheets = pd.read_excel("r.xlsx", sheet_name=None)
    listed = pd.DataFrame(json.loads(run(f"{command} --format json", warning="")))
    tables = [pd.read_csv("r.csv"), sheets["risk"], listed]
    counts = [x[COUNTS][::2].to_numpy(float) for x in tables]
    counts.append(sheets["summary"][COUNTS].mask(sheets["summary"] == "hidden").to_numpy(float))
    page = (tmp_path / "r.html").read_text("utf-8")
    cells = re.findall(r'<td class="number"[^>]*>([^<]*)', page.partition("Counts by group")[2])
    counts.append(pd.to_numeric([x.replace(",", "") for x in cells[:30]], "coerce").reshape(6, 5))
    assert not ((counts[0] > 0) & (counts[0] < 5)).any()
    for other in counts:
        np.testing.assert_array_equal(other, counts[0])
    assert re.search(r"tiny( +hidden){8}\n", printed)
    assert "Counts from 1 to 4 are hidden" in printed
    assert "Counts from 1 to 4 are hidden" in page
    assert "prevalent" not in sheets["settings"]["name"].tolist()
    assert [role for role, _, _ in flow_of(page)] == ["stage", "stage"]
    # Sorting keys, the chart's tooltips and the curves are outputs too.
    assert not re.search(r"data-rank[^>]*>hidden|class=\"step\"", page)
    assert page.count("<title>hidden</title>") == 4
    assert re.findall("<figcaption>g (.*?)<", page) == ["also ample", "ample", "few silent"]
    observed = re.findall(r'y="10" text-anchor="middle">(.*?)<', page)
    assert observed
    assert all(x.endswith("0") for x in observed)


def test_a_step_estimate_shows_no_small_rise(tmp_path):
    times = np.r_[np.linspace(0.1, 0.9, 40), 1.5, 1.6, np.linspace(2.1, 2.9, 30), [4] * 300]
    data, outcome = {"t": times, "d": times < 4}, pimix.RightCensored("t", "d")
    result = quiet_table(data, outcome, None, [1, 2, 3], model="npmle", suppress=5)
    assert result.table["risk"].isna().tolist() == [False, True, False]
    result = quiet_table(data, outcome, None, [1, 3], model="npmle", suppress=5)
    assert result.plot().lines[0].get_xdata().tolist() == [1, 3]
    assert "<polyline" not in page_of(result, tmp_path)


@pytest.mark.parametrize("time", [5, 4])
def test_a_validation_shows_no_hidden_risk(time):
    data, new = cohort_of(GROUPS), cohort_of(dict.fromkeys(GROUPS, GROUPS["also ample"]))
    result = quiet_table(data, CLR, "g", [0, 5], suppress=5)
    with pytest.warns(pimix.DataWarning) as caught:
        found = pimix.validate(result, new, CLR, time)
    assert "own cohort alone" in str(caught[0].message)
    assert "left out: 2 of 6" in found.warnings[0]
    assert set(GROUPS) - set(found.calibration["g"]) == {"few incident", "tiny"}
    # The measures are those of the other groups alone, so no hidden risk follows from them.
    plain, kept = quiet_table(data, CLR, "g", [0, 5]), new["g"].isin(found.calibration["g"])
    np.testing.assert_allclose(found.table, pimix.validate(plain, new[kept], CLR, time).table, 1e-5)


def test_a_validation_shows_no_small_rise():
    times = np.r_[np.linspace(0.1, 0.9, 40), 1.5, 1.6, np.linspace(2.1, 2.9, 30), [4] * 300]
    data, outcome = {"t": times, "d": times < 4}, pimix.RightCensored("t", "d")
    result = quiet_table(data, outcome, None, [1, 3], model="npmle", suppress=5)
    for time in (2, 2.85):  # just after one risk that is shown, and just before another
        with pytest.raises(pimix.DataError, match="hides every risk"):
            pimix.validate(result, data, outcome, time)
    with pytest.warns(pimix.DataWarning, match=r"are shown\.$"):
        pimix.validate(result, data, outcome, 2.5)


def test_warnings_and_notes_count_nobody(tmp_path):
    random = np.random.default_rng(0)
    entry = np.r_[0, 0, 0, random.uniform(1, 2, 400)]
    data = pd.DataFrame({"in": entry, "out": entry + 3, "d": random.random(403) < 0.3})
    data.loc[0, ["out", "d"]], data.loc[[217, 218], "out"] = [0.5, True], np.nan
    arguments = data, pimix.RightCensored("out", "d", "in"), None, [4]
    plain, result = (quiet_table(*arguments, model="npmle", suppress=n) for n in (0, 5))
    for told in ["Dropped 2 of 403", "217, 218", "only 3 at risk", "403 people"]:
        assert told in text_of(page_of(plain, tmp_path))
        assert told not in text_of(page_of(result, tmp_path))
    assert "Dropped some rows with a missing value in the outcome." in result.warnings
    assert not {"rows_read", "rows_dropped", "dropped_missing_outcome"} & result.counts.keys()


@pytest.mark.parametrize("seed", range(40))
def test_no_small_exclusion_follows_from_the_flow(seed):
    a, b, c, d = np.random.default_rng(seed).choice([0, 1, 2, 4, 7, 60], 4).tolist()
    counts = {"rows_read": 500 + a + b, "rows_used": 500, "rows_dropped": a + b, "people": 500}
    counts |= {k: n for k, n in [("dropped_outside_domain", a), ("dropped_zero_weight", b)] if n}
    counts |= dict.fromkeys(flow._KINDS, 0)
    account = {"people_read": 500 + a + b + c + d, "people": 500 + a + b}
    account |= {"people_excluded:_no_round": c, "people_excluded:_no_baseline_date": d}
    steps = flow.flow_of(counts, account, "people", "people")
    shown, kept = flow.suppressed(steps, counts, 5, False)
    truth, unit = np.array([x.count for x in steps]), np.eye(len(steps))
    known = [unit[j] for j, x in enumerate(shown) if x.count is not None]
    known += [unit[j] for j, x in enumerate(steps) if x.keys and x.keys[0] in kept]
    known += [np.array(["rows_dropped" in x.keys for x in steps])] * ("rows_dropped" in kept)
    for stage in [j for j, x in enumerate(steps) if x.role == "stage"][1:]:
        known.append(
            unit[0] - unit[stage] - sum(unit[j] for j in range(stage) if steps[j].role == "loss")
        )
        assert known[-1] @ truth == 0
    known = np.array(known)
    assert shown[-1].count == 500
    assert all(span(unit[j], known, known @ truth) >= 4 for j in np.flatnonzero(truth < 5))


def test_a_cohort_that_is_itself_small(tmp_path):
    result = quiet_table(cohort_of({"a": [0, 1, 1, 0, 2]}), CLR, None, [5], suppress=5)
    assert result.table[[*COUNTS, "risk"]].isna().all(axis=None)
    assert not any(result.counts.values())
    assert {count for _, count, _ in flow_of(page_of(result, tmp_path))} == {None}


@pytest.mark.parametrize("bad", [-1, 2.5, True, "5"])
def test_suppress_is_a_count(cohort, bad):
    with pytest.raises(ValueError, match="least count to show"):
        pimix.risk_table(cohort, CLR, "x1", [5], suppress=bad)
