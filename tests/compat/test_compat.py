"""The scikit-learn estimator, and PIMixture's calling convention."""

import numpy as np
import polars
import pytest
from numpy.testing import assert_allclose
from oracles import CLR, follow_up, mixed_cohort
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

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
    time, hazard = result.cum_hazard.iloc[500]
    start, end = PIMixture_predict(result, {"x1": [0], "x2": [0]}, [0, time])["CR"]
    assert np.log((1 - start) / (1 - end)) == pytest.approx(hazard)
    with pytest.warns(UserWarning, match="iteration_limit: passed over"):
        assert (
            PIMixture("C+L+R~1", data=cohort, model="non-parametric", iteration_limit=9).HR is None
        )


def test_a_polars_outcome_is_read_by_name(cohort):
    x, y = cohort[["x1", "x2"]], cohort[["C", "R", "L"]]
    fits = [RiskRegression().fit(x, table) for table in (y, polars.from_pandas(y))]
    assert_allclose(fits[0].coef_, fits[1].coef_)


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks():
    results = check_estimator(RiskRegression(), on_fail=None)
    failed = {x["check_name"]: str(x["exception"]) for x in results if x["status"] == "failed"}
    assert len(results) > 40
    # That check has 30 columns and 15 rows, which no unpenalised model can fit.
    assert "collinear" in failed.pop("check_sample_weight_equivalence_on_dense_data")
    assert not failed


def test_the_tables_that_r_gives(reference):
    data = reference("PIdata1").set_axis(list("CLRx"), axis=1).assign(g=list("abc") * 100)
    result = PIMixture("C+L+R~x+g", "~x", data, "logistic-Weibull")
    labels = ["(Intercept)", "x", "g=b", "g=c", "(Intercept)", "x", "1/shape"]
    assert result.regression_coef["Label"].tolist() == labels
    assert_allclose(result.HR.iloc[0, 2:4].tolist(), [0.0013308, 0.0025192], rtol=0.005)
    assert_allclose(result.OR.iloc[0, 2:].tolist(), [0.062241, 0.026406, 0.027099, 0.14295], 1e-3)
    assert result.HR["Label"][0] == "x"
    assert result.data_summary["no.obs"].tolist() == [300, 300, 20, 4, 12, 188, 45, 76]
    risk = PIMixture_predict(result, {"x": [1, 0], "g": ["a", "b"]}, [0, 5])
    assert risk["prev.predictor"].tolist() == ["1,1,0,0"] * 2 + ["1,0,1,0"] * 2
    gamma = PIMixture("C+L+R~x", data=data, model="logistic-gamma").regression_coef.iloc[2]
    assert gamma.tolist()[:2] == ["Gamma", "Intercept"]
    assert_allclose(gamma.tolist()[2:], [8.8286, 2.7198, 3.4978, 14.159], rtol=1e-3)
    cox = PIMixture(
        "C+L+R~x*g", "~as.factor(x)", data, "weakly-parametric", time_interval=10, max_time=50
    )
    assert cox.regression_coef["Label"].tolist()[-2:] == ["x:g=c", "x=1"]
    assert_allclose(cox.cum_hazard.iloc[-1], [50, 0.0235696], rtol=0.01)
    sample = reference("PIdata2").drop(columns=["strata", "strata.frac"])
    table = PIMixture("C+L+R~X1", "~X2", sample, "weakly-parametric", sample_design=1)
    assert_allclose(table.regression_coef["SE"], [0.067595, 0.116805, 0.104053], rtol=0.005)
