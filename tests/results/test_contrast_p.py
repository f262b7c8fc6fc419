"""A recovered p-value is 1 less the level at which a confidence limit touches the null."""

import numpy as np
import pandas as pd
import pytest
from cohorts import RELAPSE, TIMED
from oracles import CLR
from scipy.stats import fisher_exact, norm

import pimix
from pimix.analyses.groups.figures import GroupFit

pytestmark = pytest.mark.filterwarnings("ignore::pimix.DataWarning")


@pytest.fixture
def groups(cohort):
    place = np.arange(len(cohort))
    small = np.select([place % 50 == 0, place % 8 == 1], [1, 2], 3)
    return cohort.assign(g=small * cohort["x1"], w=1 + place % 3, site=place % 7)


def binomial(*groups):
    cases = np.concatenate([np.arange(n) < k for k, n in groups])
    g = np.repeat(np.arange(len(groups)), [n for _, n in groups])
    return pd.DataFrame({"C": cases, "L": 5.0 * ~cases, "R": np.where(cases, 0, np.inf), "g": g})


def excludes(table, null):
    return ((table["lower"] > null) | (table["upper"] < null)).to_numpy()


def assert_touches(contrasts_at, null):
    """The limits leave the null out just below each p-value's level, and hold it just above."""
    table = contrasts_at(0.95)
    assert (excludes(table, null) == (table["p"] < 0.05)).all()
    rows = np.flatnonzero(table["p"].between(1e-9, 0.9))
    assert len(rows)
    for j in rows:
        z = norm.isf(table["p"][j] / 2)
        sides = [excludes(contrasts_at(1 - 2 * norm.sf(z + x)), null)[j] for x in (-0.02, 0.02)]
        assert sides == [True, False]


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({}, "difference"),
        ({}, "ratio"),
        ({"model": "spline"}, "difference"),
        ({"model": "npmle"}, "ratio"),
        ({"design": pimix.Survey("w", clusters="site")}, "difference"),
    ],
)
def test_a_table_at_that_level_has_a_limit_at_the_null(groups, options, kind):
    is_profiled = "model" in options  # so that each level costs refits
    data, times = (groups[groups["g"] % 3 == 0], [5]) if is_profiled else (groups, [0, 5])

    def at(level):
        return pimix.risk_table(data, CLR, "g", times, level=level, **options).contrasts(0, kind)

    assert_touches(at, kind == "ratio")


def test_a_weighted_group_with_three_relapses(reference):
    data = reference("nwtco").assign(w=2.0)
    few = data[data["relapse"] == 1].index[::200].union(data[data["relapse"] == 0].index[::46])
    data["g"], design = data.index.isin(few), pimix.Survey("w")

    def at(level):
        asked = {"model": "weibull", "design": design, "level": level}
        return pimix.risk_table(data, RELAPSE, "g", [1825], **asked).contrasts(False)

    assert_touches(at, 0)
    logrank = pimix.compare_curves(data, RELAPSE, "g", design=design).loc["overall", "p"]
    assert logrank / 3 < at(0.95)["p"][0] < 3 * logrank


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_the_tables_level_hardly_matters(groups, level):
    usual, other = (
        pimix.risk_table(groups, CLR, "g", [0, 5], level=x).contrasts(0) for x in (0.95, level)
    )
    np.testing.assert_allclose(norm.isf(other["p"] / 2), norm.isf(usual["p"] / 2), atol=0.02)
    assert (excludes(other, 0) == (other["p"] < 1 - level)).all()


@pytest.mark.parametrize(
    "counts",
    [[(300, 1500), (0, 40)], [(100, 1000), (2, 100)], [(400, 2000), (3, 90)], [(8, 30), (0, 30)]],
)
def test_few_cases_are_near_fishers_exact_test(counts):
    exact = 2 * fisher_exact([[k, n - k] for k, n in counts], alternative="greater").pvalue
    table = pimix.risk_table(binomial(*counts), CLR, "g", [0])
    assert exact / 2 < table.contrasts(0)["p"][0] < 1.2 * exact
    assert table.contrasts(1, "ratio")["p"][0] == pytest.approx(table.contrasts(0)["p"][0])


def test_a_bootstrap_is_carried_past_its_last_replicate(groups):
    plain, resampled = (
        pimix.risk_table(groups, CLR, "x1", [5], bootstrap=n, seed=1).contrasts(0)["p"][0]
        for n in (0, 60)
    )
    assert plain < 0.01
    assert norm.isf(resampled / 2) == pytest.approx(norm.isf(plain / 2), rel=0.3)


def test_equal_and_blank_groups():
    data = pd.concat([binomial((0, 20), (0, 50)), pd.DataFrame({"L": [0.0], "R": np.inf, "g": 2})])
    p = pimix.risk_table(data, CLR, "g", [0]).contrasts(0)["p"]
    np.testing.assert_array_equal(p, [1, np.nan])


@pytest.fixture
def rates():
    random, g = np.random.default_rng(1), np.repeat([0, 1, 2], [600, 600, 25])
    onset = random.exponential(np.array([8, 6, 1e9])[g])
    return pd.DataFrame({"time": np.minimum(onset, 3), "event": onset < 3, "g": g})


def test_wald_limits_are_not_worked_out_again(rates, monkeypatch):
    table = pimix.risk_table(rates, TIMED, "g", [1, 2], model="weibull")
    asked, figures = [], GroupFit.figures
    monkeypatch.setattr(GroupFit, "figures", lambda *x: asked.append(x[0].fitted) or figures(*x))
    table.contrasts(0)
    assert sum(own is not None for own in asked) == 2
    assert len(asked) <= 2 + 6


@pytest.mark.filterwarnings("ignore::pimix.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["difference", "ratio"])
def test_a_fit_on_the_boundary(rates, kind):
    fit = pimix.fit(rates, TIMED, "C(g)", model="exponential")

    def at(level):
        return fit.risk_contrasts(rates, [2], at={"g": [0, 2]}, kind=kind, level=level)

    assert_touches(at, kind == "ratio")
    # Given the cases, the chance that none falls in the last group's time at risk.
    sums = rates.groupby("g").sum()
    exact = 2 * (sums["time"][0] / (sums["time"][0] + sums["time"][2])) ** sums["event"][0]
    assert exact / 2 < at(0.95)["p"][0] < 2 * exact
