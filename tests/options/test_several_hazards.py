"""Fits of several hazards take every option. With exact times they equal a fit of each cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import pimix
from bench.validation import composed, ended

EXACT = pimix.RightCensored("time", "ended", "entry")
KNOTS = [0, 4, 16]
OPTIONS = {
    "scale": {"scale": "x"},
    "prior": {"prior": "log-f"},
    "varying": {"varying": "x", "breaks": [4]},
    "spells": {"id": "id"},
    "strata": {"model": "spline", "knots": KNOTS, "baseline_strata": "site"},
    "odds": {"model": "spline", "knots": KNOTS, "link": "odds"},
    "rates": {"model": "piecewise", "breaks": [0, 4, 16], "varying": "x", "id": "id"},
    "Cox": {"model": "semiparametric", "prior": "log-f"},
    "Cox strata": {"model": "semiparametric", "baseline_strata": "site"},
    "Cox spells": {"model": "semiparametric", "id": "id", "baseline_strata": "site"},
    "Cox varying": {"model": "semiparametric", "varying": "x", "breaks": [4]},
}
PERSON = {"id": [0], "x": [1], "z": [0.3], "site": [1]}
pytestmark = pytest.mark.filterwarnings("ignore:.*at risk:pimix.DataWarning")


@pytest.fixture(scope="module")
def people():
    table = ended.cohort(700, 1, prevalent=False, entry=True)
    return table.assign(id=np.arange(700), site=np.arange(700) % 2)


def spells_of(people):
    change = np.random.default_rng(1).uniform(0.5, 8, len(people))
    return pd.DataFrame(
        {
            "id": np.repeat(people["id"].to_numpy(), 2),
            "start": np.column_stack([0 * change, change]).ravel(),
            "stop": np.column_stack([change, 0 * change + 99]).ravel(),
            "v": np.tile([0, 1], len(people)),
        }
    )


def fits_of(people, name):
    options = dict(OPTIONS[name])
    tables = {"covariates": spells_of(people)} if "id" in options else {}
    more = " + v" * bool(tables)
    formulas = {"disease": "x + z" + more, "other": "x" + more}
    both = pimix.fit_competing(people, EXACT, "cause", formulas, **options, **tables)
    each = {}
    for cause, formula in formulas.items():
        alone = people.assign(ended=people["ended"] * (people["cause"] == cause))
        each[cause] = pimix.fit(alone, EXACT, formula, **options, **tables), alone
    return both, each, tables


@pytest.mark.parametrize("name", OPTIONS)
def test_exact_times_factor_into_a_fit_of_each_cause(people, name, tmp_path):
    both, each, tables = fits_of(people, name)
    total = sum(fit.log_likelihood for fit, _ in each.values())
    assert both.log_likelihood == pytest.approx(total, abs=1e-5)
    residuals = both.residuals(people, **tables)
    for cause, (fit, alone) in each.items():
        columns = ["estimate", "se"]
        expected = fit.coefficients.loc[("incidence", "x"), columns]
        assert_allclose(both.coefficients.loc[(cause, "x"), columns], expected, rtol=1e-3)
        assert_allclose(residuals[cause], fit.residuals(alone, **tables), atol=1e-4)
    path = {"covariates": tables["covariates"][:2]} if tables else {}
    survival = np.prod([1 - fit.risk([7], PERSON, **path)["risk"] for fit, _ in each.values()])
    both.save(tmp_path / "fit.json")
    for fit in (both, pimix.load(tmp_path / "fit.json")):
        risks = [fit.risk([7], PERSON, event=x, **path).iloc[0] for x in (*each, "none")]
        assert risks[-1]["risk"] == pytest.approx(survival, rel=1e-4)
        assert sum(x["risk"] for x in risks) == pytest.approx(1, abs=1e-6)
        assert all(x["lower"] < x["risk"] < x["upper"] for x in risks)


@pytest.mark.parametrize("name", ["prior", "strata", "Cox strata", "Cox spells"])
def test_each_hazard_has_its_own_test_of_proportional_hazards(people, name):
    both, each, tables = fits_of(people, name)
    tests = pimix.check_proportional(both, people, **tables)
    for cause, (fit, alone) in each.items():
        expected = pimix.check_proportional(fit, alone, **tables)
        assert tests.loc[cause]["df"].tolist() == expected["df"].tolist()
        assert_allclose(tests.loc[cause]["p"], expected["p"], atol=1e-6 if "Cox" in name else 0.05)


def test_a_stratum_of_coxs_causes_is_its_own_fit(people):
    options = {"model": "semiparametric", "disease": "disease"}
    both = pimix.fit_competing(people, EXACT, "cause", baseline_strata="site", **options)
    one = pimix.fit_competing(people, EXACT, "cause", domain="site == 1", **options)
    for start in (None, 2):
        found, expected = (x.risk([3, 7], PERSON, start=start) for x in (both, one))
        assert_allclose(found["risk"], expected["risk"], rtol=1e-9)
        assert_allclose(found["se"], expected["se"], rtol=0.02)


def test_coxs_causes_along_a_path_have_the_bootstraps_error(people):
    spells = spells_of(people)
    options = {"model": "semiparametric", "id": "id", "covariates": spells, "disease": "disease"}
    plain, resampled = (
        pimix.fit_competing(people, EXACT, "cause", "x + v", bootstrap=n, seed=1, **options).risk(
            [7], PERSON, covariates=spells[:2]
        )
        for n in (0, 100)
    )
    assert plain["se"][0] == pytest.approx(resampled["se"][0], rel=0.25)


def test_screens_before_death_against_integrals_by_scipy():
    visits = composed.cohort(150, 1, composed.SCREENS, "death")
    accuracy = {"sensitivity": 0.8, "specificity": 0.95}
    fit = pimix.fit_illness_death(
        visits, composed.SCREENS, composed.DEATH, model="exponential", **accuracy
    )
    log_odds, *logs = fit.coefficients["estimate"]
    p, (onset, death, after) = 1 / (1 + np.exp(-log_odds)), np.exp(-np.array(logs))

    def likelihood(rows):
        time, screen, proof = rows[["time", "screen", "confirmed"]].to_numpy().T
        entry, end, died = rows[["entry", "end", "died"]].iloc[0]

        def results(at):
            is_ill = time >= at
            chance = np.where(is_ill, 0.8, 0.05)
            return np.prod(np.where(screen == 1, chance * (proof == is_ill), 1 - chance))

        def ill_from(at):
            return results(at) * np.exp(-after * (end - at)) * after**died

        def well_until(at):
            return np.exp(-(onset + death) * (at - entry))

        later = quad(lambda u: well_until(u) * onset * ill_from(u), entry, end, points=time)[0]
        return p * ill_from(entry) + (1 - p) * (
            later + results(np.inf) * well_until(end) * death**died
        )

    total = sum(np.log(likelihood(rows)) for _, rows in visits.groupby("id"))
    assert fit.log_likelihood == pytest.approx(total, abs=1e-5)


@pytest.mark.parametrize("ending", ["cause", "death"])
def test_checks_between_visits(ending):
    data = ended.cohort(3000, 2, death=ending == "death")
    outcome, options = pimix.Intervals("L", "R", "C"), composed.ENDINGS[ending]
    function = pimix.fit_competing if ending == "cause" else pimix.fit_illness_death
    event = "disease" if ending == "cause" else "death"
    right, wrong = (
        function(data, outcome, formula="x", model=x, **options) for x in ("weibull", "exponential")
    )
    assert_allclose(right.residuals(data).sum(), 0, atol=0.05)
    check = pimix.check_fit(right, data, event=event)
    assert check.p > 0.01
    assert (check.table["step"] - check.table["risk"]).abs().median() < 0.01
    assert pimix.check_fit(wrong, data, plot=False).p < 1e-4
    assert pimix.check_proportional(right, data)["p"].min() > 0.001
    chances = right.prevalent_probability(data)
    assert chances.mean() == pytest.approx(right.marginal_risk(data, [0])["risk"][0], abs=1e-5)


@pytest.mark.filterwarnings("ignore::pimix.DataWarning")
def test_the_residuals_of_the_npmle_add_up_to_nothing():
    data = ended.cohort(300, 1)
    fit = pimix.fit_competing(
        data, pimix.Intervals("L", "R", "C"), "cause", disease="disease", model="npmle"
    )
    residuals = fit.residuals(data)
    assert_allclose(residuals.sum(), 0, atol=1e-3)
    assert (residuals["other"][(data["cause"] == "disease") & (data["R"] < np.inf)] <= 0).all()


def test_the_command_takes_the_options_and_the_checks(people, run):
    people.to_csv("a.csv", index=False)
    flags = "--time time --event ended --entry entry --cause cause --disease disease --formula x+z"
    text = run(
        f"competing a.csv {flags} --varying x --breaks 4 --prior log-f --times 5 --start 2 "
        "--check --check-proportional --residuals r.csv"
    )
    assert "Limits: Wald" in text
    assert "Proportional hazards" in text
    assert list(pd.read_csv("r.csv")) == ["row", "disease", "other"]


def test_each_refusal_gives_its_reason(people):
    visits = composed.cohort(50, 1, composed.SCREENS)
    with pytest.raises(ValueError, match="may have come first"):
        pimix.fit_competing(visits, composed.SCREENS, "x")
    with pytest.raises(ValueError, match="partial likelihoods"):
        pimix.fit_competing(people, EXACT, "cause", model="semiparametric", link="odds")
    with pytest.raises(ValueError, match="all earlier rates"):
        pimix.fit(people, EXACT, "v", model="clearance", id="id", covariates=spells_of(people))
