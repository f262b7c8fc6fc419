"""Expressions mean what they mean in R, and a prediction is a row's own."""

import re
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import CLR

import pimix
from pimix.formulas.conditions import with_groups
from pimix.formulas.functions import FUNCTIONS
from pimix.formulas.terms import Terms

TABLE = pd.DataFrame(
    {
        "a": [30, 51, 60, 7],
        "f": [True, True, False, False],
        "g": [True, False, True, False],
        "n": [1.0, 0.0, 1.0, 1.0],
        "word": ["yes", "no", "no", "yes"],
        "code": ["01", "2", "x", "01"],
        "my.z": [1, 2, 3, 4],
    }
)


def people(n=1500):
    d = pimix.simulate.cheung(n, seed=1)
    age, dotted = (30 + 40 * d["x2"]).round().astype(int), {"age.y": d["x2"] ** 2, "age_y": d["x2"]}
    return d.assign(age=age, hpv=d["x1"] == 1, old=d["x2"] > 0.5, **dotted).assign(
        grp=np.array(["a", "b", "c"])[np.arange(n) % 3], grade=np.arange(n) % 4
    )


# The values are R's, or for Python's own forms worked out on paper.
@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("a^2", [900, 2601, 3600, 49]),
        ("-my.z^2", [-1, -4, -9, -16]),
        ("2^my.z^2 %% 7", [2, 2, 1, 2]),
        ("my.z^-1 * 12", [12, 6, 4, 3]),
        ("a^12 > 0", [1, 1, 1, 1]),
        ("f + g", [2, 1, 1, 0]),
        ("f - g", [0, 1, -1, 0]),
        ("-f", [-1, -1, 0, 0]),
        ("a > 50 & f", [0, 1, 0, 0]),
        ("a > 50 & f | !g & a < 10", [0, 1, 0, 1]),
        ("!a > 50", [1, 0, 0, 1]),
        ("!f == g", [0, 1, 1, 0]),
        ("f + !g", [1, 2, 0, 1]),
        ("~f & n", [0, 0, 1, 1]),
        ("f and not g or a == 7", [0, 1, 0, 1]),
        ("(a > 50) ^ f", [1, 0, 1, 0]),
        ("word & n", [1, 0, 0, 1]),
        ("f == TRUE", [1, 1, 0, 0]),
        ("30 <= a < 60", [1, 1, 0, 0]),
        ("2 * a %% 7", [4, 4, 8, 0]),
        ("2 * a % 7", [4, 4, 1, 0]),
        ("a %/% 10L", [3, 5, 6, 0]),
        ("n + my.z %in% c(2, 4)", [1, 1, 1, 2]),
        ("!my.z %in% 2:3", [1, 0, 0, 1]),
        ("code %in% c('x', \"2\")", [0, 1, 1, 0]),
        ("code == 1", [1, 0, 0, 1]),
        ("a == '30'", [1, 0, 0, 0]),
        ("ifelse(f, a, -1)", [30, 51, -1, -1]),
        ("ifelse(word == 'no', 'p^q', 'r')", ["r", "p^q", "p^q", "r"]),
        ("log(my.z, 2) %in% c(0, 1, 2)", [1, 1, 0, 1]),
        ("pmin(a, 50)", [30, 50, 50, 7]),
        ("round(a / 7, digits=1)", [4.3, 7.3, 8.6, 1]),
        ("12 * np.reciprocal(my.z)", [12, 6, 4, 3]),
        ("code == r'x' | a == 0x1e", [1, 0, 1, 0]),
    ],
)
def test_meanings(source, expected):
    assert with_groups(TABLE, source)[source].tolist() == expected


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("a & f", "a must be true or false, but is 30"),
        ("!a", "true or false"),
        ("code + 1", "must hold numbers, but has 'x'"),
        ("a = 30", "compare with =="),
        ("code %in% c(x)", "Put text in quotes"),
        ("np.isin(a, my.z)", "takes constants"),
        ("np.log(a, n)", "not allowed"),
        ("(a > 3", "ends early"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(pimix.DataError, match=message):
        with_groups(TABLE, source)


def test_narrow_integers_and_dates_in_conditions():
    start = pd.Timestamp("2010-01-01")
    table = pd.DataFrame({"byte": np.int8([70, 30]), "n": np.uint32([1, 5]), "m": np.uint32(3)})
    table = table.assign(start=start, end=start + pd.to_timedelta([50, 40], "D"))
    for source in ["byte + byte > 120", "n - m < 0", "np.square(byte) > 2500", "end - start > 45"]:
        assert with_groups(table, source)[source].tolist() == [True, False]
    with pytest.raises(pimix.DataError, match="share no unit"):
        with_groups(table, "end > start + 45")


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("factor(my.z, levels=4:1)", [[0, 0, 1, 0], [0, 1, 0, 0], [1, 0, 0, 0]]),
        ("factor(my.z, c(4, 1:3))", [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0]]),
        ("factor(n, levels=c('1', '0'))", [[0, 1, 0, 0]]),
        ("scale(a, TRUE, FALSE)", [[-7, 14, 23, -30]]),
        ("a %in% word", [[1, 0, 0, 1], [0, 51, 60, 0], [30, 0, 0, 7]]),
        ("(a %in% c(7, 30))", [[1, 0, 0, 1]]),
    ],
)
def test_columns_of_terms(formula, expected):
    terms, matrix = Terms.learn(formula.replace("my.z", "`my.z`"), TABLE)
    assert_allclose(matrix.stored(), expected)
    assert_allclose(terms.matrix(TABLE[:1]).stored(), np.array(expected)[:, :1])


TERMS = [
    *(f"{name}(x2 / 2 + 0.1)" for name, f in FUNCTIONS.items() if f.most == 1 and name != "I"),
    *(f"{name}(x2 + 0.1, 0.7)" for name, f in FUNCTIONS.items() if (f.rows, f.most) == (2, 2)),
    *(f"C(grp, {name})" for name, f in FUNCTIONS.items() if not f.rows and name != "Treatment"),
    *"""I(age^2); {age / 10}; (age > 50); C(grp, Treatment('b')); C(grade, contr.treatment(base=2))
    C(grp, levels=c('c', 'a', 'b')); factor(grade); as.factor(hpv); factor(grp, c('b', 'a', 'c'))
    center(Q('age')); scale(age); standardize(age); poly(age, 2); poly(age, degree=2, raw=TRUE)
    bs(age, df=4); bs(age, knots=c(45, 55), degree=2); cr(age, df=4); cs(age, df=3); cc(age, df=3)
    0 + cr(age, df=3); cr(age, knots=[50], constraints='center'); hpv * cr(age, df=3); log(age, 2)
    ifelse(age > 50, 'old', 'young'); np.where(center(age) > 0, center(age), 0); round(x2, 1)
    center(`age.y`) + center(age_y); np.digitize(age, [40, 50]); np.clip(age, 40, 60); I(hpv + old)
    np.round(x2, 1); np.isin(grade, [1, 2]); grade.isin([1]); age.between(40, 50); age.clip(40, 60)
    hpv.astype(int); grade.astype(str); `age.y`.clip(0, 0.5); grp:scale(x2); I(grp %in% c('a'))
    center(center(age)^2); C(hpv & old)""".replace("\n", ";").split(";"),
]
_CONSTANT = "ceil floor sign trunc rint logical heaviside"


@pytest.mark.parametrize("term", [term.strip() for term in TERMS])
def test_every_function_fits_and_predicts_each_row_alone(term, tmp_path):
    if any(word in term for word in _CONSTANT.split()):
        term = re.sub(r"\(x2.*0\.1", "(grade - 1", term).replace(
            "_or(grade - 1, 0.7", "_or(grade, 0"
        )
    data = people()
    formula = term.replace("arccosh(", "arccosh(1 + ")
    pimix.fit(data, CLR, formula, prevalence="1").save(tmp_path / "fit.json")
    fit, random = pimix.load(tmp_path / "fit.json"), np.random.default_rng(1)
    assert fit.converged
    everyone = fit.risk([5], data)["risk"].to_numpy()
    for size in (1, 1, 2, 9):
        rows = random.choice(len(data), size)
        new = data.take(rows).astype({"age": float, "hpv": int, "grade": float})
        assert_allclose(fit.risk([5], new)["risk"], everyone[rows], rtol=1e-12)


def test_the_manual_lists_only_those_functions():
    text = (Path(__file__).parents[2] / "docs/reference/data.md").read_text()
    listed = re.findall(r"`([\w.]+)`", text.partition("only these")[2].partition("\n## ")[0])
    assert len(listed) > 25
    assert {x for x in listed if x not in FUNCTIONS and f".{x}" not in FUNCTIONS} <= {"Q"}


def test_cubic_splines_span_the_intercept_once():
    data = people()
    forms = ["cr(age, df=4)", "0 + cr(age, df=4)", "cr(age, df=3, constraints='center')"]
    values = [pimix.fit(data, CLR, form).log_likelihood for form in forms]
    assert_allclose(values, values[0], atol=1e-7)
    with pytest.raises(pimix.DataError, match="covers 30 to 70, and says nothing at 75"):
        pimix.fit(data, CLR, "bs(age, df=4)").risk([5], {"age": [75]})
    with pytest.raises(pimix.DataError, match="leave out 'c'"):
        pimix.fit(data, CLR, "factor(grp, levels=c('a', 'b'))")


@pytest.mark.filterwarnings("ignore:The model does not use")
def test_domains_and_groups_take_the_same_expressions(run):
    data, source = people(), "age > 50 & hpv"
    flagged = data.assign(flag=(data["age"] > 50) & data["hpv"])
    fits = [pimix.fit(flagged, CLR, domain=domain) for domain in (source, "flag")]
    assert fits[0].log_likelihood == fits[1].log_likelihood
    for table in (
        lambda by: pimix.risk_table(flagged, CLR, by, [5]).table,
        lambda by: pimix.fit(data, CLR, "x2").marginal_risk(flagged, [5], by=by),
    ):
        assert_array_equal(table(source)[[source, "risk"]], table("flag")[["flag", "risk"]])
    gaps = data.assign(age=data["age"].mask(data.index < 300))
    assert pimix.risk_table(gaps, CLR, "age > 50", [5]).table["people"].tolist()[-1] == 300
    data.to_csv("data.csv", index=False)
    assert len(run("table data.csv --by 'grade %in% c(1, 2),hpv' --times 5").splitlines()) == 5


@pytest.mark.parametrize(
    ("name", "risks"),
    [
        ("operators", [0.10348044, 0.15080737]),
        ("state", [0.12062301, 0.19805197]),
        ("twice", [0.12764496, 0.13098147]),
        ("dots", [0.1254632, 0.14536444]),
    ],
)
def test_a_fit_saved_in_format_1_keeps_the_meaning_that_it_was_fitted_with(name, risks, tmp_path):
    pimix.load(Path(__file__).with_name("format1") / f"{name}.json").save(tmp_path / "again.json")
    fit = pimix.load(tmp_path / "again.json")
    assert_allclose(fit.risk([5], people(600)[:2])["risk"], risks, atol=1e-8)


@pytest.mark.parametrize("formula", ["decade", "factor(decade)", "ifelse(x2 > 0.9, 'a', 'b')"])
def test_categories_that_differ_between_partitions(formula):
    data = (
        people()
        .assign(decade=lambda d: d["age"].clip(upper=69) // 10)
        .sort_values("age", ignore_index=True)
    )
    parts = dd.from_pandas(data, npartitions=4).astype({"decade": "category"})
    local = pimix.fit(data.astype({"decade": "category"}), CLR, formula).coefficients
    pd.testing.assert_frame_equal(pimix.fit(parts, CLR, formula).coefficients, local, rtol=1e-4)


def test_numbers_stored_as_text_are_named():
    data = people().assign(age=lambda d: (d["age"] // 3).astype(str))
    with pytest.warns(pimix.DataWarning, match="'age' holds numbers as text"):
        pimix.fit(data, CLR, "age", prevalence="1")
    assert Terms.learn("C(age)", data)[1].names[1] == "C(age)[T.11]"


def test_a_function_that_takes_no_dask_table_says_so():
    with pytest.raises(TypeError, match=r"compute\(\) it first"):
        pimix.fit_npmle(dd.from_pandas(people(50), 2), CLR)


def test_only_ranked_categories_compare_by_their_order():
    values = [20, 5, 10, 20]
    table = pd.DataFrame(
        {"c": pd.Categorical(values, values[:3]), "icd": ["C50", "B20", "C3", "D1"]}
    )
    table["o"] = table["c"].cat.as_ordered()
    columns = Terms.learn("0 + I(c > 5) + I(o > 5) + I(icd >= 'C40')", table)[1].columns
    assert_array_equal(columns, [[1, 0, 1, 1], [0, 0, 1, 0], [1, 0, 0, 1]])
