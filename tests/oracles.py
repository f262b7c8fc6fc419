"""Plain NumPy and SciPy transcriptions of the papers, which share no code with pimix."""

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.interpolate import BSpline
from scipy.optimize import minimize

import pimix

CLR = pimix.Intervals("L", "R", "C")
LR = pimix.Intervals("L", "R")
VISITS = pimix.Screens("id", "time", "screen", "confirmed")
FAMILIES = ["exponential", "weibull", "lognormal", "loglogistic", "gamma", "gengamma"]
SMOOTH = [*FAMILIES, "spline"]
MODELS = [*SMOOTH, "semiparametric"]


def law(model, predictor, baseline):
    scale = np.exp(predictor)
    if model == "exponential":
        return stats.expon(scale=scale)
    if model == "weibull":
        return stats.weibull_min(1 / baseline[0], scale=scale)
    if model == "lognormal":
        return stats.lognorm(baseline[0], scale=scale)
    if model == "loglogistic":
        return stats.fisk(1 / baseline[0], scale=scale)
    if model == "gamma":
        return stats.gamma(baseline[0], scale=scale)
    sigma, q = baseline
    return stats.gengamma(q**-2, q / sigma, scale=scale * (q * q) ** (sigma / q))


class SplineLaw:
    def __init__(self, knots, weights, predictor):
        padded = np.pad(knots, 3, mode="edge")
        self.hazard = BSpline(padded, weights * 4 / (padded[4:] - padded[:-4]), 3)
        self.relative = np.exp(predictor)

    def sf(self, t):
        return np.exp(-self.hazard.antiderivative()(t) * self.relative)

    def pdf(self, t):
        return self.hazard(t) * self.relative * self.sf(t)


def parts(fit, theta, data, centre=None):
    """Return the prevalence and the law of onset for a fit whose terms are plain columns."""
    theta = pd.Series(theta, fit.coefficients.index)

    def linear(part, origin=None):
        total = np.zeros(len(data))
        for term, value in theta.get(part, {}).items():
            x = 1.0 if term == "Intercept" else data[term].to_numpy()
            total += value * (x if origin is None else x - origin[term])
        return total

    prevalence = special.expit(linear("prevalence")) * ("prevalence" in theta.index)
    baseline = theta["baseline"].to_numpy() if "baseline" in theta.index else ()
    if fit.model == "spline":
        origin = data.mean(numeric_only=True) if centre is None else centre
        return prevalence, SplineLaw(
            fit.diagnostics["knots"], baseline, linear("incidence", origin)
        )
    return prevalence, law(fit.model, linear("incidence"), baseline)


def row_log_likelihood(fit, theta, data, centre=None):
    """Cheung (2) for the columns C, L and R, and perhaps entry."""
    prevalence, onset = parts(fit, theta, data, centre)
    left, right = data["L"].to_numpy(), data["R"].to_numpy()
    status = data["C"].to_numpy() if "C" in data else np.zeros(len(data))
    with np.errstate(all="ignore"):
        after = np.where(np.isinf(right), 0.0, onset.sf(np.where(np.isinf(right), 1.0, right)))
        incident = np.where(left == right, onset.pdf(left), onset.sf(left) - after)
        if "entry" in data:
            incident = incident / onset.sf(data["entry"].to_numpy())
    chance = (1 - prevalence) * incident + prevalence * (np.isnan(status) & (left == 0))
    return np.log(np.where(status == 1, prevalence, chance))


def jacobian(function, x, steps):
    """Five-point central differences, with the variable's axis first."""
    shifts = np.diag(steps * np.ones(len(x)))
    return np.array(
        [
            (8 * (function(x + h) - function(x - h)) - function(x + 2 * h) + function(x - 2 * h))
            / (12 * h.sum())
            for h in shifts
        ]
    )


def hessian(function, x, steps):
    shifts = np.diag(steps * np.ones(len(x)))
    out = np.zeros((len(x), len(x)))
    for i, a in enumerate(shifts):
        for j, b in enumerate(shifts[: i + 1]):
            corners = function(x + a + b) - function(x + a - b) - function(x - a + b)
            out[i, j] = out[j, i] = (corners + function(x - a - b)) / (4 * a.sum() * b.sum())
    return out


def coverage_matrix(data, points):
    """Whether each row of C, L and R is consistent with onset at each point."""
    left, right = data["L"].to_numpy()[:, None], data["R"].to_numpy()[:, None]
    covers = np.where(left == right, points == right, (left < points) & (points <= right))
    if "C" in data:
        status = data["C"].to_numpy()[:, None]
        covers = np.where(
            status == 1, points == 0, covers | (np.isnan(status) & (left == 0) & (points == 0))
        )
    return covers.astype(float)


def npmle_certificate(fit, data, weight=None):
    """Return the log-likelihood of a step fit, and its largest directional derivative."""
    weight = np.ones(len(data)) if weight is None else weight
    chance = coverage_matrix(data, fit.support["right"].to_numpy()) @ fit.support["mass"].to_numpy()
    points = np.unique([0, *data["R"], np.inf])
    return weight @ np.log(chance), (
        (weight / chance) @ coverage_matrix(data, points)
    ).max() - weight.sum()


def given_onset(visits, onsets, sensitivity, specificity):
    """Return the chance of each subject's results (rows) given onset at each time (columns)."""
    diseased = onsets <= visits["time"].to_numpy()[:, None]
    positive = np.where(diseased, sensitivity, 1 - specificity)
    screen, confirmed = (visits[name].to_numpy(float)[:, None] for name in ("screen", "confirmed"))
    chance = np.where(screen == 1, positive, np.where(screen == 0, 1 - positive, 1.0))
    chance = chance * (np.isnan(confirmed) | (confirmed == diseased))
    return pd.DataFrame(chance).groupby(visits["id"].to_numpy()).prod().to_numpy()


def times_of(visits):
    return np.unique([*visits["time"], np.inf])


def screens_certificate(fit, visits, weight=1.0):
    accuracy = fit.diagnostics["sensitivity"], fit.diagnostics["specificity"]
    chance = (
        given_onset(visits, fit.support["right"].to_numpy(), *accuracy)
        @ fit.support["mass"].to_numpy()
    )
    weight = weight * np.ones(len(chance))
    slopes = (weight / chance) @ given_onset(visits, times_of(visits), *accuracy)
    return weight @ np.log(chance), slopes.max() - weight.sum()


def mixed_cohort(n=600, seed=3):
    """Cheung's cohort, with exact times, rows that say nothing, and baseline-only rows added."""
    data = pimix.simulate.cheung(n, ascertained=0.5, seed=seed)
    exact = data.index[(data["L"] > 0) & np.isfinite(data["R"])][::4]
    data.loc[exact, "L"] = data.loc[exact, "R"] = (data["L"] + data["R"])[exact] / 2
    data.loc[:9, ["C", "L", "R"]] = [[np.nan, 0, np.inf], [0, 0, np.inf]] * 5
    return data


def follow_up(n=400, seed=5, decimals=6):
    """Right-censored Weibull times with delayed entry, in both codings."""
    random = np.random.default_rng(seed)
    x1, x2 = random.integers(0, 2, n), random.normal(size=n)
    onset = 8 * np.exp(-0.4 * x1 + 0.3 * x2) * random.weibull(1.5, n)
    end, entry = random.uniform(2, 14, n), random.uniform(0, 2, n) * (random.random(n) < 0.7)
    time, event = np.minimum(onset, end).round(decimals), (onset <= end).astype(int)
    data = pd.DataFrame({"time": time, "event": event, "entry": entry.round(decimals)})
    data = data.assign(x1=x1, x2=x2, L=time, R=np.where(event, time, np.inf))
    return data[data["entry"] < data["time"]].reset_index(drop=True)


def farthest_by_search(root, room, gradients, radius):
    """Maximise each g'd over d = root @ u, with |u| <= radius and d >= -room."""
    rows, room = root[np.isfinite(room)], room[np.isfinite(room)]
    inside = [
        {"type": "ineq", "fun": lambda u: radius**2 - u @ u, "jac": lambda u: -2 * u},
        {"type": "ineq", "fun": lambda u: rows @ u + room, "jac": lambda u: rows},
    ]
    found = [
        minimize(lambda u, c=c: (-c @ u, -c), 0 * c, jac=True, constraints=inside, tol=1e-11)
        for c in gradients.T @ root
    ]
    return -np.array([result.fun for result in found])


def profile_error(em, covariance, j):
    """Return a standard error from the EM's profile likelihood, along the path that j takes.

    No other path gives as large an error.
    """
    step = 0.1 * covariance[j] / np.sqrt(covariance[j, j])
    values = [em.converge(em.theta + k * step, em.jumps, 1e-6, True)[0].sum() for k in (-1, 0, 1)]
    return step[j] / np.sqrt(2 * values[1] - values[0] - values[2])
