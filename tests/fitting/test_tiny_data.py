"""Every tiny or degenerate data set gives a checked maximum, a warning, or a named error.

``pytest tests/fitting/test_tiny_data.py --tiny 20`` tries twenty times as many.
"""

import warnings
from functools import partial

import numpy as np
import oracles
import pandas as pd
import pytest
import tiny
from oracles import CLR, LR, SMOOTH, VISITS
from scipy import stats
from scipy.special import logsumexp

import pimix

FOLLOW_UP = pimix.RightCensored("time", "event", "entry")
SHAPE = ("baseline", "shape")
OURS = (pimix.ConvergenceWarning, pimix.DataWarning, pimix.ExtrapolationWarning)


@pytest.fixture
def try_many(request):
    """Run `case(random)`, which returns data, a way to fit them, and a check of a maximum."""

    def run(case, count):
        certified, faults = 0, []
        for seed in range(count * request.config.getoption("--tiny")):
            try:
                certified += is_certified(*case(np.random.default_rng(seed)))
            except Exception as error:
                faults.append(error)
                error.add_note(f"seed {seed}")
        if faults:
            raise ExceptionGroup(f"{len(faults)} data sets", faults)
        assert certified > count / 20

    return run


def is_certified(data, fitter, certify):
    with warnings.catch_warnings(record=True) as caught:
        for category in OURS:
            warnings.simplefilter("always", category)
        try:
            check_risks(fit := fitter(data), data)
        except pimix.DataError:
            return False
        assert fit.converged != any(w.category is pimix.ConvergenceWarning for w in caught)
        assert np.isfinite(fit.log_likelihood)
        assert fit.summary()
    if fit.converged:
        check_coefficients(fit)
        certify(fit, data)
    return fit.converged


def check_coefficients(fit):
    table = fit.coefficients
    free = [" ".join(name) not in fit.diagnostics["on_bound"] for name in table.index]
    table = table.loc[np.array(free, dtype=bool), ["estimate", "se", "lower", "upper"]]
    assert table.notna().all(axis=None)
    assert np.isfinite(table[["estimate", "se"]]).all(axis=None)
    assert (table["se"] > 0).all() or "standard error of 0" in str(fit.diagnostics["warnings"])
    assert table["estimate"].between(table["lower"], table["upper"]).all()
    assert fit.diagnostics["gap"] < 1e-6


def check_risks(fit, data):
    ends = data.filter(["L", "R", "time"]).to_numpy()
    times = np.linspace(0, 1, 5) * ends[np.isfinite(ends)].max()
    event = {"event": "a"} if fit.model in ("joint", "panel") else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pimix.ExtrapolationWarning)
        table = fit.risk(times, data[["x"]][:1], **event)
    table = table.dropna(subset="risk") if caught else table
    assert table["risk"].between(0, 1).all()
    assert (table["risk"].diff()[1:] >= -1e-12).all()
    if fit.model in [*SMOOTH, "piecewise"]:
        assert table[["se", "lower", "upper"]].notna().all(axis=None)
    limits = table.dropna()
    assert (limits["lower"].between(0, limits["risk"] + 1e-12)).all()
    assert (limits["upper"].between(limits["risk"] - 1e-12, 1)).all()


def check_maximum(function, x, steps, value, lowest=-np.inf):
    """Check a log-likelihood's value, and that a small step in any coordinate gains nothing."""
    assert function(x) == pytest.approx(value, rel=1e-7, abs=1e-6)
    for step in np.vstack([np.diag(steps), -np.diag(steps)]):
        assert not function(np.maximum(x + step, lowest)) > function(x) + 1e-7


def careful_steps(fit):
    table = fit.coefficients
    steps = 1e-3 * np.minimum(table["se"], table["estimate"].abs()).fillna(1e-3)
    return steps.to_numpy()


def certify_smooth(fit, data, weight=1.0):
    """Cheung (2), where it can be evaluated without logs."""
    weight = weight * np.ones(len(data))
    centre, x = (
        {"x": np.average(data["x"], weights=weight)},
        fit.coefficients["estimate"].to_numpy(),
    )
    rows = partial(oracles.row_log_likelihood, fit, data=data, centre=centre)
    with np.errstate(all="ignore"):
        if rows(x).min() > -18 and abs(fit.coefficients["estimate"].get(SHAPE, 1)) < 10:
            lowest = np.where(fit.coefficients.index.get_level_values(1).str[0] == "w", 0, -np.inf)
            check_maximum(
                lambda x: weight @ rows(x), x, careful_steps(fit), fit.log_likelihood, lowest
            )


@pytest.mark.parametrize("model", SMOOTH)
def test_smooth_models(model, try_many):
    def case(random):
        data, outcome, design = tiny.intervals(random), CLR, None
        options = {"knots": int(random.integers(2, 6))} if model == "spline" else {}
        if (kind := random.integers(4)) == 0:
            data, outcome = tiny.follow_up(random), FOLLOW_UP
        elif kind == 1:
            data, outcome = data[data["C"] != 1].drop(columns="C"), LR
        elif kind == 2:
            design = pimix.Survey("weight")
        options |= {"formula": tiny.formula(random), "model": model, "design": design}
        certify = partial(certify_smooth, weight=1.0 if design is None else data["weight"].values)
        return data, partial(pimix.fit, outcome=outcome, **options), certify

    try_many(case, 80 if model == "gengamma" else 200)


def certify_cox(fit, data):
    """Hyun (2.4), with a jump allowed at every right end."""
    left, right = data["L"].to_numpy(), data["R"].to_numpy()
    points, estimates = (
        np.unique(right[(right > 0) & (right < np.inf)]),
        fit.coefficients["estimate"],
    )
    entry = data["entry"].to_numpy() if "entry" in data else 0 * left
    status = data["C"].to_numpy() if "C" in data else 0 * left
    survived = (entry[:, None] < points) & (points <= left[:, None])
    inside = oracles.coverage_matrix(data[["L", "R"]], points)
    x, size = data["x"].to_numpy(), len(estimates)

    def value(theta):
        beta = dict(zip(estimates.index, theta, strict=False))
        odds = np.exp(
            beta.get(("prevalence", "Intercept"), -np.inf) + beta.get(("prevalence", "x"), 0) * x
        )
        relative = np.exp(beta.get(("incidence", "x"), 0) * (x - x.mean()))
        before, window = relative * (survived @ theta[size:]), relative * (inside @ theta[size:])
        onset = np.where(left == right, window, -np.expm1(-window))
        chance = np.exp(-before) * np.where(right < np.inf, onset, 1) + odds * np.isnan(status)
        return np.log(np.where(status == 1, odds, chance) / (1 + odds)).sum()

    support = fit.support
    levels = np.append(0, support["cumulative_hazard"].clip(upper=1e200))
    jumps = np.diff(levels[np.searchsorted(support["right"], points, "right")], prepend=0)
    with np.errstate(all="ignore"):
        check_maximum(
            value,
            np.append(estimates, jumps),
            np.append(careful_steps(fit), 1e-3 * jumps + 1e-5),
            fit.log_likelihood,
            np.repeat([-np.inf, 0], [size, len(jumps)]),
        )


def test_semiparametric(try_many):
    def case(random):
        data, outcome = tiny.intervals(random), CLR
        if random.random() < 0.3:
            data, outcome = tiny.follow_up(random), FOLLOW_UP
        options = {"formula": tiny.formula(random), "model": "semiparametric"}
        return data, partial(pimix.fit, outcome=outcome, **options), certify_cox

    try_many(case, 400)


def certify_masses(certificate, fit, data):
    value, gap = certificate(fit, data)
    assert fit.log_likelihood == pytest.approx(value, abs=1e-8)
    assert gap < 1e-6


def test_npmle(try_many):
    def case(random):
        data, outcome = tiny.intervals(random), CLR
        if random.random() < 0.3:
            data, outcome = data[data["C"] != 1].drop(columns="C"), LR
        certify = partial(certify_masses, oracles.npmle_certificate)
        return data, partial(pimix.fit_npmle, outcome=outcome), certify

    try_many(case, 500)


def accuracies(random):
    values = [None, None, 0.3, 0.6, 0.9, 1.0]
    return {name: random.choice(values) for name in ("sensitivity", "specificity")}


def test_screened_npmle(try_many):
    def case(random):
        fitter = partial(pimix.fit_npmle, outcome=VISITS, **accuracies(random))
        return tiny.screens(random), fitter, partial(certify_masses, oracles.screens_certificate)

    try_many(case, 200)


def certify_screened(fit, visits):
    people, estimates = visits.groupby("id").first(), fit.coefficients["estimate"]
    times = np.unique([0, *oracles.times_of(visits)])

    def value(theta):
        prevalence, onset = oracles.parts(fit, theta, people)
        risks = [1 - (1 - prevalence) * (onset.sf(t) if t < np.inf else 0) for t in times]
        test = pd.Series(theta, estimates.index).get("test", {})
        accuracy = [min(test.get(k, fit.diagnostics[k]), 1) for k in ("sensitivity", "specificity")]
        chances = oracles.given_onset(visits, times, *accuracy)
        return np.log((chances * np.diff(risks, axis=0, prepend=0).T).sum(axis=1)).sum()

    with np.errstate(all="ignore"):
        check_maximum(value, estimates.to_numpy(), careful_steps(fit), fit.log_likelihood)


def test_screened_regression(try_many):
    def case(random):
        options = {"model": random.choice(["exponential", "weibull", "lognormal"]).item()}
        options |= {"formula": tiny.formula(random), **accuracies(random)}
        return tiny.screens(random), partial(pimix.fit, outcome=VISITS, **options), certify_screened

    try_many(case, 120)


def certify_piecewise(breaks, rate, fit, data):
    time, entry, event = (data[name].to_numpy() for name in ("time", "entry", "event"))
    exposure = np.diff(np.clip(breaks, entry[:, None], time[:, None]))
    slopes = len(fit.coefficients) - len(breaks) + 1

    def value(theta):
        linear = theta[slopes:] + theta[:slopes].sum() * data[["x"]].to_numpy()
        rates = np.exp(linear) if rate == "loglinear" else linear
        own = rates[np.arange(len(data)), np.searchsorted(breaks, time) - 1]
        return np.log(own[event == 1]).sum() - (rates * exposure).sum()

    with np.errstate(all="ignore"):
        x = fit.coefficients["estimate"].to_numpy()
        check_maximum(value, x, careful_steps(fit), fit.log_likelihood)


def test_piecewise(try_many):
    def case(random):
        data, rate = tiny.follow_up(random), random.choice(["loglinear", "additive"]).item()
        breaks = np.unique([0, *random.choice(data["time"], random.integers(3)), np.inf])
        options = {"formula": tiny.formula(random), "breaks": breaks, "rate": rate}
        fitter = partial(pimix.fit_piecewise, outcome=FOLLOW_UP, **options)
        return data, fitter, partial(certify_piecewise, breaks, rate)

    try_many(case, 400)


GRID = np.linspace(-7, 7, 201)


def over_normal(logs):
    """Integrate over the second-last axis, which holds GRID, on the log scale."""
    return logsumexp(logs + stats.norm.logpdf(GRID)[:, None], axis=-2, b=GRID[1] - GRID[0])


def hazards(fit, name, times, data):
    """Return an event's cumulative hazard for each row, at a random effect of zero."""
    baseline = fit.baseline(times).query("event == @name")["cumulative_hazard"].to_numpy()
    slope = fit.coefficients["estimate"].get((name, "x"), 0.0)
    return np.minimum(baseline, 1e200) * np.exp(slope * data["x"].to_numpy())


def deviations(fit, *names):
    return np.sqrt([fit.coefficients["estimate"].get(("random", f"var({k})"), 0.0) for k in names])


def certify_panel(types, fit, visits):
    """The marginal likelihood on a grid, where that is fine enough."""
    shared, *own = deviations(fit, "shared", *types)
    if max(shared, *own) ** 2 * visits.groupby("id")[types].sum().max(axis=None) > 100:
        return
    given_shared, ids = 0.0, visits["id"].to_numpy()
    previous = visits.groupby("id")["time"].shift(fill_value=0.0)
    for name, deviation in zip(types, own, strict=True):
        mean = hazards(fit, name, visits["time"], visits) - hazards(fit, name, previous, visits)
        count, effect = (
            visits[name].to_numpy(),
            (shared * GRID[:, None] + deviation * GRID)[..., None],
        )
        logs = np.bincount(ids, count) * effect - np.bincount(ids, mean) * np.exp(effect)
        constant = np.bincount(ids, stats.poisson.logpmf(count, mean) + mean)
        given_shared = given_shared + over_normal(logs) + constant
    assert fit.log_likelihood == pytest.approx(over_normal(given_shared).sum(), abs=0.02)


def certify_joint(fit, data):
    first, second = deviations(fit, "b1", "b2")
    if max(first, second) > 3:
        return
    b1, found, event = first * GRID[:, None], data["R"] < np.inf, data["event"].to_numpy()
    exact = (data["L"] == data["R"]).to_numpy()
    left = data["L"] * (1 - 1e-9 * exact)
    before, after = (hazards(fit, "a", t, data) for t in (left, data["R"].where(found, 0)))
    reached, earlier = (
        hazards(fit, "b", t, data) for t in (data["time"], data["time"] * (1 - 1e-9))
    )
    loading = np.nan_to_num(fit.coefficients["estimate"].get(("random", "gamma[b]"), 0.0))
    effect = (loading * b1 + second * GRID)[..., None]
    with np.errstate(all="ignore"):
        inside = (after - before) * np.exp(b1)
        logs = np.where(exact, np.log(inside) - inside, np.log(-np.expm1(-inside)))
        logs = np.where(found, logs, 0) - before * np.exp(b1)
        logs += over_normal(event * effect - reached * np.exp(effect))
    value = over_normal(logs).sum() + np.log((reached - earlier)[event == 1]).sum()
    assert fit.log_likelihood == pytest.approx(value, abs=0.02)


def test_panel(try_many):
    def case(random):
        outcome = pimix.Counts("id", "time", types := ["a", "b"][: random.integers(1, 3)])
        fitter = partial(pimix.fit_panel, outcome=outcome, formula=tiny.formula(random))
        return tiny.counts(random), fitter, partial(certify_panel, types)

    try_many(case, 100)


def test_joint(try_many):
    def case(random):
        options = {"outcomes": {"a": LR, "b": pimix.RightCensored("time", "event")}}
        options |= {"formula": tiny.formula(random), "terminal": random.choice([None, "b"])}
        options |= {"random": [["b1", "b2"], ["b1"], None][random.integers(3)]}
        return tiny.events(random), partial(pimix.fit_joint, **options), certify_joint

    try_many(case, 100)
