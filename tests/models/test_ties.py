"""Tied and rounded times."""

import numpy as np
import pandas as pd
import pytest
from cohorts import DELAYED, RELAPSE, TIMED, delayed
from numpy.testing import assert_allclose
from oracles import LR, hessian, jacobian

import pimix

COX = {"model": "semiparametric"}


def efron(beta, data, weight):
    """The partial likelihood, in which a tie's rows share its weight evenly."""
    relative, total = weight * np.exp(beta[0] * data["x"].to_numpy()), 0.0
    entry, time, event = (data[name].to_numpy() for name in ("entry", "time", "event"))
    for t, g in data[event][["time", "g"]].drop_duplicates().to_numpy():
        own = data["g"].to_numpy() == g
        tie, at_risk = own & event & (time == t), own & (entry < t) & (t <= time)
        sums = relative[at_risk].sum() - np.arange(tie.sum()) / tie.sum() * relative[tie].sum()
        total += beta[0] * weight[tie] @ data["x"][tie] - weight[tie].mean() * np.log(sums).sum()
    return total


@pytest.fixture
def years():
    data = delayed(200).assign(g=lambda d: d["site"] % 2)
    return data.assign(entry=np.floor(data["entry"]), time=np.ceil(data["time"]))


@pytest.mark.parametrize("design", [None, pimix.Survey("w")])
def test_efron_s_partial_likelihood(years, design):
    fit = pimix.fit(years, DELAYED, "x", ties="efron", baseline_strata="g", design=design, **COX)
    beta, weight = fit.coefficients["estimate"].to_numpy(), years["w"].to_numpy() ** bool(design)
    assert abs(jacobian(lambda b: np.array([efron(b, years, weight)]), beta, 1e-5).item()) < 1e-5
    if design is None:
        information = -hessian(lambda b: efron(b, years, weight), beta, 1e-4).item()
        assert fit.coefficients["se"].item() == pytest.approx(information**-0.5, rel=1e-5)


@pytest.mark.parametrize("ties", ["efron", "grouped"])
def test_counts_are_the_expanded_rows_and_fits_are_saved(years, ties, tmp_path):
    data, person = years.assign(n=1 + years["site"] % 3), {"x": [1]}
    short = pimix.fit(data, DELAYED, "x", ties=ties, design=pimix.Frequency("n"), **COX)
    pimix.fit(data.loc[data.index.repeat(data["n"])], DELAYED, "x", ties=ties, **COX).save(
        tmp_path / "f"
    )
    long = pimix.load(tmp_path / "f")
    assert_allclose(short.risk([2, 4], person), long.risk([2, 4], person), rtol=1e-6)
    assert f"Ties: {ties}" in long.summary()
    resampled = pimix.fit(years, DELAYED, "x", ties=ties, bootstrap=150, seed=1, **COX)
    plain = pimix.fit(years, DELAYED, "x", ties=ties, **COX)
    assert_allclose(resampled.coefficients["se"], plain.coefficients["se"], rtol=0.2)


def test_grouped_times_are_intervals(years):
    data = years.assign(L=years["time"] - years["event"], R=years["time"].where(years["event"]))
    grouped, intervals = (
        pimix.fit(data, TIMED, "x", ties="grouped", **COX),
        pimix.fit(data, LR, "x", **COX),
    )
    assert_allclose(grouped.risk([2, 4], {"x": [1]}), intervals.risk([2, 4], {"x": [1]}), rtol=1e-6)


def test_r_on_the_wilms_cohort(reference):
    data, formula = reference("nwtco"), "unfavourable + age"
    table = pimix.fit(data, RELAPSE, formula, ties="efron", **COX).coefficients[["estimate", "se"]]
    assert_allclose(table, [[1.603959, 0.088518], [0.096369, 0.013966]], atol=1e-6)
    data["days"] = np.ceil(data["days"] / 365.25)
    table = pimix.fit(data, RELAPSE, formula, ties="efron", **COX).coefficients[["estimate", "se"]]
    assert_allclose(table, [[1.584498, 0.088532], [0.098196, 0.013893]], atol=1e-6)
    fit = pimix.fit(data, RELAPSE, formula, ties="grouped", **COX)
    assert_allclose(fit.coefficients["estimate"], [1.588615, 0.098378], atol=2e-6)
    assert fit.log_likelihood == pytest.approx(-2063.036398, abs=1e-5)
    with pytest.warns(pimix.DataWarning, match=r"unfavourable by about (0.[89]|1.[012])"):
        pimix.fit(data, RELAPSE, formula, **COX)  # which is 1.1 errors from both
    with pytest.warns(pimix.DataWarning, match="ties at time 1.*Intervals"):
        pimix.fit(data, RELAPSE, formula)


def test_refusals_and_the_command_line(years, cohort, run):
    with pytest.raises(pimix.DataError, match="grouped"):
        pimix.fit(cohort, pimix.Intervals("L", "R", "C"), ties="efron", **COX)
    with pytest.raises(ValueError, match="semiparametric model only"):
        pimix.fit(years, TIMED, ties="efron")
    years.to_csv("years.csv", index=False)
    command = "fit years.csv --time time --event event --formula x --model semiparametric"
    assert "Ties: efron" in run(f"{command} --ties efron --baseline-strata g,entry --times 2")


def joint_years(n):
    random = np.random.default_rng(1)
    x, first, second = random.integers(0, 2, n), *random.normal(size=(2, n))
    effects = np.array([first, 0.5 * first + second, second])
    onset = np.ceil(random.exponential(size=(3, n)) * 6 / np.exp(x + effects))
    data = {
        "x": x,
        "L": np.minimum(onset[0] - 1, 4),
        "R": np.where(onset[0] <= 4, onset[0], np.inf),
    }
    for name, years in zip("bc", onset[1:], strict=True):
        data |= {f"time_{name}": np.minimum(years, 4), name: years <= 4}
    return pd.DataFrame(data), {"a": LR} | {k: pimix.RightCensored(f"time_{k}", k) for k in "bc"}


def test_a_joint_fit_with_grouped_ties_against_a_grid(tmp_path):
    data, events = joint_years(400)
    with pytest.warns((pimix.DataWarning, pimix.ConvergenceWarning)) as caught:
        pimix.fit_joint(data, events, "x")
    assert any("'b', 'c' are tied" in str(warning.message) for warning in caught)
    pimix.fit_joint(data, events, "x", ties="grouped").save(tmp_path / "fit.json")
    fit, (node, mass) = pimix.load(tmp_path / "fit.json"), np.polynomial.hermite_e.hermegauss(40)
    levels = fit.baseline([1, 2, 3, 4])["cumulative_hazard"].to_numpy()
    left = np.array([data["L"], *(data[f"time_{k}"] - data[k] for k in "bc")], dtype=int)
    found = np.array([data["R"] < np.inf, data["b"], data["c"]])
    rows, counts = np.unique(np.vstack([data["x"], left, found]), axis=1, return_counts=True)

    def value(theta):
        b1, b2 = np.sqrt(theta[3]) * node[:, None, None], np.sqrt(theta[4]) * node[:, None]
        chance = 1.0
        for k, effect in enumerate([b1, theta[5] * b1 + b2, theta[6] * b1 + b2]):
            level, rate = (
                np.r_[0, theta[7 + 4 * k : 11 + 4 * k], 0],
                np.exp(theta[k] * rows[0] + effect),
            )
            later = np.exp(-rate * level[rows[1 + k] + 1]) * rows[4 + k]
            chance = chance * (np.exp(-rate * level[rows[1 + k]]) - later)
        return counts @ np.log(np.einsum("i,j,ijn->n", mass, mass, chance) / mass.sum() ** 2)

    theta = np.append(fit.coefficients["estimate"], levels)
    assert fit.log_likelihood == pytest.approx(value(theta), abs=1e-3)
    errors = np.sqrt(np.linalg.inv(-hessian(value, theta, 1e-4)).diagonal()[:7])
    assert_allclose(fit.coefficients["se"], errors, rtol=0.01)
    history = {"time_b": [1, 1], "b": [1, 0]}
    ill, well = fit.risk([3], {"x": [0]}, event="c", history=history)["risk"]
    assert 1 > ill > well > 0


@pytest.mark.filterwarnings("ignore:Many")
def test_times_that_differ_by_rounding_error_are_one():
    data = delayed().assign(entry=lambda d: d["entry"].round(1), age=lambda d: 40 + d["w"] * 9)
    data = data[data["entry"] < data["time"]].round({"time": 1})
    noisy = data.assign(**{k: (data[k] + data["age"]) - data["age"] for k in ("time", "entry")})
    assert noisy["time"].nunique() > 1.2 * data["time"].nunique()
    for fit in (
        lambda d: pimix.fit_npmle(d, DELAYED),
        lambda d: pimix.fit(d, DELAYED, "x", **COX),
        lambda d: pimix.fit(d, DELAYED, "x", ties="efron", **COX),
        lambda d: pimix.fit_piecewise(d, DELAYED, "x", breaks=[0, 1.3, 2.1, data["time"].max()]),
        lambda d: pimix.fit_npmle(
            d.assign(L=data["time"] - 0.1, R=d["time"].where(d["event"])), LR
        ),
    ):
        times = [1.3, 2.1, 3]
        assert_allclose(
            fit(noisy).risk(times, {"x": [1]}), fit(data).risk(times, {"x": [1]}), rtol=1e-3
        )
        assert fit(noisy).log_likelihood == pytest.approx(fit(data).log_likelihood, abs=1e-6)
    joint = [pimix.fit_joint(d, {"a": TIMED}, "x", random=None) for d in (data, noisy)]
    assert joint[0].log_likelihood == pytest.approx(joint[1].log_likelihood, abs=1e-6)
