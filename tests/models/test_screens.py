"""Imperfect tests, against a transcription of Witte (2) to (5) that works visit by visit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import (
    CLR,
    LR,
    SMOOTH,
    VISITS,
    given_onset,
    hessian,
    jacobian,
    parts,
    screens_certificate,
    times_of,
)
from pandas.testing import assert_frame_equal

import pimix

pytestmark = pytest.mark.filterwarnings("ignore:The data say little")


def programme(n=300, seed=1):
    """Visits with some definitive tests that no positive screen led to."""
    visits = pimix.simulate.screening_programme(n, seed=seed).astype({"screen": float})
    visits["time"] = visits["time"].round(1)
    done = visits.index[visits["confirmed"].notna()]
    visits.loc[done[::7], "screen"] = 0
    visits.loc[done[1::7], "screen"] = np.nan
    return visits.drop(visits.index[(visits["time"] == 0) & (visits["screen"] == 0)][::9])


@pytest.mark.parametrize(
    ("sensitivity", "specificity"), [(0.5, 0.9), (0.5, 0.5), (0.2, 0.6), (None, 0.9), (None, None)]
)
@pytest.mark.parametrize("make", [lambda: pimix.simulate.witte(200, seed=1), programme])
def test_the_gap_certifies_the_maximum(make, sensitivity, specificity):
    visits = make()
    fit = pimix.fit_npmle(
        visits.sample(frac=1, random_state=1),
        VISITS,
        sensitivity=sensitivity,
        specificity=specificity,
    )
    value, gap = screens_certificate(fit, visits)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(value, abs=1e-9)
    assert max(gap, fit.diagnostics["gap"]) < 1e-7
    assert (fit.risk([0])["risk"][0] > 0) == (make is programme)


def test_the_papers_em_reaches_the_same_curve():
    visits = pimix.simulate.witte(150, seed=2)
    chance, mass = given_onset(visits, times_of(visits), 0.5, 0.9), np.full(17, 1 / 17)
    for _ in range(20_000):
        mass = (chance * mass / (chance @ mass)[:, None]).mean(axis=0)
    fit = pimix.fit_npmle(visits, VISITS, sensitivity=0.5, specificity=0.9)
    assert_allclose(fit.risk(times_of(visits)[:-1])["risk"], np.cumsum(mass)[:-1], atol=1e-6)


def test_one_visit_on_paper():
    # Three of ten are found by a screen that finds half: the risk is 0.6.
    visits = {
        "id": range(10),
        "time": [2] * 10,
        "screen": [1] * 3 + [0] * 7,
        "confirmed": [1] * 3 + [None] * 7,
    }
    fit = pimix.fit_npmle(visits, VISITS, sensitivity=0.5, specificity=1)
    assert_allclose(fit.risk([0.5, 2])["risk"], [0, 0.6])
    assert_allclose(fit.risk([0.5, 2], interpolate=True)["risk"], [0.15, 0.6])
    with pytest.warns(pimix.ConvergenceWarning, match="accuracy"):
        pimix.fit_npmle(visits, VISITS)


@pytest.mark.parametrize("make", [lambda: pimix.simulate.witte(400, seed=1), programme])
def test_estimated_accuracies_maximise_the_profile_and_its_limits_cut_it(make):
    visits = make()
    fit = pimix.fit_npmle(visits, VISITS)
    table = fit.coefficients.loc["test"]

    def profile(**fixed):
        return pimix.fit_npmle(visits, VISITS, **fixed).log_likelihood

    for name, row in table.iterrows():
        assert profile(**{name: row["estimate"]}) == pytest.approx(fit.log_likelihood, abs=1e-9)
        for limit in (row["lower"], row["upper"]):
            assert 2 * (fit.log_likelihood - profile(**{name: limit})) == pytest.approx(
                3.8415, abs=0.005
            )
    information = -hessian(
        lambda x: profile(sensitivity=x[0], specificity=x[1]), table["estimate"].to_numpy(), 1e-4
    )
    assert_allclose(table["se"], np.sqrt(np.diag(np.linalg.inv(information))), rtol=2e-3)


def test_a_perfect_test_is_an_answer_on_the_bound():
    visits = pimix.simulate.witte(500, sensitivity=1, specificity=1, scale=3, seed=3)
    for fit in (pimix.fit_npmle(visits, VISITS), pimix.fit(visits, VISITS)):
        assert fit.converged
        assert fit.coefficients.loc[("test", "specificity"), "estimate"] == 1
        assert "test specificity" in fit.diagnostics["on_bound"]
        assert fit.coefficients.loc[("test", "sensitivity"), "estimate"] > 0.9
    row = pimix.fit_npmle(visits, VISITS).coefficients.loc[("test", "specificity")]
    assert 0.99 < row["lower"] < row["upper"] == 1


@pytest.mark.parametrize("fitter", [pimix.fit, pimix.fit_npmle])
def test_little_information_on_sensitivity_is_reported(fitter):
    with pytest.warns(pimix.DataWarning, match="say little about the sensitivity"):
        fitter(pimix.simulate.witte(300, scale=100, seed=1), VISITS)


@pytest.mark.parametrize("baseline", [False, True])
@pytest.mark.parametrize("model", [*SMOOTH, "npmle"])
def test_at_sensitivity_one_it_is_the_interval_censored_fit(model, baseline):
    visits = pimix.simulate.screening_programme(900, sensitivity=1, specificity=1, seed=4)
    visits = visits[(visits["time"] > 0) | (baseline & (visits["id"] % 3 > 0))]
    ends = visits.assign(
        L=visits["time"].where(visits["screen"] == 0), R=visits["time"].where(visits["screen"] == 1)
    )
    people = ends.groupby("id")[["L", "R", "x"]].max()
    people["C"] = np.select([people["R"] == 0, people["L"] >= 0], [1, 0], np.nan)

    def fit(data, outcome, **test):
        if model == "npmle":
            return pimix.fit_npmle(data, outcome, **test)
        return pimix.fit(data, outcome, "x", model=model, **test)

    screened, plain = (
        fit(visits, VISITS, sensitivity=1, specificity=1),
        fit(people, CLR if baseline else LR),
    )
    assert screened.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-8)
    assert_allclose(
        screened.coefficients[["estimate", "se"]],
        plain.coefficients[["estimate", "se"]],
        rtol=1e-5,
        atol=1e-8,
    )
    assert_allclose(
        screened.risk([0, 3, 7], {"x": [1]}), plain.risk([0, 3, 7], {"x": [1]}), rtol=1e-5
    )


def onset_chances(fit, theta, visits):
    """Return each subject's joint chance of the results and of onset in each gap between times."""
    people, times = visits.groupby("id").first(), times_of(visits)
    prevalence, onset = parts(fit, theta, people)
    survival = np.array([(1 - prevalence) * onset.sf(np.full(len(people), t)) for t in times[:-1]])
    return (
        given_onset(visits, times, *theta[-2:]) * -np.diff(survival, axis=0, prepend=1, append=0).T
    )


@pytest.mark.parametrize("model", SMOOTH)
def test_regression_is_the_maximum_with_its_information(model):
    visits = programme(500, seed=2)
    visits = visits.assign(time=visits["time"].round()).drop_duplicates(["id", "time"], keep="last")
    fit = pimix.fit(visits, VISITS, "x", model=model)
    theta, free = fit.coefficients["estimate"].to_numpy(), fit.coefficients["se"].notna().to_numpy()
    errors = fit.coefficients["se"].to_numpy()[free]

    def total(x):
        whole = theta.copy()
        whole[free] = x
        return np.log(onset_chances(fit, whole, visits).sum(axis=1)).sum()

    assert fit.converged
    assert fit.log_likelihood == pytest.approx(total(theta[free]), abs=1e-8)
    assert np.abs(jacobian(total, theta[free], 1e-3 * errors) * errors).max() < 1e-6
    assert_allclose(
        errors,
        np.sqrt(np.diag(np.linalg.inv(-hessian(total, theta[free], 3e-4 * errors)))),
        rtol=2e-3,
    )
    joint = onset_chances(fit, theta, visits)
    assert_allclose(fit.prevalent_probability(visits), joint[:, 0] / joint.sum(axis=1), atol=1e-12)


@pytest.mark.parametrize("model", ["weibull", "spline", "npmle"])
def test_designs_act_on_subjects(model):
    visits = programme(1200).assign(w=lambda d: 1.0 + d["id"] % 3, site=lambda d: d["id"] % 25)

    def fit(data, **options):
        if model == "npmle":
            return pimix.fit_npmle(data, VISITS, **options)
        return pimix.fit(data, VISITS, "x", model=model, **options)

    copies = pd.concat(
        [visits[visits["w"] > k].assign(id=lambda d, k=k: d["id"] + 10_000 * k) for k in range(3)]
    )
    counted, expanded = (
        fit(d, design=c, bootstrap=4, seed=1)
        for d, c in [(visits, pimix.Frequency("w")), (copies, None)]
    )
    assert_allclose(
        counted.coefficients.iloc[:, :4], expanded.coefficients.iloc[:, :4], rtol=1e-4, atol=1e-8
    )
    survey = fit(visits, design=pimix.Survey("w", clusters="site"))
    rows = [("prevalence", "Intercept"), ("test", "sensitivity"), ("test", "specificity")]
    left_out = [
        fit(visits[visits["site"] != s], design=pimix.Frequency("w")).coefficients.loc[
            rows, "estimate"
        ]
        for s in range(25)
    ]
    assert_allclose(
        survey.coefficients.loc[rows, "se"], np.sqrt(24 * np.var(left_out, axis=0)), rtol=0.1
    )
    sensitivity = survey.coefficients.loc[rows[1]]
    assert sensitivity["upper"] - sensitivity["lower"] == pytest.approx(
        3.92 * sensitivity["se"], rel=0.1
    )


def test_a_large_programme_recovers_the_truth_on_any_number_of_threads():
    visits = pimix.simulate.screening_programme(30_000, seed=1)
    one, two = (pimix.fit(visits, VISITS, "x", n_jobs=jobs).coefficients for jobs in (1, 2))
    assert_frame_equal(one, two, check_exact=True)
    assert (abs(one["estimate"] - [-2.5, 0.8, 3, -0.5, 0.7, 0.6, 0.9]) < 3 * one["se"]).all()
    assert_frame_equal(
        *(pimix.fit_npmle(visits, VISITS, n_jobs=j).coefficients for j in (1, 2)), check_exact=True
    )


def test_everything_else_that_a_fit_does(tmp_path):
    visits = programme(1500)
    visits["x"] = visits["x"].where(~visits["id"].duplicated())  # given at the first visit alone
    for fit in (pimix.fit_npmle(visits, VISITS, sensitivity=0.6), pimix.fit(visits, VISITS, "x")):
        fit.save(tmp_path / "fit.json")
        assert pimix.load(tmp_path / "fit.json").summary() == fit.summary()
        assert (fit.counts["rows_read"], fit.counts["people"]) == (
            len(visits),
            visits["id"].nunique(),
        )
    people = visits.groupby("id").first()
    for population in (visits, visits[visits["id"] < 500]):
        expected = fit.risk([4], people.loc[population["id"].unique()])["risk"].mean()
        assert fit.marginal_risk(population, [4])["risk"][0] == pytest.approx(expected)
    assert pimix.check_fit(fit, visits, naive=True).table["outside"].mean() < 0.5
    assert (
        pimix.compare_models(
            visits, VISITS, models=["exponential", "weibull"], sensitivity=0.6
        ).index[0]
        == "weibull"
    )


def test_sensitivity_analysis():
    visits = pimix.simulate.witte(600, seed=1)
    analysis = pimix.sensitivity_analysis(visits, VISITS, [2, 6])
    table = analysis.table.set_index(["sensitivity", "time"])
    direct = pimix.fit_npmle(visits, VISITS, sensitivity=0.5)
    assert_allclose(table.loc[0.5, "risk"], direct.risk([2, 6])["risk"])
    assert_allclose(table.loc[1.0, "risk"], table.loc[0.3, "naive"], atol=1e-8)
    assert table.xs(6, level="time")["risk"].is_monotonic_decreasing
    assert analysis.plot().get_xlabel() == "Assumed sensitivity"


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        (("b", 2, 1, 0, 1), {}, "two rows for one visit.* for subject 'b' .*Merge"),
        (("b", -1, 0, None, 1), {}, "negative, infinite or missing for subject 'b'"),
        (("b", 3, 0, None, 0), {"formula": "x"}, "'x' has more than one value for subject 'b'"),
        (("b", 3, 2, None, 1), {}, "neither 0 nor 1 in row 4"),
        ((None, 3, 0, None, 1), {}, "'id' is missing in row 4"),
        (("b", 3, 1, 0, 1), {"specificity": 1}, "false positive screen for subject 'b'. Give"),
        (("b", 3, 0, 1, 1), {"sensitivity": 1}, "confirmed event for subject 'b'. Give"),
        (("b", 3, 0, None, 1), {"sensitivity": 0}, "above 0 and at most 1"),
        (("b", 3, 0, None, 1), {"sensitivity": 53}, "above 0 and at most 1"),
        (("b", 3, 0, None, 1), {"prevalence": "x"}, "screens at time 0"),
    ],
)
def test_bad_input(row, options, message):
    rows = [
        ("a", 1, 0, None, 0),
        ("a", 2, 1, 1, 0),
        ("b", 1, 0, None, 1),
        ("b", 2, 0, None, 1),
        row,
    ]
    visits = pd.DataFrame(rows, columns=["id", "time", "screen", "confirmed", "x"])
    with pytest.raises(ValueError, match=message):
        pimix.fit(visits, VISITS, **options)


def test_commands(run):
    visits = programme(600).assign(typed=lambda d: (d["id"] % 4 > 0).astype(int))
    visits.to_csv("visits.csv", index=False)
    visits.rename(columns={"id": "who", "screen": "hpv"}).to_csv("named.csv", index=False)
    assert "sensitivity fixed at 0.6" in run(
        "npmle visits.csv --sensitivity 0.6 --interpolate --plot a.png"
    )
    assert "Odds ratios" in run("fit named.csv --id who --screen hpv --formula x --by x")
    assert "TwoPhase" in run("fit visits.csv --sampled typed --strata x")
    assert run("sensitivity visits.csv --times 1,3 --plot b.png --format csv").count("\n") == 15
