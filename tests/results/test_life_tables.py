"""Risk before death at known rates, against a plain sum over the fit's own curve."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pimix
from bench.validation import ended

VISITS, EXACT = pimix.Intervals("L", "R", "C"), pimix.RightCensored("time", "ended")
DEATHS = pd.DataFrame(
    {"sex": list("fffmmm"), "age": [60, 65, 70] * 2, "rate": [0.02, 0, 0.1, 0.05, 0.1, 0.3]}
)
TWO = pd.DataFrame({"x": [0, 1], "sex": ["m", "f"], "age": [66.5, 63.0]})


@pytest.fixture(scope="module")
def people():
    return ended.cohort(500, 1)


def summed(fit, row, start=None, interpolate=False):
    """Add each rise of the curve, times the chance of being alive for it."""
    grid = np.linspace(start or 0, 8, 8001)
    curve, person = (
        fit._fitted(interpolate=interpolate)[0].curve,
        fit._subjects(TWO[row : row + 1])[1],
    )
    begun = None if start is None else np.full(len(grid), float(start))
    risk = -np.expm1(-curve.since(person.take(np.zeros(len(grid), int)), grid, begun)[0])
    own = DEATHS[DEATHS["sex"] == TWO["sex"][row]]
    ages, bands = TWO["age"][row] + (grid[1:] + grid[:-1]) / 2, own["age"].to_numpy()
    steps = own["rate"].to_numpy()[np.searchsorted(bands, ages) - 1] * np.diff(grid)
    return risk[0] + np.diff(risk) @ np.exp(steps / 2 - np.cumsum(steps))


@pytest.mark.parametrize("start", [None, 2])
@pytest.mark.parametrize(
    "model", ["weibull", "spline", "semiparametric", "npmle", "rates", "causes"]
)
def test_risk_is_the_sum_over_the_living(model, start, people):
    fit = {
        "npmle": lambda: pimix.fit_npmle(people, VISITS),
        "rates": lambda: pimix.fit_piecewise(people.query("time > 0"), EXACT, breaks=[0, 3, 12]),
        "causes": lambda: pimix.fit_competing(people, VISITS, "cause", "x", disease="disease"),
    }.get(model, lambda: pimix.fit(people, VISITS, "x", model=model))()
    found = fit.risk([8], TWO, start=start, competing=DEATHS)
    assert_allclose(found["risk"], [summed(fit, row, start) for row in (0, 1)], rtol=2e-4)
    assert found.eval("0 < lower < risk < upper < 1").all()


def test_no_deaths_change_nothing_and_parts_add_up(people):
    fit = pimix.fit(people, VISITS, "x")
    none = {"start": [0], "stop": [np.inf], "rate": [0.0]}
    pd.testing.assert_frame_equal(fit.risk([0, 8], TWO, competing=none), fit.risk([0, 8], TWO))
    total = fit.risk([0, 8], TWO[:1], competing=DEATHS)["risk"]
    new = fit.risk([8], TWO[:1], competing=DEATHS, part="incident")["risk"][0]
    assert new == pytest.approx(total[1] - total[0])


def test_errors_are_close_to_the_exact_ones_and_no_shorter(people):
    rows, table = people.query("time > 0"), {"start": [0, 4], "stop": [4, 9], "rate": [0.05, 0.2]}
    exact = pimix.fit_piecewise(rows, EXACT, "x", breaks=[0, 3, 12]).risk([8], TWO, competing=table)
    fit = pimix.fit_piecewise(rows, EXACT, "x", breaks=[0, 3, 12])
    found = fit.risk(
        [8], TWO, competing=pd.concat([pd.DataFrame(table).assign(sex=x) for x in "fm"])
    )
    assert_allclose(found["risk"], exact["risk"], rtol=1e-7)
    assert_allclose(found["se"] / exact["se"], 1.05, atol=0.05)


def test_from_entry():
    rows = ended.cohort(500, 2, entry=True)
    fit = pimix.fit(rows, pimix.Intervals("L", "R", "C", "entry"))
    table = {"start": [2], "stop": [9], "rate": [0.1]}
    p, total = fit.risk([2, 8], {"entry": [2]}, competing=table)["risk"]
    assert total == pytest.approx(p + (1 - p) * fit.risk([8], start=2, competing=table)["risk"][0])
    with pytest.raises(pimix.DataError, match="age itself"):
        fit.risk([8], TWO, competing=DEATHS)


def test_mistakes_are_named(people):
    fit = pimix.fit(people, VISITS)
    for newdata, message in [
        (TWO.drop(columns="age"), "goes by age"),
        (TWO.drop(columns="sex"), "twice"),
        (TWO.assign(sex="x"), "no rates"),
        (TWO.assign(age=50), "cover 60"),
    ]:
        with pytest.raises(pimix.DataError, match=message):
            fit.risk([5], newdata, competing=DEATHS)
    with pytest.warns(pimix.DataWarning, match="unit of the ages"):
        fit.risk([8], TWO.assign(age=125), competing=DEATHS)
    died = ended.cohort(300, 1, death=True), VISITS, pimix.RightCensored("end", "died")
    with pytest.raises(ValueError, match="twice"):
        pimix.fit_illness_death(*died).risk([5], TWO, competing=DEATHS)


def test_command_line(run, people):
    for name, table in [("people", people), ("two", TWO), ("deaths", DEATHS)]:
        table.to_csv(f"{name}.csv", index=False)
    flags = "--competing deaths.csv --times 8 --format csv"
    text = run(f"fit people.csv --formula x --newdata two.csv --save fit.json {flags}")
    assert run(f"predict fit.json two.csv {flags}") == text
    expected = pimix.load("fit.json").risk([8], TWO, competing=DEATHS)["risk"]
    assert_allclose(pd.read_csv(io.StringIO(text))["risk"], expected)
    assert "needs --newdata" in run(f"fit people.csv --formula x {flags}", 2)
