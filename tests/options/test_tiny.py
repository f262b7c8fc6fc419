"""Tiny and tied data under every option give risks, a warning, or a named error."""

import warnings

import numpy as np
import pytest

import pimix
from bench.validation import aged

MODELS = [
    {"model": "weibull"},
    {"model": "lognormal", "scale": "x"},
    {"model": "weibull", "varying": "x", "breaks": [2]},
    {"model": "spline"},
    {"model": "spline", "link": "odds", "knots": 2},
    {"model": "piecewise", "breaks": [0, 2, np.inf], "baseline_strata": "site"},
    {"model": "semiparametric"},
    {"model": "semiparametric", "link": "odds"},
    {"model": "semiparametric", "varying": "x", "breaks": [3]},
    {"model": "semiparametric", "baseline_strata": "site", "ties": "grouped"},
]
OUTCOMES = [
    pimix.Intervals("L", "R", "C", "entry"),
    pimix.RightCensored("time", "event", "entry"),
    pimix.Screens("id", "time", "screen", entry="entry"),
    pimix.Screens("id", "time", "screen", "confirmed", "entry"),
]


def case(options, seed):
    random = np.random.default_rng(seed)
    study, outcome = aged.cohort(random.choice([4, 10, 25, 60]), seed), OUTCOMES[seed % 4]
    data, more = study.people, {}
    if seed % 4 > 1:
        data = study.visits[~study.visits["after"] | (seed % 4 == 2)]
        more = {"sensitivity": 0.8} | ({"specificity": 0.9} if random.random() < 0.5 else {})
    if random.random() < 0.5:  # whole years
        data = data.assign(**{k: np.floor(data[k]) for k in ("entry", "L") if k in data})
        data = data.assign(**{k: np.ceil(data[k]) for k in ("R", "time") if k in data})
        data = data.drop_duplicates(["id", "time"], keep="last")
    if random.random() < 0.5:
        more |= {"formula": "z", "id": "id", "covariates": study.spans}
    return data, outcome, {"formula": "x"} | options | more


@pytest.mark.parametrize("options", MODELS, ids=lambda x: "-".join(map(str, x.values()))[:30])
def test_tiny_data(options, request):
    fitted = 0
    for seed in range(4 * request.config.getoption("tiny")):
        data, outcome, asked = case(options, seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                fit = pimix.fit(data, outcome, **asked)
                person = data[["id", "x", "site"]][:1]
                risk = fit.risk([2, 3], person, start=1, covariates=asked.get("covariates"))
            except pimix.DataError as error:
                assert "cannot be evaluated" not in str(error), seed  # noqa: PT017
                continue
        risk = risk.dropna(subset="risk")
        assert np.isfinite(fit.log_likelihood), seed
        assert fit.converged or fit.diagnostics["warnings"], seed
        assert not fit.converged or risk[["lower", "upper"]].notna().all(axis=None), seed
        assert not (
            (risk["lower"] > risk["risk"] + 1e-9) | (risk["upper"] < risk["risk"] - 1e-9)
        ).any(), seed
        fitted += 1
    assert fitted >= 2
