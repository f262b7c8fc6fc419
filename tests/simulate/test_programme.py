"""The simulated programme: its truth, and what each switch does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from pimix.simulate import natural_history, programme, programme_risk


def is_ill(visits):
    return visits["result"].isin(["CIN3", "cancer"])


def test_the_true_risk_solves_the_forward_equations():
    def slopes(_, x, infection):
        clear, transient, persistent, _ = x
        return [
            0.8 * transient + 0.25 * persistent - infection * clear,
            infection * clear - 0.92 * transient,
            0.12 * transient - 0.31 * persistent,
            0.06 * persistent,
        ]

    screen = np.array([0.02 * 0.974, 0.9 * 0.65, 0.97 * 0.55, 0.97 * 0.17])
    first = np.array([[0.8], [0.2]]) * natural_history.FIRST_STATES * screen
    solved = [
        solve_ivp(slopes, [0, 5], x, args=[rate], t_eval=[0, 2, 5], rtol=1e-10, atol=1e-14).y[3]
        for x, rate in zip(first, [0.02, 0.2], strict=True)
    ]
    assert_allclose(programme_risk([0, 2, 5], "positive", "normal"), sum(solved) / first.sum())
    with pytest.raises(ValueError, match="cytology is one of"):
        programme_risk(1, "positive", "ASC-US")


def test_biopsies_of_everyone_find_the_true_risk():
    """A first return is independent of disease, so its yield is the mean true risk by then."""
    visits = programme(200_000, referral=False, seed=1)
    people = visits.groupby("id")
    first, second = (people.nth(k).set_index("id") for k in (0, 1))
    judged = first[first["result"] != "unsatisfactory"]
    truth = programme_risk(0, judged["hpv"], judged["cytology"])
    assert abs(is_ill(judged).sum() - truth.sum()) < 3.5 * truth.sum() ** 0.5
    second = second[second["result"] != "unsatisfactory"]
    second = second[second.index.isin(judged.index)]
    first = first.loc[second.index]
    years = (second["date"] - first["date"]).dt.days / 365.25
    before, after = (programme_risk(t, first["hpv"], first["cytology"]) for t in (0, years))
    expected = ((after - before) / (1 - before)).sum()
    assert abs(is_ill(second).sum() - expected) < 3.5 * expected**0.5


def test_only_an_abnormal_screen_is_followed_by_a_biopsy():
    visits = programme(40_000, seed=1).sort_values(["id", "date"])
    following = visits.groupby("id")["result"].shift(-1).notna()
    shares = following.groupby([visits["hpv"], visits["cytology"]]).mean()
    assert_allclose(shares["negative"][["normal", "low-grade"]], [0, 0.11], atol=0.015)
    assert_allclose(shares["positive"][["normal", "low-grade"]], [0.45, 0.9], atol=0.03)
    assert (visits["hpv"].isna() == visits["result"].notna()).all()
    assert not is_ill(visits)[visits["id"].duplicated(keep="last")].any()


def test_each_switch():
    def made(**switches):
        return programme(40_000, seed=1, **switches)

    plain = made()
    cases = is_ill(plain).sum()
    assert not is_ill(made(missed=1)).any()
    assert is_ill(made(regression=2)).sum() < 0.8 * cases
    assert (made(symptoms=1)["result"] == "cancer").sum() > 0.3 * cases
    assert len(made(loss=True)) < 0.75 * len(plain)
    recalled = made(recall=True).dropna(subset="hpv")
    wait = -recalled.groupby("id")["date"].diff(-1).dt.days[recalled["id"].duplicated()]
    assert_allclose(wait.groupby(recalled["hpv"]).median(), [850, 390], rtol=0.1)
    treated = made(treatment=True)
    lesions = treated[treated["result"].isin(["CIN2", "CIN3", "cancer"])].groupby("id")["date"]
    assert lesions.min().equals(treated.groupby("id")["treated"].first().dropna())
    assert (treated["date"] > treated["treated"]).sum() > cases
    with pytest.raises(ValueError, match="missed is a share"):
        made(missed=30)


def test_the_command(run):
    run("simulate programme -n 300 --no-referral --missed 0.3 --tests b.csv -o a.csv")
    biopsies, screens = programme(300, referral=False, missed=0.3, tests=True, seed=1)
    assert pd.read_csv("a.csv")["result"].tolist() == biopsies["result"].tolist()
    assert pd.read_csv("b.csv")["hpv"].tolist() == screens["hpv"].tolist()
    assert "goes with programme" in run("simulate --missed 0.3", status=2)
