"""Every tiny or awkward set of paths gives sound answers, a warning, or a named error."""

import warnings

import numpy as np
import pytest

import pimix
from bench.validation import hidden


def awkward(seed):
    random = np.random.default_rng(seed)
    world = hidden.random_world(seed)
    visits = world.visits(int(random.choice([2, 6, 25, 80])), seed, int(random.choice([2, 5])))
    visits["time"] = [visits["time"], np.ceil(visits["time"]), visits["time"] * 1e4][seed % 3]
    options = world.declaration()
    extras = [
        {"prior": "log-f"},
        {"breaks": [float(visits["time"].median())]},
        {"initial": None, "origin": -0.5},
        {"accuracy": "x"},
        {"design": pimix.Survey("w")},
    ]
    for extra in extras:
        options |= extra if random.random() < 0.25 else {}
    return visits.assign(w=1 + visits["id"] % 3), options


def check(seed):
    visits, options = awkward(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            fit = pimix.fit_states(visits, hidden.VISITS, **options)
        except pimix.DataError:
            return False
        assert fit.converged != any(x.category is pimix.ConvergenceWarning for x in caught)
        assert np.isfinite(fit.log_likelihood)
        assert fit.summary()
        times = np.array([0, 0.3, 1]) * visits["time"].max()
        risks = fit.risk(times, {"x": 1})
        assert (np.diff(risks["risk"]) > -1e-7).all()
        figures = risks[["lower", "risk", "upper"]]
        assert (np.diff(figures, prepend=0, append=1) > -1e-9).all()
        assert fit.occupancy(times[1], {"x": 1})["probability"].sum() == pytest.approx(1, abs=1e-6)
        assert fit.posterior(visits).sum(axis=1).to_numpy() == pytest.approx(1, abs=1e-6)
        assert (fit.rates({"x": 0}).eval("lower <= rate <= upper")).all()
        assert (fit.stays({"x": 0})["total"] >= 0).all()
        assert fit.accuracy["estimate"].between(0, 1).all()
        assert not pimix.check_fit(fit, visits, plot=False).p < 0
    return True


def test_tiny_sets(request):
    seeds = range(2, 2 + 10 * request.config.getoption("--tiny"))
    assert sum(map(check, seeds)) > len(seeds) / 2
