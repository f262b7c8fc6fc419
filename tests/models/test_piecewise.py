"""Piecewise rates, against person-interval tables, R's survey package and Li (4) written out."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import follow_up, hessian, jacobian
from pandas.testing import assert_frame_equal
from scipy.integrate import quad

import pimix

SPELL = pimix.RightCensored("time", "event", "entry")
FROM_ZERO = pimix.RightCensored("time", "event")
BREAKS = np.array([0, 2, 5, np.inf])


def fit(data, formula="x1 + x2", outcome=SPELL, breaks=BREAKS, **options):
    return pimix.fit_piecewise(data, outcome, formula, breaks=breaks, **options)


def rows(theta, data, rate="loglinear", breaks=BREAKS):
    """Each row's log-likelihood, from the table of person-intervals."""
    linear = (data[["x1", "x2"]].to_numpy() @ theta[:2])[:, None] + theta[2:]
    rates = np.exp(linear) if rate == "loglinear" else linear
    start, stop = data[["entry"]].to_numpy(), data[["time"]].to_numpy()
    exposure = np.maximum(np.minimum(stop, breaks[1:]) - np.maximum(start, breaks[:-1]), 0)
    events = data[["event"]].to_numpy() * ((breaks[:-1] < stop) & (stop <= breaks[1:]))
    return (events * np.log(rates) - rates * exposure).sum(axis=1)


def survey_data():
    data = follow_up(1200, seed=9, decimals=1)
    random = np.random.default_rng(1)
    return data.assign(
        x2=np.tanh(data["x2"]) / 2,
        w=random.uniform(1, 4, len(data)),
        region=data.index % 3,
        site=random.integers(0, 8, len(data)),
        sites=20 + 5 * (data.index % 3),
        person=data.index,
        people=400,
    )


@pytest.mark.parametrize("rate", ["loglinear", "additive"])
def test_the_maximum_its_information_and_its_scores(rate, instruction_set):
    data = survey_data()
    result = fit(data, rate=rate)
    theta = result.coefficients["estimate"].to_numpy()
    scores = jacobian(lambda x: rows(x, data, rate), theta, 1e-5)
    inverse = np.linalg.inv(-hessian(lambda x: rows(x, data, rate).sum(), theta, 1e-5))
    assert result.log_likelihood == pytest.approx(rows(theta, data, rate).sum())
    assert_allclose(scores.sum(axis=1), 0, atol=1e-5)
    assert_allclose(result.covariance, inverse, rtol=1e-3, atol=1e-7)
    robust = fit(data.assign(w=1), rate=rate, design=pimix.Survey("w")).covariance
    assert_allclose(robust, inverse @ np.cov(scores) @ inverse * len(data), rtol=1e-3, atol=1e-7)
    assert list(result.coefficients.loc["baseline"].index) == ["(0, 2]", "(2, 5]", "(5, inf)"]


def test_one_interval_is_the_exponential_model():
    data, person = follow_up(), {"x1": [1], "x2": [0.3]}
    flat, exponential = (
        fit(data, breaks=[0, np.inf]),
        pimix.fit(data, SPELL, "x1 + x2", model="exponential"),
    )
    assert (flat.log_likelihood, flat.bic) == pytest.approx(
        (exponential.log_likelihood, exponential.bic)
    )
    assert_allclose(flat.risk([0, 3], person), exponential.risk([0, 3], person))
    assert_allclose(flat.marginal_risk(data, [3]), exponential.marginal_risk(data, [3]))


def test_wilms(reference):
    outcome, design = pimix.RightCensored("years", "relapse"), pimix.Survey("weight")
    table = fit(
        reference("wilms"),
        "unfavourable + late_stage + age",
        outcome,
        [0, 1, 3, np.inf],
        design=design,
    ).coefficients
    assert_allclose(
        table["estimate"],
        [1.414038, 0.489089, 0.056263, -3.126554, -4.191025, -7.216686],
        atol=1e-6,
    )
    assert_allclose(table["se"], [0.14592, 0.12517, 0.02354, 0.12287, 0.12735, 0.23889], atol=1e-5)


# From svyglm in R's survey package, on survey_data() after survSplit.
SURVEY_ESTIMATES = [0.7146231991, -1.306344, -2.705213969, -2.227292249, -1.86667895]
SURVEY_ERRORS = [
    [0.07949717991, 0.08423858678, 0.09646925356, 0.06351523721, 0.05929354258],
    [0.0901749106, 0.1072135031, 0.1107643059, 0.0761445559, 0.0729337244],
]


@pytest.mark.parametrize("stages", [1, 2])
def test_agreement_with_r_survey(stages):
    design = pimix.Survey("w", "region", ["site", "person"][:stages], ["sites", "people"][:stages])
    table = fit(survey_data(), design=design).coefficients
    assert_allclose(table["estimate"], SURVEY_ESTIMATES, rtol=1e-7)
    assert_allclose(table["se"], SURVEY_ERRORS[stages - 1], rtol=1e-7)


@pytest.fixture(scope="module")
def sample():
    data = pimix.simulate.li(10_000, design="two-stage", seed=1).assign(entry=0.0)
    data = data[(data["subcohort"] == 1) | (data.index % 2 == 0)]  # half of the other cases
    data.loc[data["event"] == 1, "weight"] = 1.8
    member = data["subcohort"] == 1
    return data.assign(
        cluster=data["cluster"].where(member), stratum=(data["cluster"] % 2).where(member)
    )


CASE_COHORT = pimix.CaseCohort("subcohort", "weight", "stratum", "cluster", cohort_size=10_000)
FIVES = np.array([0, 5, 10, 15.0])


def test_case_cohort_variance_is_lis_with_its_covariance(sample):
    result = fit(sample, breaks=FIVES, design=CASE_COHORT)
    theta, weight = result.coefficients["estimate"].to_numpy(), sample["weight"].to_numpy()
    information = -hessian(lambda x: weight @ rows(x, sample, breaks=FIVES), theta, 1e-4)
    scores = jacobian(lambda x: rows(x, sample, breaks=FIVES), theta, 1e-5)
    z = pd.DataFrame((np.linalg.solve(information, scores) * weight).T, sample.index)
    cases = z[sample["event"] == 1].reset_index(drop=True).reindex(range(10_000), fill_value=0)
    totals = (
        z.mul(1 - sample["event"], axis=0).groupby([sample["stratum"], sample["cluster"]]).sum()
    )
    expected = 10_000 * cases.cov() + sum(len(t) * t.cov() for _, t in totals.groupby(level=0))
    # Equation (4) leaves out how the strata's totals and the cases' differ in the cohort.
    others = sample[sample["event"] == 0].groupby("stratum")["weight"].mean()
    sizes, sums = others * sample.groupby("stratum").size(), totals.groupby(level=0).sum()
    expected += (sums.T / sizes) @ sums + np.outer(cases.sum(), cases.sum()) / 10_000
    assert_allclose(result.covariance, expected, rtol=1e-4, atol=1e-9)
    resampled = fit(sample, breaks=FIVES, design=CASE_COHORT, bootstrap=300, seed=1)
    assert_allclose(resampled.coefficients["se"], result.coefficients["se"], rtol=0.2)


def test_case_cohort_cox_is_close_to_the_true_piecewise_model(sample):
    cox = pimix.fit(sample, FROM_ZERO, "x1 + x2", model="semiparametric", design=CASE_COHORT)
    piecewise = fit(sample, breaks=FIVES, design=CASE_COHORT)
    assert_allclose(
        cox.hazard_ratios[["estimate", "se"]],
        piecewise.hazard_ratios[["estimate", "se"]],
        rtol=0.15,
    )


def split(data, at):
    data = data.assign(id=data.index)
    early = data[data["entry"] < at].assign(
        time=lambda d: np.minimum(d["time"], at), event=lambda d: d["event"] * (data["time"] <= at)
    )
    return pd.concat(
        [early, data[data["time"] > at].assign(entry=lambda d: np.maximum(d["entry"], at))]
    )


@pytest.mark.parametrize("design", [None, pimix.Survey("weight"), CASE_COHORT])
@pytest.mark.parametrize("bootstrap", [0, 5])
def test_splitting_follow_up_changes_nothing(sample, design, bootstrap):
    spells, options = (
        split(sample, 3.3),
        {"breaks": FIVES, "design": design, "bootstrap": bootstrap, "seed": 1},
    )
    whole, pieces = (
        fit(sample.assign(id=sample.index), id="id", **options),
        fit(spells[::-1], id="id", **options),
    )
    assert_allclose(pieces.coefficients, whole.coefficients, rtol=1e-7, atol=1e-12)
    assert_allclose(
        pieces.margins(spells, by="x1"),
        whole.margins(sample.assign(id=sample.index), by="x1"),
        rtol=1e-7,
    )
    assert pieces.counts["people"] == len(sample)


def test_a_covariate_that_changes():
    spells = split(follow_up(), 3.0)
    spells.loc[(spells["entry"] >= 3).to_numpy(), "x2"] += 1
    result = fit(spells, id="id")
    theta = result.coefficients["estimate"].to_numpy()
    assert_allclose(jacobian(lambda x: rows(x, spells).sum(), theta, 1e-5), 0, atol=1e-5)


@pytest.mark.parametrize("measure", ["rate", "probability"])
@pytest.mark.parametrize("rate", ["loglinear", "additive"])
def test_margins_and_contrasts_against_a_numerical_linearisation(rate, measure):
    data, breaks = survey_data(), np.array([0, 2, 5, 15])

    def margins(weight):
        theta = (
            fit(data.assign(w=weight), breaks=breaks, rate=rate, design=pimix.Survey("w"))
            .coefficients["estimate"]
            .to_numpy()
        )
        linear = (
            theta[0] * np.array([0, 1])[:, None, None]
            + theta[2:, None]
            + theta[1] * data["x2"].to_numpy()
        )
        rates = np.exp(linear) if rate == "loglinear" else linear
        values = rates if measure == "rate" else 1 - np.exp(-rates * np.diff(breaks)[:, None])
        low, high = np.average(values, axis=2, weights=weight)
        return np.concatenate([low, high, high - low, high / low])

    totals = jacobian(lambda d: margins(data["w"] * (1 + d[data["site"]])), np.zeros(8), 1e-3)
    with pytest.warns(pimix.DataWarning, match="7 degrees of freedom"):
        result = fit(data, breaks=breaks, rate=rate, design=pimix.Survey("w", clusters="site"))
    options = {"at": {"x1": [0, 1]}, "measure": measure}
    tables = [
        result.margins(data, **options),
        *(result.contrasts(data, kind=k, **options) for k in ("difference", "ratio")),
    ]
    assert [table.columns[3] for table in tables] == [
        measure,
        f"{measure}_difference",
        f"{measure}_ratio",
    ]
    found = np.concatenate([table.iloc[:, 3:] for table in tables])
    assert_allclose(found[:, 0], margins(data["w"]))
    assert_allclose(found[:, 1], np.sqrt(8 * totals.var(axis=0, ddof=1)), rtol=1e-5)
    assert ((found[:, 2] < found[:, 0]) & (found[:, 0] < found[:, 3])).all()


@pytest.mark.filterwarnings("ignore:The model does not use")
def test_groups_are_contrasted_with_the_first():
    data = survey_data()
    result = fit(data)
    margins, ratios = (
        result.margins(data, by="region"),
        result.contrasts(data, by="region", kind="ratio"),
    )
    assert_allclose(ratios["rate_ratio"], margins["rate"][3:] / np.tile(margins["rate"][:3], 2))
    with pytest.raises(ValueError, match="two values"):
        result.contrasts(data)


def test_absolute_risk_with_a_competing_cause(tmp_path):
    data = survey_data().assign(other=lambda d: (1 - d["event"]) * (d["person"] % 2))
    first = fit(data)
    second = fit(data, "x1", pimix.RightCensored("time", "other", "entry"), [0, 4, 20])
    person = {"x1": [1], "x2": [0.2], "age": [1.0]}

    def risk(theta):
        def own(t):
            return np.exp(theta[0] + 0.2 * theta[1] + theta[2 + np.searchsorted([2, 5], t)])

        def both(t):
            return own(t) + np.exp(theta[5] + theta[6 + int(t > 4)])

        cuts = {"points": [2, 4, 5]}
        return quad(lambda t: own(t) * np.exp(-quad(both, 1, t, **cuts)[0]), 1, 7, **cuts)[0]

    theta = np.append(first.coefficients["estimate"], second.coefficients["estimate"])
    own, other = np.split(jacobian(risk, theta, 1e-3), [5])
    row = first.risk([7], person, start="age", competing=second).iloc[0]
    variance = own @ first.covariance.to_numpy() @ own
    assert row["risk"] == pytest.approx(risk(theta))
    assert row["se"] == pytest.approx(
        np.sqrt(variance + other @ second.covariance.to_numpy() @ other)
    )
    known = second.margins({"x1": [1]})
    assert first.risk([7], person, start=1, competing=known)["se"][0] == pytest.approx(
        np.sqrt(variance)
    )
    assert_allclose(first.risk([7], person, start=0), first.risk([7], person))
    with pytest.raises(pimix.DataError, match="cover 0 to 4"):
        first.risk([7], person, competing=known[:1])
    first.save(tmp_path / "fit.json")
    assert_frame_equal(pimix.load(tmp_path / "fit.json").margins(data), first.margins(data))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"breaks": [0, 0.5, 9]}, r"no events in the interval \(0, 0.5\]"),
        ({}, {"breaks": [0, 9, 12]}, r"no time at risk in the interval \(9, 12\]"),
        ({}, {"breaks": [0, 3]}, "outside the breaks, 0 to 3, in rows 2, 3"),
        ({}, {"breaks": [1, 9]}, "outside the breaks, 1 to 9, in rows 0, 1"),
        ({}, {"breaks": [0, 3, 3]}, "must increase"),
        ({}, {"rate": "linear"}, "loglinear"),
        ({"entry": [0, 3, 1, 1]}, {}, "not before column 'time' in row 1"),
        ({"x": [0, 0, 1, 5]}, {"rate": "additive", "formula": "x"}, r"negative.*\(0, 9\]"),
        (
            {"s": [0, 1, 1, 0], "w": 1},
            {"design": pimix.CaseCohort("s", "w")},
            "neither an event nor a 1 .* row 3",
        ),
        ({"s": 1, "w": 1}, {"design": pimix.CaseCohort("s", "w", cohort_size=3)}, "sample alone"),
        ({"id": [1, 2, 3, 3]}, {"id": "id"}, "overlap in time for subject 3"),
        ({"id": [1, 2, 1, 3]}, {"id": "id"}, "after the event for subject 1"),
    ],
)
def test_bad_input(change, options, message):
    data = pd.DataFrame({"entry": [0, 0, 1, 1], "time": [1, 2, 4, 9], "event": [1, 0, 1, 0]})
    with pytest.raises(ValueError, match=message):
        fit(data.assign(**change), **{"formula": "1", "breaks": [0, 9]} | options)


def test_weights_that_do_not_fit_the_design(sample):
    with pytest.warns(pimix.DataWarning, match="far from the cohort_size of 50,000"):
        fit(sample, design=pimix.CaseCohort("subcohort", "weight", cohort_size=50_000))
    twice = sample.assign(weight=sample["weight"].mask(sample["subcohort"] == 1, 10.0))
    with pytest.warns(pimix.DataWarning, match="count twice"):
        fit(twice, design=pimix.CaseCohort("subcohort", "weight"))


def test_command(run, sample):
    sample.to_csv("sample.csv", index=False)
    command = "piecewise sample.csv --breaks 0,5,10,15 --formula x1+x2 --subcohort subcohort "
    command += "--weights weight --strata stratum --clusters cluster --cohort-size 10000 --by x1"
    result, expected = (
        json.loads(run(f"{command} --format json")),
        fit(sample, breaks=FIVES, design=CASE_COHORT),
    )
    assert_allclose(pd.DataFrame(result["margins"]), expected.margins(sample, by="x1"))
    assert "piecewise exponential" in run(f"{command} --plot risk.png")
