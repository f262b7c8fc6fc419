"""Categories, interactions and transforms, in fitting and in prediction."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose
from oracles import CLR
from pandas.testing import assert_frame_equal

import pimix
from pimix.formulas.terms import Terms


@pytest.fixture
def data(cohort):
    random = np.random.default_rng(0)
    return cohort.assign(
        grp=random.choice(["low", "high", "mid"], len(cohort)),
        grade=random.integers(1, 4, len(cohort)),
        flag=random.random(len(cohort)) < 0.4,
        scale=random.normal(size=len(cohort)),
    ).assign(ordered=lambda d: pd.Categorical(d["grp"], ["low", "mid", "high"]))


FORMULAS = [
    "1",
    "x2 + grp + flag + ordered",
    "0 + grp + x2",
    "grp * x2 + I(x2**2)",
    "C(grade) + np.log(x2)",
    "C(grp, contr.treatment('mid')) + center(x2)",
    "C(grade, Sum) + bs(x2, df=4)",
    "poly(x2, 2) + I(x2 >= 0.5) + x1:flag",
    "cr(x2, df=3, constraints='center') + C(grade > 1)",
    "grp.isin(['low', 'mid']) + `x2`",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_matrix_is_formulaics(data, formula):
    expected = model_matrix(formula, data.drop(columns=["C", "scale"]))
    terms, matrix = Terms.learn(formula, data)
    assert matrix.names == tuple(expected.columns)
    for built, rows in [(matrix, slice(None)), (terms.matrix(data[5:6]), slice(5, 6))]:
        for name, column in zip(built.names, built.columns, strict=True):
            assert_allclose(1 if column is None else column, expected[name][rows], atol=1e-12)


@pytest.mark.parametrize("formula", FORMULAS[2:])
def test_a_saved_formula_predicts_the_same(data, formula, tmp_path):
    fit = pimix.fit(data, CLR, formula, prevalence="x1")
    fit.save(tmp_path / "fit.json")
    again = pimix.load(tmp_path / "fit.json")
    assert_frame_equal(again.risk([4], data[:3]), fit.risk([4], data)[:3])


@pytest.mark.parametrize("model", ["weibull", "gengamma", "spline", "semiparametric"])
def test_cell_means_coding_is_the_same_model(data, model):
    full, reduced = (pimix.fit(data, CLR, f, model=model) for f in ("0 + grp", "grp"))
    assert full.log_likelihood == pytest.approx(reduced.log_likelihood, abs=1e-8)


@pytest.mark.parametrize(
    ("formula", "row", "named"),
    [
        ("grp", {"grp": ["low", "huge"]}, "'huge' in row 1"),
        ("grp * x1", {"grp": ["huge"], "x1": [1]}, "'huge'"),
        ("C(grade)", {"grade": [1, 7]}, "7 in row 1"),
        ("C(grade // 2)", {"grade": [9]}, "4"),
    ],
)
def test_an_unseen_category_is_named(data, formula, row, named):
    with pytest.raises(pimix.DataError, match=f"category {named}.*never saw"):
        pimix.fit(data, CLR, formula).risk([1], row)


def test_categories_match_across_number_types(data):
    fit = pimix.fit(data, CLR, "C(grade)")
    assert fit.risk([1], {"grade": [2.0]})["risk"][0] == fit.risk([1], {"grade": [2]})["risk"][0]


def test_unused_categories_and_clashing_names(data):
    subset = data[data["grp"] != "low"].rename(columns={"x2": "time"})
    fit = pimix.fit(subset, CLR, "ordered + scale + I(time)")
    assert list(fit.hazard_ratios.index) == ["ordered[T.high]", "scale", "I(time)"]
    assert fit.risk([2], subset[:1])[["time_data", "time"]].iloc[0].tolist() == [
        subset["time"].iloc[0],
        2,
    ]


def test_a_stray_word_makes_no_categories(data):
    data["x2"] = data["x2"].astype(str).mask(data.index == 4, "unknown")
    with pytest.raises(pimix.DataError, match="'unknown' in row 4"):
        pimix.fit(data, CLR, "x2")


@pytest.mark.parametrize(
    "formula", ["C(x2)", "name", "C(np.floor(x2 * 90)) * C(np.floor(scale * 9))"]
)
def test_oversized_models_are_refused(data, formula):
    with pytest.raises(pimix.DataError, match="limit"):
        pimix.fit(data.assign(name=[f"p{i}" for i in data.index]), CLR, formula)


@pytest.mark.parametrize(
    "formula",
    [
        "I(x2 - np.mean(x2))",
        "I(x2.mean())",
        "open('f')",
        "I(x2.__class__)",
        "I(x2 * 9**9**9)",
        "np.log(x2, out=x1)",
        "I([y for y in x2])",
    ],
)
def test_only_the_allowed_transforms_run(data, formula):
    with pytest.raises(pimix.DataError, match="not allowed"):
        pimix.fit(data, CLR, formula)
