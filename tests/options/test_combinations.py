"""The manual's table of what goes with what, and every option under designs and the bootstrap."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pimix
from bench.validation import aged
from pimix.fitting.specification import REGRESSIONS

STUDY, FIXED = aged.cohort(900, 1), aged.cohort(900, 1, entry=False, changes=False)
PLAIN = pimix.Intervals("L", "R", "C")
REPORTED = {"sensitivity": 0.8, "specificity": 0.95}
# For each option: the data, the outcome, the keywords, and the same as flags.
OPTIONS = {
    "entry": (STUDY.people, pimix.Intervals("L", "R", "C", "entry"), {}, "--entry entry"),
    "covariates": (
        STUDY.people,
        PLAIN,
        {"formula": "x + z", "id": "id", "covariates": STUDY.spans},
        "--id id --covariates spans.csv",
    ),
    "offset": (FIXED.people, PLAIN, {"formula": "x + offset(0.4 * z)"}, ""),
    "unconfirmed screens": (
        FIXED.visits,
        pimix.Screens("id", "time", "screen"),
        REPORTED,
        "--unconfirmed --sensitivity 0.8 --specificity 0.95",
    ),
    "prior": (FIXED.people, PLAIN, {"prior": "log-f"}, "--prior log-f"),
    "varying": (FIXED.people, PLAIN, {"varying": "x", "breaks": [2.5]}, "--varying x --breaks 2.5"),
    "scale": (FIXED.people, PLAIN, {"scale": "x"}, "--scale x"),
    "link": (FIXED.people, PLAIN, {"link": "odds"}, "--link odds"),
    "baseline_strata": (FIXED.people, PLAIN, {"baseline_strata": "site"}, "--baseline-strata site"),
}
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*step baseline (then exaggerates|bias)", "ignore:.*second maximum"
)


def cells():
    text = (Path(__file__).parents[2] / "docs/reference/scope.md").read_text(encoding="utf-8")
    head, _, *rows = re.search(r"^\| option \|.*?\n\n", text, re.M | re.S)[0].strip().splitlines()
    for row in rows:
        option, *answers = row.strip("| ").split(" | ")
        for models, answer in zip(head.strip("| ").split(" | ")[1:], answers, strict=True):
            for name in option.replace("`", "").split(", "):
                yield from ((name, model, answer.split()[0]) for model in models.split(", "))


def fitted(option, model, data=None, **more):
    usual, outcome, options, _ = OPTIONS[option]
    options = {"formula": "x", "model": model} | options | more
    options |= {"breaks": [0, 2.5, np.inf]} if model == "piecewise" else {}
    options |= {"knots": [0, 11]} if model == "spline" else {}
    return pimix.fit(usual if data is None else data, outcome, **options)


def test_the_table_is_whole():
    assert {x[:2] for x in cells()} == {
        (option, model) for option in OPTIONS for model in [*REGRESSIONS, "clearance"]
    }


@pytest.mark.parametrize(("option", "model", "answer"), list(cells()))
def test_the_table(option, model, answer, tmp_path):
    if answer == "no":
        reason = rf"^{option} applies to .* not to '{model}'\. \w|^The {model} .* no {option} "
        with pytest.raises(ValueError, match=reason):
            fitted(option, model)
        return
    if model == "clearance":  # nothing clears in these cohorts
        with pytest.warns(pimix.ConvergenceWarning, match="progression from clearance"):
            assert fitted(option, model).log_likelihood >= (
                fitted(option, "exponential").log_likelihood - 0.1
            )
        return
    (fit := fitted(option, model)).save(tmp_path / "fit.json")
    again, person = pimix.load(tmp_path / "fit.json"), {"x": [1], "z": [0.2], "site": [1]}
    pd.testing.assert_frame_equal(risk := fit.risk([4], person), again.risk([4], person))
    assert risk["lower"][0] < risk["risk"][0] < risk["upper"][0] < 0.8
    assert fit.summary() == again.summary()


@pytest.mark.parametrize("model", ["weibull", "spline", "semiparametric"])
@pytest.mark.parametrize("option", [option for option in OPTIONS if option != "prior"])
def test_designs_the_bootstrap_and_the_command_line(option, model, run):
    if (option, model, "no") in cells():
        return
    data, _, options, flags = OPTIONS[option]
    spans = {"covariates": options.get("covariates")}

    def results(fit, table):
        risk = fit.marginal_risk(table, [4], **spans)
        slopes = fit.coefficients.loc["incidence"]
        return np.append(slopes["estimate"], risk["risk"]), np.append(slopes["se"], risk["se"])

    data = data.assign(two=2, w=1 + data["id"] % 2, half=data["id"] % 2)
    estimate, error = results(fitted(option, model), data)
    doubled = results(fitted(option, model, data, design=pimix.Frequency("two")), data)
    assert_allclose(doubled[0], estimate, rtol=1e-4)
    assert_allclose(doubled[1], error / np.sqrt(2), rtol=0.06)
    # The two designs differ only in whether the cohort's own variance is the model's.
    survey, phased = (
        results(fitted(option, model, data, design=x), data)
        for x in (pimix.Survey("w"), pimix.TwoPhase("w", "half"))
    )
    assert_allclose(survey[0], phased[0], rtol=1e-5)
    assert_allclose(survey[1], phased[1], rtol=0.3)
    # A step's own error is noisy, so there only the coefficients' are compared.
    own = slice(-1 if model == "semiparametric" else None)
    assert_allclose(survey[1][own], error[own], rtol=0.4)
    resampled = results(fitted(option, model, bootstrap=24, seed=1), data)[1]
    assert_allclose(resampled[own], error[own], rtol=0.55)
    data.drop(columns="confirmed", errors="ignore").to_csv("data.csv", index=False)
    STUDY.spans.to_csv("spans.csv", index=False)
    flags += f" --model {model} --formula '{options.get('formula', 'x')}'"
    flags += " --knots 0,11" * (model == "spline")
    is_biased = model == "semiparametric" and option in ("covariates", "varying")
    warning = "exaggerates" if is_biased else None
    printed = run(f"fit data.csv {flags} --weights w --times 4 --format csv", warning=warning)
    assert_allclose(
        pd.read_csv(io.StringIO(printed))[["risk", "se"]].iloc[0],
        np.array(survey)[:, -1],
        rtol=1e-3,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": "x", "scale": "x"}, "no hazard ratio to vary"),
        ({"varying": "x", "link": "odds", "model": "spline"}, "no hazard ratio to vary"),
        (
            {"link": "odds", "ties": "efron", "model": "semiparametric"},
            "takes tied times as grouped",
        ),
        ({"link": "logit"}, "'hazards' or 'odds'"),
        ({"breaks": [0, 1]}, "or with varying"),
        ({"varying": "x", "breaks": [50]}, "no break lies inside"),
        ({"model": "piecewise", "breaks": [0, 1, 2]}, "The last may be inf"),
        ({"id": "id"}, "goes with covariates"),
        ({"covariates": STUDY.spans}, "needs id="),
        ({"id": "id", "covariates": STUDY.spans}, "use no column"),
        ({"id": "site", "covariates": STUDY.spans, "formula": "z"}, "An id is repeated"),
        ({"id": "id", "covariates": STUDY.spans[1:], "formula": "z"}, "leave a gap for subject 0"),
        ({"id": "id", "covariates": STUDY.spans.assign(z=np.nan), "formula": "z"}, "in every span"),
        ({"formula": "x:offset(L)"}, "stands alone"),
        ({"formula": "exp(offset(L))"}, "stands alone"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        pimix.fit(STUDY.people, PLAIN, **{"formula": "x"} | options)


def test_what_cannot_take_them_says_so():
    data, outcome, *_ = OPTIONS["entry"]
    with pytest.raises(pimix.DataError, match="'R' is not after column 'entry'"):
        pimix.fit(data.assign(C=0, entry=data["entry"] + 1), outcome)
    with pytest.raises(pimix.DataError, match="For an offset"):
        pimix.fit_piecewise(data, pimix.RightCensored("time", "event"), "offset(x)", breaks=[0, 99])
    visits, screens, *_ = OPTIONS["unconfirmed screens"]
    first = visits[visits.groupby("id")["screen"].cumsum() - visits["screen"] == 0]
    with pytest.raises(pimix.DataError, match="Give the sensitivity and the specificity"):
        pimix.fit(first, screens, sensitivity=0.8)
    with pytest.raises(pimix.DataError, match="a negative screen follows a positive one"):
        pimix.fit(visits, screens, sensitivity=1, specificity=1)
    with pytest.raises(pimix.DataError, match="and their covariates"):
        fitted("covariates", "weibull").residuals(STUDY.people)
