"""Replicates that climb on the fit's own packed rows, against fits from scratch."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import CLR, follow_up

import pimix
from pimix.inference.bootstrap import _Replicator
from pimix.sampling.plan import Independent

TIMES, ENTERED = pimix.RightCensored("time", "event"), pimix.RightCensored("time", "event", "entry")
SURVEY, COX = pimix.Survey("weight", clusters="site"), {"model": "semiparametric"}
PERSON = {"x1": [1], "x2": [0.5], "layer": [1]}


@pytest.fixture(scope="module")
def tables():
    seen, times = pimix.simulate.cheung(52_000, seed=1), follow_up(56_000, decimals=2)
    return [
        x.assign(weight=1 + x.index % 3, site=x.index % 200, layer=x.index % 2)
        for x in (seen, times)
    ]


@pytest.mark.filterwarnings("ignore:.*ties:pimix.DataWarning")
@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        (CLR, {}),
        (CLR, {"design": SURVEY}),
        (CLR, {"design": pimix.Frequency("weight"), "model": "gengamma"}),
        (CLR, {"model": "spline"}),
        (CLR, COX),
        (CLR, COX | {"design": SURVEY}),
        (TIMES, COX),
        (TIMES, COX | {"ties": "efron"}),
        (ENTERED, COX | {"design": SURVEY, "baseline_strata": "layer"}),
    ],
)
def test_large_cohorts(tables, outcome, options, monkeypatch):
    data, prepare, refits = tables[outcome is not CLR], _Replicator._refitter.func, []

    def watched(self):
        def refit(weight):
            assert len(weight) >= 50_000
            refits.append(prepare(self)(weight))
            return refits[-1]

        return refit

    def fitted(refitter):
        monkeypatch.setattr(_Replicator, "_refitter", refitter)
        return pimix.fit(data, outcome, "x1 + x2", bootstrap=4, seed=1, **options)

    fast, plain = fitted(property(watched)), fitted(None)
    assert sum(curve is not None for curve in refits) >= 3
    risks = [fit.risk([2, 5], PERSON) for fit in (fast, plain)]
    for ours, theirs in [(fast.coefficients, plain.coefficients), risks]:
        for name in ("se", "lower", "upper"):
            assert (np.abs(ours[name] - theirs[name]) <= 0.02 * theirs["se"]).all()


@pytest.mark.parametrize("counts", [[1], [0, 2], [3, 0, 0], [1, 2, 0, 3], [0, 1]])
def test_people_are_drawn_in_proportion_to_their_counts(counts):
    count = np.tile(np.array(counts, float), 60_000 // len(counts))
    drawn = Independent(count, len(count)).replicate(np.random.default_rng(1))
    assert drawn.sum() == count.sum()
    assert_array_equal(drawn[count == 0], 0)
    for own in set(counts) - {0}:
        assert_allclose([drawn[count == own].mean(), drawn[count == own].var()], own, rtol=0.05)
