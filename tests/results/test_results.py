"""What every fit promises: tidy tables, immutability, saving and plots."""

import dataclasses
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import CLR, MODELS, mixed_cohort
from pandas.testing import assert_frame_equal

import pimix
from pimix.saving import files as saving

PEOPLE = pd.DataFrame({"x1": [0, 1], "x2": [0.2, 0.5]})
SAVED = sorted(Path(__file__).parents[1].glob("saved/*/*.json"))


@pytest.fixture(scope="module", params=[*MODELS, "npmle", "bootstrap"])
def fit(request):
    data = mixed_cohort(900)
    if request.param == "npmle":
        return pimix.fit_npmle(data, CLR)
    if request.param == "bootstrap":
        return pimix.fit(
            data, CLR, "x2", model="semiparametric", baseline_strata="x1", bootstrap=9, seed=1
        )
    return pimix.fit(data, CLR, "x1 + x2", model=request.param)


def assert_same(first, second):
    for name in ("coefficients", "covariance"):
        assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)
    assert_frame_equal(first.risk([0, 4], PEOPLE), second.risk([0, 4], PEOPLE), check_exact=True)
    assert (first.summary(), first.diagnostics) == (second.summary(), second.diagnostics)


@pytest.mark.filterwarnings("ignore:Few windows")
def test_tables(fit):
    table = fit.coefficients
    assert table.index.names == ["part", "term"]
    assert list(table.columns) == ["estimate", "se", "lower", "upper", "p"]
    assert (
        table.loc["prevalence"].loc["Intercept", "se"]
        == table.loc[("prevalence", "Intercept"), "se"]
    )
    assert_allclose(np.sqrt(np.diag(fit.covariance)), table["se"].fillna(0))
    risk = fit.risk(np.linspace(0, 15, 31), PEOPLE[:1])
    assert risk["risk"].is_monotonic_increasing
    assert not ((risk["lower"] < 0) | (risk["lower"] > risk["upper"]) | (risk["upper"] > 1)).any()
    assert "Intercept" in fit.summary()
    assert "<table" in fit._repr_html_()


def test_immutable(fit):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.converged = False
    before, table, counts = fit.summary(), fit.coefficients, fit.counts
    table.iloc[0, 0] = counts["people"] = 0
    assert fit.summary() == before


def test_round_trips(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    assert_same(pimix.load(tmp_path / "fit.json"), fit)
    assert_same(pickle.loads(pickle.dumps(fit)), fit)


@pytest.mark.filterwarnings("ignore:Few windows")
def test_plot(fit):
    line = fit.plot(PEOPLE).lines[1]
    assert_allclose(line.get_ydata(), fit.risk(line.get_xdata(), PEOPLE[1:])["risk"])
    assert fit.plot().get_ylabel() == "Cumulative risk"


def test_a_fit_holds_no_rows():
    small, large = (
        pimix.fit(pimix.simulate.cheung(n, seed=1), CLR, "x1 * x2") for n in (2000, 50_000)
    )
    assert len(pickle.dumps(large)) < len(pickle.dumps(small)) + 100 < 10_000


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_files_of_every_format_version_open(path):
    expected = pd.read_csv(path.with_suffix(".csv"))
    subjects = expected.loc[:, :"time"].drop(columns="time")[:1]
    extra = {name: subjects[name][0] for name in ["event"] if name in subjects}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pimix.ConvergenceWarning)
        fit = pimix.load(path)
    risk = fit.risk(expected["time"], subjects.drop(columns=list(extra)), **extra)
    rtol = 1e-9 if fit._risk_uncertainty.profile is None else 1e-3  # its limits come from a search
    assert_frame_equal(
        risk.assign(**extra)[expected.columns], expected, check_dtype=False, rtol=rtol
    )


def test_damaged_newer_and_foreign_files(cohort, tmp_path):
    path = tmp_path / "fit.json"
    pimix.fit(cohort, CLR, "np.log(x2)").save(path)
    text = path.read_text()
    altered = json.loads(text.replace("np.log(x2)", "open('marker', 'w')"))
    altered["sha256"] = saving._checksum(altered["fit"])
    for content, message in [
        (text[:-50], "damaged"),
        (text.replace('"converged": true', '"converged": false'), "checksum"),
        (json.dumps(json.loads(text) | {"format_version": 99}), "newer"),
        ("[1, 2]", "not a saved pimix fit"),
        (json.dumps(altered), "not allowed"),
    ]:
        path.write_text(content)
        with pytest.raises(pimix.DataError, match=message):
            pimix.load(path)


def test_a_failed_save_keeps_the_old_file(cohort, tmp_path, monkeypatch):
    (tmp_path / "fit.json").write_text("old")

    def fill_the_disk(path, text, **options):
        path.write_bytes(text[:10].encode())
        raise OSError("No space left")

    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        pimix.fit(cohort, CLR).save(tmp_path / "fit.json")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"fit.json": "old"}


def test_loading_a_fit_that_did_not_converge_warns_again(cohort, tmp_path):
    with pytest.warns(pimix.ConvergenceWarning):
        pimix.fit(cohort[cohort["C"] == 0], CLR).save(tmp_path / "fit.json")
    with pytest.warns(pimix.ConvergenceWarning, match="prevalence Intercept"):
        assert not pimix.load(tmp_path / "fit.json").converged
