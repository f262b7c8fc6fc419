"""Screens as a programme records them: dates, words, and positive screens with no biopsy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import VISITS
from transcription import Transcription

import pimix

KNOWN = {"sensitivity": 0.7, "specificity": 0.9}


def programme(size, attending):
    """Yearly screens of simulated people, of whom some attend the biopsy after a positive one."""
    random = np.random.default_rng(2)
    onset = np.where(random.random(size) < 0.08, 0, random.exponential(12, size))
    ill = np.arange(6)[:, None] >= onset
    screen = random.random(ill.shape) < np.where(ill, 0.7, 0.1)
    biopsy = screen & (random.random(ill.shape) < attending)
    held = (biopsy & ill).cumsum(axis=0) == (biopsy & ill)
    time, id = np.nonzero(held)
    results = {"screen": 1 * screen[held], "confirmed": np.where(biopsy, ill, np.nan)[held]}
    return pd.DataFrame({"id": id, "time": 1.0 * time, **results})


@pytest.mark.parametrize("model", ["exponential", "spline", "semiparametric", "npmle"])
def test_positive_screens_with_no_biopsy(model):
    visits = programme(6000, 0.6)
    options = {} if model == "npmle" else {"model": model}
    fit = (pimix.fit if options else pimix.fit_npmle)(visits, VISITS, **options)
    risk = fit.risk([0, 4])
    assert (abs(risk["risk"] - (1 - 0.92 * np.exp(-risk["time"] / 12))) < 3 * risk["se"]).all()
    assert (risk["upper"] - risk["lower"] < 0.06).all()
    assert_allclose([fit.diagnostics[k] for k in KNOWN], [*KNOWN.values()], atol=0.05)
    if model == "exponential":
        rows = Transcription(fit, visits, VISITS, {"formula": "1"})
        assert rows(rows.x).sum() == pytest.approx(fit.log_likelihood)


def test_a_table_takes_them():
    visits = programme(1500, 0.6)
    table = pimix.risk_table(visits, VISITS, None, [3], model="weibull", **KNOWN).table
    risk = pimix.fit(visits, VISITS, **KNOWN).risk([3])
    assert table["risk"][0] == pytest.approx(risk["risk"][0], rel=0.02)


def test_dates_words_and_a_row_for_each_result():
    visits = programme(400, 0.8)
    days = 365 * visits["time"]
    dated = visits[["id"]].assign(
        date=pd.Timestamp(2010, 1, 1) + pd.to_timedelta(days + visits["id"], "D")
    )
    screens = dated.assign(cytology=np.where(visits["screen"], "LSIL", "normal"))
    words = visits["confirmed"].map({0: "CIN1", 1: "CIN3"}).fillna("unsatisfactory")
    biopsies = dated.assign(result=words)[visits["screen"] == 1]
    later = biopsies.query("result == 'CIN3'")[:3].assign(date=pd.Timestamp(2020, 1, 1))
    export = pd.concat([biopsies, screens, later]).astype({"date": str})
    proof = "ifelse(result == 'unsatisfactory', None, result == 'CIN3')"
    with pytest.warns(pimix.DataWarning, match="Ignored 3 visits after it"):
        fit = pimix.fit(export, pimix.Screens("id", "date", "cytology != 'normal'", proof), **KNOWN)
    coded = pimix.fit(visits.assign(time=days / 365.25), VISITS, **KNOWN)
    assert_allclose(fit.risk([0, 3]), coded.risk([0, 3]), rtol=1e-6)
