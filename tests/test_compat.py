"""The scikit-learn estimator, and PIMixture's calling convention."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import CLR, follow_up, mixed_cohort
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pimix
from pimix.compat import PIMixture, PIMixture_predict, RiskRegression


def test_the_estimator_is_the_fit():
    data = mixed_cohort()
    x, fit = data[["x1", "x2"]], pimix.fit(data, CLR, "x1 + x2")
    for y in (data[["C", "L", "R"]], data[["L", "R", "C"]].to_numpy()):
        estimator = clone(RiskRegression(horizon=5)).fit(x, y)
        assert_allclose(estimator.predict(x), fit.risk([5], x)["risk"])
        assert estimator.score(x, y) * len(data) == pytest.approx(fit.log_likelihood)
    with pytest.raises(NotFittedError):
        RiskRegression().predict(x)


def test_sample_weights_are_repeated_rows(cohort):
    x, y, weight = (
        cohort[["x1", "x2"]].to_numpy(),
        cohort[["L", "R", "C"]].to_numpy(),
        np.arange(1500) % 3,
    )
    weighted, repeated = (
        RiskRegression().fit(x, y, weight),
        RiskRegression().fit(x.repeat(weight, 0), y.repeat(weight, 0)),
    )
    assert_allclose(weighted.coef_, repeated.coef_)
    assert weighted.score(x, y, weight) == pytest.approx(
        repeated.score(x.repeat(weight, 0), y.repeat(weight, 0))
    )


def test_pipelines_and_parallel_search_on_scikit_survivals_arrays():
    data = follow_up(900)
    x, y = (
        data[["x1", "x2"]],
        np.rec.fromarrays([data["event"] == 1, data["time"]], names=["died", "days"]),
    )
    pipeline = make_pipeline(StandardScaler(), RiskRegression())
    assert_allclose(cross_val_score(pipeline, x, y), cross_val_score(RiskRegression(), x, y))
    grid = {"riskregression__model": ["exponential", "weibull", "semiparametric"]}
    search = GridSearchCV(pipeline, grid, n_jobs=2, error_score="raise").fit(x, y)
    assert search.cv_results_["rank_test_score"].tolist() == [3, 1, 2]


def test_pimixtures_examples(reference):
    model = "C_CIN3PLUS+L_CIN3PLUS+R_CIN3PLUS~RES_HPV16"
    result = PIMixture(p_model=model, data=reference("PIdata1"), model="logistic-Weibull")
    assert result["data.summary"]["no. of cases"][[2, 3, 4, 5, 7]].tolist() == [20, 4, 12, 188, 76]
    risk = PIMixture_predict(x=result, data={"RES_HPV16": [1]}, time_points=[36])
    assert_allclose(
        risk[["CR", "CR.se", "LL95", "UL95"]], [[0.32457, 0.07215, 0.2056, 0.4878]], atol=2e-4
    )
    for design, error in [(1, 0.06749), (2, 0.08047)]:
        spline = PIMixture(
            "C+L+R~X1+X2",
            data=reference("PIdata2"),
            model="weakly-parametric",
            n_knots=7,
            sample_design=design,
            N=10_000,
        )
        assert spline.regression_coef["SE"][0] == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("model", ["semi-parametric", "weakly-parametric"])
def test_pimixtures_tables(cohort, model):
    result = PIMixture("C+L+R~as.factor(x1)", "C+L+R~x1+I(x2^2)", cohort, model)
    assert result.regression_coef["Model"].tolist() == ["logit", "logit", "Cox", "Cox"]
    assert_allclose(result.HR["HR"], np.exp(result.regression_coef["Coef."][2:]))
    time, hazard = result.cum_hazard.iloc[5]
    start, end = PIMixture_predict(result, {"x1": [0], "x2": [0]}, [0, time])["CR"]
    assert np.log((1 - start) / (1 - end)) == pytest.approx(hazard)
    with pytest.warns(UserWarning, match="iteration_limit: passed over"):
        assert (
            PIMixture("C+L+R~1", data=cohort, model="non-parametric", iteration_limit=9).HR is None
        )
