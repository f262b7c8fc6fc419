"""Joint and panel fits under sampling designs and in domains."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pimix
from bench.calls import JOINT, PANEL

PERSON = {"x1": [0.5], "x2": [1]}


def joint(n=200):
    people, spans = pimix.simulate.joint(n, seed=1)
    return people.assign(x2=spans["x2"].to_numpy()[::2])


def panel(n=200):
    return pimix.simulate.panel(n, seed=1)


MODELS = pytest.mark.parametrize(
    ("make", "fit", "event"), [(joint, JOINT, "3"), (panel, PANEL, "first")], ids=["joint", "panel"]
)


@MODELS
@pytest.mark.filterwarnings("ignore:Many times")
def test_counts_are_the_expanded_rows(make, fit, event, tmp_path):
    data = make().assign(n=lambda d: d["id"] % 4)
    long = data.loc[data.index.repeat(data["n"])]
    long = long.assign(id=10 * long["id"] + long.groupby(level=0).cumcount())
    fit(data, design=pimix.Frequency("n")).save(tmp_path / "fit.json")
    short, long_fit = pimix.load(tmp_path / "fit.json"), fit(long)
    assert short.log_likelihood == pytest.approx(long_fit.log_likelihood, abs=1e-3)
    assert short.counts["people"] == long_fit.counts["people"]
    assert short.bic == pytest.approx(long_fit.bic, abs=1e-2)
    assert_allclose(short.coefficients, long_fit.coefficients, rtol=2e-3, atol=1e-4)
    risks = [
        x.marginal_risk(d, [2], event=event)["risk"] for x, d in [(short, data), (long_fit, long)]
    ]
    assert_allclose(*risks, rtol=1e-4)


def test_without_random_effects_it_is_the_weighted_cox_fit():
    data = joint(600).assign(w=lambda d: 1 + d["id"] % 3, psu=lambda d: d["id"] % 40)
    options = {"design": pimix.Survey("w", clusters="psu"), "domain": "x1 > 0.2"}
    outcome = pimix.RightCensored("time3", "event3")
    cox = pimix.fit(data, outcome, "x1 + x2", model="semiparametric", **options)
    fit = pimix.fit_joint(data, {"a": outcome}, "x1 + x2", random=None, **options)
    assert_allclose(fit.coefficients, cox.coefficients, rtol=1e-4)
    assert "Domain: x1 > 0.2" in fit.summary()


@MODELS
def test_a_domain_is_its_rows_and_the_bootstrap_follows_the_design(make, fit, event):
    data = make(400).assign(w=lambda d: 1 + 2 * (d["id"] % 2), keep=lambda d: d["id"] % 5 > 0)
    assert fit(data, domain="keep").log_likelihood == fit(data[data["keep"]]).log_likelihood
    design = pimix.Survey("w")
    usual, resampled = (fit(data, design=design, bootstrap=n, seed=1) for n in (0, 60))
    assert_allclose(resampled.coefficients["se"][:4], usual.coefficients["se"][:4], rtol=0.3)
    assert resampled.risk([2], PERSON, event=event)["lower"][0] > 0


def test_every_other_design_and_the_command_line(run):
    data = panel(500)
    case = data.groupby("id")["count"].transform("sum") > 0
    data = data.assign(case=case, sub=data["id"] % 2 == 0, w=np.where(case, 1, 2))
    data["taken"] = case | data["sub"]
    sample = data[data["taken"]]
    fits = [
        PANEL(sample, design=pimix.CaseCohort("sub", "w")),
        PANEL(sample, design=pimix.TwoPhase("w", "case")),
        PANEL(
            data.assign(x2=data["x2"].where(data["taken"])),
            design=pimix.EstimatedWeights("taken", "case"),
        ),
    ]
    for other in fits[1:]:
        assert_allclose(other.coefficients["se"][:4], fits[0].coefficients["se"][:4], rtol=0.03)
    data.to_csv("a.csv", index=False)
    assert "Design: TwoPhase" in run("panel a.csv --type type --sampled taken --strata case")
    joint().assign(w=2).to_csv("b.csv", index=False)
    command = (
        "joint b.csv --event a=time3,event3 --event b=time4,event4 --weights w --domain 'x1 > 0.1'"
    )
    assert "Design: Survey" in run(command, warning="identified")
