"""Where to start climbing: crude rates between guessed states, and points scattered about them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pimix._types import Floats, Indices
from pimix.models.states.curve import StatesCurve, choices_of
from pimix.models.states.panel import Panel
from pimix.models.states.paths import ANY_STATE, Paths
from pimix.models.states.scheme import Reading, Scheme


def _usual_chances(reading: Reading) -> Floats:
    """Return fixed chances, or those of an outside study, or ones that fall along the list."""
    if reading.fixed is not None:
        return np.array(reading.fixed)
    chances = np.append(1.0, 0.15 * 0.6 ** np.arange(len(reading.results) - 1))
    counts = 5 * chances + np.array(reading.outside or 0.0)
    return np.asarray(counts / counts.sum())


def guessed_states(scheme: Scheme, paths: Paths) -> Floats:
    """Return each row's chances of the states by its own results alone, or zeros if it has none."""
    states = len(scheme.states)
    chances = (paths.mark[:, None] >> np.arange(states, dtype=np.uint16) & 1).astype(float)
    is_unknown = paths.mark & ANY_STATE == ANY_STATE
    for test, result in zip(scheme.tests, paths.result[1:], strict=True):
        table = np.zeros((len(test.results) + 1, states))
        table[0] = 1.0
        for reading in test.readings:
            places = np.ix_(np.add(reading.results, 1), np.array(reading.states))
            table[places] = _usual_chances(reading)[:, None]
        chances *= table[result]
    chances = (chances * 0.9 ** np.arange(states)) ** 2  # which favours the likeliest
    chances[is_unknown & ~paths.result[1:].any(axis=0)] = 0.0
    return np.asarray(chances / np.maximum(chances.sum(axis=1, keepdims=True), 1e-300))


def _crude_rates(scheme: Scheme, paths: Paths, guess: Floats, weight: Floats) -> Floats:
    """Return moves over time at risk, where each change of guess takes the shortest ways."""
    seen = np.flatnonzero(guess.any(axis=1))
    owner = paths.owner()[seen]
    is_pair = owner[1:] == owner[:-1]
    before, after = seen[:-1][is_pair], seen[1:][is_pair]
    weighted = guess[before] * weight[owner[1:][is_pair], None]
    changes = weighted.T @ guess[after]
    exposures = (weighted * (paths.time[after] - paths.time[before])[:, None]).T @ guess[after]
    steps = scheme.distances()
    followed = float(paths.gaps() @ weight[paths.owner()])
    usual = max(float(changes.sum()), 1.0) / max(followed, 1e-100)
    rates = []
    for source, target in scheme.moves:
        takes = (steps[:, source, None] + 1 + steps[target] == steps) & (steps < np.inf)
        passes = (steps[:, source, None] + steps[source] == steps) & (steps < np.inf)
        at_risk = (exposures / (1 + steps))[passes].sum()
        rates.append((changes[takes].sum() + 0.5) / (at_risk + 5 / usual))
    return np.array(rates)


def crude_start(curve: StatesCurve, panel: Panel) -> Floats:
    """Return parameters with no effects, and with crude rates and chances."""
    scheme = curve.scheme
    paths = panel.paths
    weight = panel.weights()
    guess = guessed_states(scheme, paths)
    predictors = np.log(_crude_rates(scheme, paths, guess, weight)).tolist()
    for choice in choices_of(scheme):
        chances = _usual_chances(choice.reading)
        if not choice.test:
            counts = (weight @ guess[paths.starts[:-1]])[list(choice.reading.results)]
            chances = chances if counts.sum() == 0 else counts / counts.sum() + 0.01
        predictors += np.log(chances / chances[0]).tolist()
    # Terms that are not centred, and offsets, have means that the coefficients must allow for.
    columns = [*panel.by_person.mean(axis=1), *panel.by_row.mean(axis=1), 1.0]
    means = np.zeros((len(predictors), len(curve.theta) + 1))
    np.add.at(means, (panel.terms[:, 0], panel.terms[:, 2]), np.take(columns, panel.terms[:, 1]))
    for equation in curve.equations:
        if (place := equation.intercept()) is not None:
            means[equation.slot, np.setdiff1d(equation.places, place)] = 0.0
    goal = np.array(predictors) - means[:, -1]
    return np.asarray(np.linalg.lstsq(means[:, :-1], goal, rcond=None)[0])


def scattered(curve: StatesCurve, crude: Floats) -> Iterator[Floats]:
    """Yield starts about the crude one, the same each time. Test errors inflate crude rates."""
    random = np.random.default_rng(0)
    at_means = curve.at_means()
    is_rate = at_means[: len(curve.scheme.moves)].any(axis=0)
    while True:
        shift = random.normal(-0.5 * bool(curve.scheme.tests), 0.5) * is_rate
        yield crude + shift + random.normal(size=len(crude)) * at_means.any(axis=0)


def pilot_of(panel: Panel, size: int) -> Panel:
    """Return a weighted sample in which people with rare results or states are as many as any."""
    paths = panel.paths
    rarity = np.zeros(len(paths.time), np.float32)
    for codes in (paths.mark, *paths.result[1:]):
        counts = np.bincount(codes)
        np.maximum(rarity, (np.maximum(counts, 1) ** -0.7).astype(np.float32)[codes], out=rarity)
    need = np.maximum.reduceat(rarity, paths.starts[:-1]) * panel.weights()
    chance = np.minimum(size * need / need.sum(), 1.0)
    people: Indices = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0.0))
    pilot = panel.take(people)
    return replace(pilot, weight=pilot.weights() / chance[people])
