"""Every tiny or degenerate data set gives a checked maximum, a warning, or a named error.

``pytest tests/fitting/test_tiny_data.py --tiny 20`` tries twenty times as many.
"""

import json
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import paths
import pytest
import tiny
from oracles import CLR, LR, SMOOTH, VISITS
from scipy import stats
from scipy.special import logsumexp
from transcription import Transcription

import pimix
from pimix.results.causes import CausesFit

FOLLOW_UP = pimix.RightCensored("time", "event", "entry")
ENTERED = pimix.Intervals("L", "R", "C", "entry")
DEATH = pimix.RightCensored("end", "died")
SHAPE = ("baseline", "shape")
OURS = (pimix.ConvergenceWarning, pimix.DataWarning, pimix.ExtrapolationWarning)
# How many of each test's data sets have a maximum that is confirmed. Rounding may cost a few.
CERTIFIED = json.loads(Path(__file__).with_name("certified.json").read_text(encoding="utf-8"))


@pytest.fixture
def try_many(request):
    """Run `case(random)`, which returns data, a way to fit them, and a check of a maximum."""

    def run(case, count):
        certified, faults = 0, []
        for seed in range(count * request.config.getoption("--tiny")):
            try:
                certified += is_certified(*case(np.random.default_rng(seed))) and seed < count
            except Exception as error:
                faults.append(error)
                error.add_note(f"seed {seed}")
        if faults:
            raise ExceptionGroup(f"{len(faults)} data sets", faults)
        usual = CERTIFIED[request.node.name.removeprefix("test_")]
        assert certified >= max(1, usual - 1 - usual // 20)

    return run


def is_certified(data, fitter, certify):
    with warnings.catch_warnings(record=True) as caught:
        for category in OURS:
            warnings.simplefilter("always", category)
        try:
            check_risks(fit := fitter(data), data)
        except pimix.DataError as error:
            if "cannot be evaluated. Look for extreme" in str(error):
                raise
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


def last_time(data):
    ends = data.filter(["L", "R", "time"]).to_numpy()
    return ends[np.isfinite(ends)].max()


def check_risks(fit, data):
    """Check each event's risk, from any entry, and under a life table where the fit takes one."""
    times, person = np.linspace(0, 1, 5) * last_time(data), data.filter(["x", "site", "dose"])[:1]
    is_latent, causes = fit.model in ("joint", "panel"), getattr(fit._curve, "events", ())
    events = [{"event": x} for x in (["a"] if is_latent else causes)] or [{}]
    if "site" not in data and not causes:
        checked_risks(fit, person, times, **events[0])
        return
    entering, person = data[:1].assign(z=0.0), person.assign(z=0.0)
    ask = partial(checked_risks, fit)
    if not is_latent and fit._risk_uncertainty.profile is not None:
        # Profile limits take hundreds of refits, so some data sets give them for one risk.
        if (turn := int(data["weight"].sum()) % 8) < 2:
            ask(entering, times[2:3], start=[None, times[1]][turn])
        bare = replace(fit, _risk_uncertainty=replace(fit._risk_uncertainty, profile=None))
        ask = partial(checked_risks, bare, limited=False)
    risks = [ask(person, times, **event) for event in events]
    if "cause" in data:
        assert not (sum(risks) > 1 + 1e-6).any()
    ask(person, times[2:], start=times[2], **events[0])
    if "entry" in data:
        ask(entering, times, **events[0])
    if not is_latent and "end" not in data and times[-1] > 0:
        deaths = {"start": [0, times[1]], "stop": [times[1], np.inf], "rate": [0, 1 / times[2]]}
        assert not (ask(person, times, competing=deaths, **events[0]) > risks[0] + 1e-3).any()


def checked_risks(fit, person, times, limited=True, **options):
    """Return the risks, but for any that came with a warning of an inexact integral."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pimix.ExtrapolationWarning)
        whole = fit.risk(times, person, **options)
    said = " ".join(str(warning.message) for warning in caught)
    table = whole.dropna(subset="risk") if "NaN" in said else whole
    assert table["risk"].between(0, 1).all()
    slack = 1e-3 if "competing" in options else 1e-6 if isinstance(fit, CausesFit) else 1e-12
    assert (table["risk"].diff()[1:] >= -slack).all() or "may be off" in said
    if limited:
        if fit.model in [*SMOOTH, "piecewise", "clearance"]:
            assert table[["se", "lower", "upper"]].notna().all(axis=None)
        limits = table[["risk", "se", "lower", "upper"]].dropna()
        assert (limits["lower"].between(0, limits["risk"] + 1e-12)).all()
        assert (limits["upper"].between(limits["risk"] - 1e-12, 1)).all()
        if fit.converged and not fit.diagnostics["warnings"] and "no width" not in said:
            inner = limits[limits["risk"].between(1e-6, 1 - 1e-6)]
            assert (inner["upper"] - inner["lower"] > 1e-9).all()
    return whole["risk"] * (np.nan if "may be off" in said else 1)


def check_maximum(function, x, steps, value, lowest=-np.inf):
    """Check a log-likelihood's value, and that a small step in any coordinate gains nothing."""
    assert (top := function(x)) == pytest.approx(value, rel=1e-7, abs=1e-6)
    for step in np.vstack([np.diag(steps), -np.diag(steps)]):
        moved = np.maximum(x + step, lowest)
        assert (moved == x).all() or not function(moved) > top + 1e-7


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

    try_many(case, 40 if model in ("gengamma", "spline") else 60)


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

    try_many(case, 80)


def weighted(random, data):
    """Return no design, sampling weights or counts, and the table with its weights in w."""
    design = [None, None, pimix.Survey("w"), pimix.Frequency("w")][random.integers(4)]
    weight = data["weight"] // 2 if isinstance(design, pimix.Frequency) else data["weight"]
    return design, data.assign(w=1.0 if design is None else np.maximum(weight, 1))


def certify_options(outcome, options, fit, data):
    """The transcription, where it needs no logs, with a step baseline free to jump at any time."""
    if "has no finite estimate and is left out" in str(fit.diagnostics["warnings"]):
        return
    rows, size = Transcription(fit, data, outcome, options), len(fit.coefficients)
    if rows.support is not None:
        ended = rows.support["right"][rows.support["cumulative_hazard"] > 30].min()
        if rows.people["entry"].max() >= ended:  # the table of masses stops where risk is 1
            return
        rows.allow_jumps(np.setdiff1d(data.filter(["R", "time"]), [0, np.inf])[:12])
    terms, weight = fit.coefficients.index.get_level_values(1), rows.people["w"]
    parts = fit.coefficients.index.get_level_values(0)
    shrunk = np.flatnonzero(terms.str.match("x|z") & ("prior" in options))

    def value(x):
        return weight @ rows(x) + np.sum(x[shrunk] / 2 - np.logaddexp(0, x[shrunk]))

    lowest = np.select([terms.str.match("weight|rate"), parts == "test"], [0, 1e-6], -np.inf)
    lowest = np.pad(lowest, (0, len(rows.x) - size))
    shape = fit.coefficients["estimate"].get(SHAPE, 1)
    spread = fit.coefficients["estimate"].get(("scale", "x"), 0) * np.ptp(data["x"])
    reach = fit.coefficients["estimate"].get(("incidence", "z"), 0) * np.ptp(rows.spans.get("z", 0))
    with np.errstate(all="ignore"):
        if rows(rows.x).min() > -18 and abs(shape) < 10 and abs(spread) < 5 and abs(reach) < 200:
            steps = np.append(careful_steps(fit), 1e-3 * rows.x[size:] + 1e-5)
            height = fit.log_likelihood + fit.diagnostics.get("log_prior", 0)
            check_maximum(value, rows.x, steps, height, lowest)


KNOWN = {"sensitivity": 0.8, "specificity": 0.9}
FREE = ["spline", "piecewise", "semiparametric"]
ANY = [*oracles.FAMILIES, *FREE, *FREE]
TAKERS = {
    "entry": ANY,
    "screens": ANY,
    "unconfirmed": ANY,
    "covariates": ANY,
    "offset": ANY,
    "prior": ANY,
    "varying": ["exponential", "weibull", *FREE],
    "link": ["spline", "semiparametric"],
    "scale": ["weibull", "lognormal", "loglogistic", "gengamma"],
    "baseline_strata": FREE,
    "breaks": ["piecewise"],
    "ties": ["semiparametric"],
}


def with_options(random, option):
    """Return a table, its outcome, and keywords with one option and perhaps some others."""
    model = random.choice(TAKERS[option]).item()
    chosen = {
        k for k, x in TAKERS.items() if k == option or (model in x and random.random() < 0.12)
    }
    if "varying" in chosen and chosen & {"link", "scale"}:
        chosen -= {"varying", "link", "scale"} - {option}
    options = {"model": model, "formula": "x" if "prior" in chosen else tiny.formula(random)}
    entry = "entry" if "entry" in chosen or random.random() < 0.2 else None
    if option != "ties" and chosen & {"screens", "unconfirmed"}:
        proof = None if "unconfirmed" in chosen and option != "screens" else "confirmed"
        data = tiny.screens(random) if proof else tiny.reports(random)
        outcome = pimix.Screens("id", "time", "screen", proof, entry)
        options |= accuracies(random) if random.random() < 0.6 else KNOWN
    elif option not in ("entry", "breaks") and random.random() < 0.3:
        data, outcome = tiny.follow_up(random), pimix.RightCensored("time", "event", entry)
    else:
        data, outcome = tiny.intervals(random), pimix.Intervals("L", "R", "C", entry)
    data = tiny.grouped(
        random, tiny.delayed(random, data) if entry and "event" not in data else data
    )
    if model == "piecewise" or ("varying" in chosen and random.random() < 0.7):
        options["breaks"] = tiny.breaks(random, data)
    if model == "spline":
        options["knots"] = ["auto", 2, 3][random.integers(3)]
    if "covariates" in chosen:
        options |= {"id": "id", "covariates": tiny.spans(random, data)}
        options["formula"] += " + z"
    options["formula"] += " + offset(dose)" * ("offset" in chosen)
    plain = {"prior": "log-f", "varying": "x", "link": "odds", "scale": "x", "ties": "grouped"}
    options |= {k: x for k, x in (plain | {"baseline_strata": "site"}).items() if k in chosen}
    design, data = (None, data.assign(w=1.0)) if "prior" in chosen else weighted(random, data)
    return data, outcome, options | {"design": design}


@pytest.mark.parametrize("option", TAKERS)
def test_options(option, try_many):
    def case(random):
        data, outcome, options = with_options(random, option)
        fitter = partial(pimix.fit, outcome=outcome, **options)
        return data, fitter, partial(certify_options, outcome, options)

    try_many(case, 20 if option == "varying" else 10)


@pytest.mark.parametrize(
    ("option", "seed", "more"),
    [("offset", 29, {}), ("screens", 39, {"sensitivity": None, "specificity": 0.6})],
)
@pytest.mark.filterwarnings("ignore::pimix.ConvergenceWarning", "ignore::pimix.DataWarning")
def test_starts_that_rule_rows_out(option, seed, more):
    data, outcome, options = with_options(np.random.default_rng(seed), option)
    assert np.isfinite(pimix.fit(data, outcome, **options | more).log_likelihood)


def certify_efron(fit, data):
    time, entry, event, x = data[["time", "entry", "event", "x"]].to_numpy().T
    sets = [(time == t) & (event == 1) for t in np.unique(time[event == 1])]

    def value(beta):
        linear, total = beta[0] * (x - x.mean()), 0.0
        for tied in sets:
            at_risk, count = (entry < time[tied][0]) & (time >= time[tied][0]), tied.sum()
            left = np.exp(linear) @ (at_risk[:, None] - np.outer(tied, np.arange(count) / count))
            total += linear[tied].sum() - np.log(left).sum() + count * (np.log(count) - 1)
        return total

    check_maximum(
        value, fit.coefficients["estimate"].values, careful_steps(fit), fit.log_likelihood
    )


def test_efron(try_many):
    options = {"outcome": FOLLOW_UP, "formula": "x", "model": "semiparametric", "ties": "efron"}
    try_many(lambda r: (tiny.follow_up(r), partial(pimix.fit, **options), certify_efron), 15)


def certify_clearance(fit, data):
    x, status, left, right, weight = data[["x", "C", "L", "R", "w"]].to_numpy().T

    def value(theta):
        own = dict(zip(fit.coefficients.index, theta, strict=True))
        odds, a, b = (
            np.exp(own[part, "Intercept"] + own.get((part, "x"), 0) * x)
            for part in ("prevalence", "incidence", "clearance")
        )
        onset = 0.0
        for share, rate in [(a, a + b + theta[-1]), (b, theta[-1] + 1e-300)]:
            inside = np.where(left == right, rate, -np.expm1(-rate * (right - left)))
            onset += share / (a + b) * np.exp(-rate * left) * inside
        chance = np.where(status == 1, odds, onset + odds * np.isnan(status))
        return weight @ np.log(chance / (1 + odds))

    theta = fit.coefficients["estimate"].to_numpy()
    lowest = np.append(np.full(len(theta) - 1, -np.inf), 0)
    with np.errstate(all="ignore"):
        check_maximum(value, theta, careful_steps(fit), fit.log_likelihood, lowest)


def test_clearance(try_many):
    def case(random):
        data = tiny.intervals(random) if random.random() < 0.4 else tiny.settling(random)
        design, data = weighted(random, tiny.grouped(random, data))
        options = {"formula": tiny.formula(random), "model": "clearance", "design": design}
        options["clearance"] = "x" if random.random() < 0.2 else None
        return data, partial(pimix.fit, outcome=CLR, **options), certify_clearance

    try_many(case, 15)


def certify_paths(of_row, breaks, fit, data):
    """The integrals one person at a time, where the hazards are mild enough for that."""
    scales = fit.coefficients["estimate"].filter(like="scale")
    if fit.model in ("exponential", "weibull", "piecewise") and scales.between(0.1, 2).all():
        with np.errstate(all="ignore"), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            value = paths.log_likelihood(of_row, fit, data, breaks, data["w"].to_numpy())
        assert caught or fit.log_likelihood == pytest.approx(value, abs=2e-3)


def several_hazards(random):
    """Return a table of intervals, its outcome, and the keywords of a smooth model."""
    data, model = tiny.intervals(random), random.choice(["weibull", "piecewise", *SMOOTH]).item()
    data, outcome = (tiny.delayed(random, data), ENTERED) if random.random() < 0.3 else (data, CLR)
    design, data = weighted(random, data.assign(entry=data.get("entry", 0.0)))
    options = {"formula": tiny.formula(random), "model": model, "design": design}
    breaks = tiny.breaks(random, data).tolist() if model == "piecewise" else None
    return data, options | {"outcome": outcome, "breaks": breaks}


def test_competing(try_many):
    def case(random):
        data, options = several_hazards(random)
        fitter = partial(pimix.fit_competing, cause="cause", disease="disease", **options)
        certify = partial(certify_paths, paths.competing, options["breaks"])
        return tiny.causes(random, data), fitter, certify

    try_many(case, 10)


def test_illness_death(try_many):
    def case(random):
        data, options = several_hazards(random)
        fitter = partial(pimix.fit_illness_death, death=DEATH, **options)
        certify = partial(certify_paths, paths.illness_death, options["breaks"])
        return tiny.deaths(random, data), fitter, certify

    try_many(case, 10)


def certify_cause_masses(fit, data):
    """No cause and time can take mass with a gain."""
    weight, support = data["w"].to_numpy(), fit.support

    def covers(cause, points):
        own = ((data["cause"] == cause) | (data["R"] == np.inf)).to_numpy()
        return oracles.coverage_matrix(data, points) * own[:, None]

    chance = (1 - support["mass"].sum()) * (data["R"] == np.inf).to_numpy()
    for cause, masses in support.groupby("event"):
        chance += covers(cause, masses["right"].to_numpy()) @ masses["mass"].to_numpy()
    assert fit.log_likelihood == pytest.approx(weight @ np.log(chance), abs=1e-6)
    for cause in data["cause"].unique():
        assert (weight / chance @ covers(cause, np.unique(data["R"]))).max() < weight.sum() + 1e-4


def certify_cause_steps(fit, data):
    """Aalen and Johansen's product, or Cox's hazards taken as constant within each jump."""
    time, entry, event, weight = data[["time", "entry", "event", "w"]].to_numpy().T
    x, free, risks = data["x"].to_numpy() - data["x"][0], 1.0, 0.0
    causes = np.unique(data["cause"][event == 1])[:, None]
    slopes = [fit.coefficients["estimate"].get((k, "x"), 0.0) for k in causes[:, 0]]
    for t in np.unique(time[event == 1]):
        hazards = ((data["cause"].to_numpy() == causes) & (time == t)) @ (weight * event)
        hazards /= np.exp(np.outer(slopes, x)) @ (weight * (entry < t) * (time >= t))
        leaving = hazards.sum() if fit.model == "npmle" else -np.expm1(-hazards.sum())
        risks, free = risks + free * leaving * hazards / hazards.sum(), free * (1 - leaving)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pimix.DataWarning)
        found = [fit.risk([t], data[["x"]][:1], event=k)["risk"][0] for k in causes[:, 0]]
    assert found == pytest.approx(risks, abs=1e-7)


@pytest.mark.parametrize("model", ["npmle", "product limit", "semiparametric"])
def test_competing_steps(model, try_many):
    def case(random):
        data, options = tiny.follow_up(random), {"outcome": FOLLOW_UP, "model": "npmle"}
        if model == "npmle":
            data, options = tiny.intervals(random), options | {"outcome": CLR, "disease": "disease"}
        elif model == "semiparametric":
            options |= {"model": model, "formula": tiny.formula(random)}
        design, data = weighted(random, tiny.causes(random, data))
        fitter = partial(pimix.fit_competing, cause="cause", design=design, **options)
        return data, fitter, certify_cause_masses if model == "npmle" else certify_cause_steps

    try_many(case, 15)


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

    try_many(case, 100)


def accuracies(random):
    values = [None, None, 0.3, 0.6, 0.9, 1.0]
    return {name: random.choice(values) for name in ("sensitivity", "specificity")}


def test_screened_npmle(try_many):
    def case(random):
        fitter = partial(pimix.fit_npmle, outcome=VISITS, **accuracies(random))
        return tiny.screens(random), fitter, partial(certify_masses, oracles.screens_certificate)

    try_many(case, 40)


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

    try_many(case, 30)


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

    try_many(case, 120)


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
    weight = visits.groupby("id").first().get("w", np.ones(ids.max() + 1))
    value = over_normal(given_shared) @ weight
    assert fit.log_likelihood == pytest.approx(value, abs=0.02 * weight.mean())


def certify_joint(fit, data):
    first, second = deviations(fit, "b1", "b2")
    if max(first, second) > 3 or "is left out" in str(fit.diagnostics["warnings"]):
        return
    data = data.assign(**{k: x for k, x in {"entry": 0.0, "C": 0, "w": 1}.items() if k not in data})
    b1, found, event = first * GRID[:, None], data["R"] < np.inf, data["event"].to_numpy()
    exact, status = (data["L"] == data["R"]).to_numpy(), data["C"].to_numpy()
    left = data["L"] * (1 - 1e-9 * exact)
    before, after, begun = (
        hazards(fit, "a", t, data) for t in (left, data["R"].where(found, 0), data["entry"])
    )
    if begun.max() > 1e100:  # someone enters after a jump that ends all who were well
        return
    reached, earlier, entered = (
        hazards(fit, "b", t, data) for t in (data["time"], data["time"] * (1 - 1e-9), data["entry"])
    )
    estimates = fit.coefficients["estimate"]
    loading = np.nan_to_num(estimates.get(("random", "gamma[b]"), 0.0))
    effect = (loading * b1 + second * GRID)[..., None]
    odds = estimates.get(("prevalence[a]", "Intercept"), -np.inf)
    odds = odds + estimates.get(("prevalence[a]", "x"), 0.0) * data["x"].to_numpy()
    with np.errstate(all="ignore"):
        inside = (after - before) * np.exp(b1)
        logs = np.where(exact, np.log(inside) - inside, np.log(-np.expm1(-inside)))
        logs = np.where(
            status == 1, -np.inf, np.where(found, logs, 0) - (before - begun) * np.exp(b1)
        )
        logs = np.logaddexp(logs, np.where(status == 0, -np.inf, odds)) - np.logaddexp(0, odds)
        logs += over_normal(event * effect - (reached - entered) * np.exp(effect))
        value = over_normal(logs) + np.where(event, np.log(reached - earlier), 0)
    assert fit.log_likelihood == pytest.approx(value @ data["w"], abs=0.02 * data["w"].mean())


def test_panel(try_many):
    def case(random):
        outcome = pimix.Counts("id", "time", types := ["a", "b"][: random.integers(1, 3)])
        fitter = partial(pimix.fit_panel, outcome=outcome, formula=tiny.formula(random))
        return tiny.counts(random), fitter, partial(certify_panel, types)

    try_many(case, 40)


def test_joint(try_many):
    def case(random):
        options = {"outcomes": {"a": LR, "b": pimix.RightCensored("time", "event")}}
        options |= {"formula": tiny.formula(random), "terminal": random.choice([None, "b"])}
        options |= {"random": [["b1", "b2"], ["b1"], None][random.integers(3)]}
        return tiny.events(random), partial(pimix.fit_joint, **options), certify_joint

    try_many(case, 40)


def test_panel_under_designs(try_many):
    def case(random):
        design, data = weighted(random, tiny.counts(random))
        outcome = pimix.Counts("id", "time", types := ["a", "b"][: random.integers(1, 3)])
        options = {"formula": tiny.formula(random), "design": design or pimix.Survey("w")}
        fitter = partial(pimix.fit_panel, outcome=outcome, **options)
        return data, fitter, partial(certify_panel, types)

    try_many(case, 8)


def test_joint_with_entry_prevalence_and_designs(try_many):
    def case(random):
        data, entry = tiny.intervals(random), random.choice([None, "entry"])
        data = tiny.deaths(random, tiny.delayed(random, data) if entry else data)
        data = tiny.grouped(random, data)
        design, data = weighted(random, data.rename(columns={"end": "time", "died": "event"}))
        outcomes = {"a": pimix.Intervals("L", "R", "C", entry)}
        options = {"outcomes": outcomes | {"b": pimix.RightCensored("time", "event", entry)}}
        options |= {"formula": tiny.formula(random), "terminal": random.choice([None, "b"])}
        options |= {"random": [["b1", "b2"], ["b1"], None][random.integers(3)], "design": design}
        return data, partial(pimix.fit_joint, **options), certify_joint

    try_many(case, 10)


@pytest.mark.parametrize("analysis", ["risk_table", "compare_curves", "validate"])
def test_sparse_groups(analysis, request):
    for seed in range(6 * request.config.getoption("--tiny")):
        with warnings.catch_warnings(), suppress(pimix.DataError):
            for category in OURS:
                warnings.simplefilter("ignore", category)
            check_groups(analysis, np.random.default_rng(seed))


def check_groups(analysis, random):
    kind, options = random.integers(3 if analysis == "compare_curves" else 5), {}
    data, outcome = tiny.intervals(random), CLR
    if kind == 1:
        entry = None if analysis == "validate" else "entry"
        data, outcome = tiny.follow_up(random), pimix.RightCensored("time", "event", entry)
    elif kind == 2:
        data, outcome, options = tiny.screens(random), VISITS, accuracies(random)
    elif kind == 3:
        data, options = tiny.causes(random, data), {"cause": "cause", "disease": "disease"}
    elif kind == 4:
        data, options = tiny.deaths(random, data), {"death": DEATH}
    options["design"], data = weighted(random, tiny.grouped(random, data))
    times = np.linspace(0, 1, 3) * last_time(data)
    if analysis == "compare_curves":
        weight = random.choice(["logrank", "sun", "wilcoxon"]).item()
        table = pimix.compare_curves(data, outcome, "site", weight=weight, **options)
        assert table["p"][table["df"] > 0].between(0, 1).all()
        assert table["statistic"].iloc[-1] >= 0
        assert table["score"].sum() == pytest.approx(0, abs=1e-3 * data["w"].sum())
        return
    if analysis == "risk_table":
        table = pimix.risk_table(data, outcome, "site", times, **options).table
        table = table[table["people"] > 0].dropna(subset="risk")
        assert not (table.groupby("site")["risk"].diff() < -1e-7).any()
    else:
        data["risk"] = np.round(1 / (1 + np.exp(data["dose"])), random.integers(1, 4))
        found = pimix.validate("risk", data, outcome, times[random.integers(3)], **options)
        table = found.table.rename(columns={"estimate": "risk"}).drop("observed_over_expected")
        table = table.drop("auc") if table.loc["auc"].isna().any() and found.warnings else table
    figures = table[["lower", "risk", "upper"]]
    assert (np.diff(figures, prepend=0, append=1) >= -1e-9).all()
