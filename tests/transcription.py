"""The likelihood of `pimix.fit` under any of its options, written out from the coefficients."""

import numpy as np
import pandas as pd
from oracles import SplineLaw, law
from scipy.special import expit

import pimix


class Transcription:
    """Each person's log-likelihood, in the coefficients and then a step baseline's jumps.

    Terms are plain columns, any offset is the column dose, and any stratum is the column site.
    """

    def __init__(self, fit, data, outcome, options):
        self.fit, self.outcome, self.options = fit, outcome, options
        self.odds, self.estimate = options.get("link") == "odds", fit.coefficients["estimate"]
        self.x, self.support = self.estimate.to_numpy(), getattr(fit, "support", None)
        # A baseline's steps act as terms of incidence.
        self.names = [("incidence" if "step in" in b else a, b) for a, b in self.estimate.index]
        self._read(data)
        # A free baseline is that of the mean covariates, and the transcription's that of zeros.
        if fit.model in ("spline", "piecewise", "semiparametric"):
            self.centres = getattr(fit._curve, "base", fit._curve).predictors.incidence.centre
        if self.support is not None:
            self.support = self.support[self.support["right"] < np.inf]
            steps = getattr(fit._curve, "base", fit._curve).baselines.values()
            self.is_even = any(x.is_even for x in steps)
            self.stratum = self.support.get("stratum", 0 * self.support["mass"])
            level = self.support["cumulative_hazard"]
            level = (np.expm1(level) if self.odds else level).clip(upper=1e100)
            self.jumps = level.groupby(self.stratum).diff().fillna(level).to_numpy()
            self.x = np.append(self.x, self.jumps)

    def _read(self, data):
        """Keep a row for each person, and one for each span of constant terms."""
        people = data.drop_duplicates("id").sort_values("id", ignore_index=True)
        people = people.assign(entry=people["entry"] if self.outcome.entry else 0.0, Intercept=1.0)
        spans = self.options.get("covariates", people[["id"]].assign(start=0.0, stop=np.inf))
        spans = spans.merge(people.reset_index(names="who"), on="id")
        first = spans.query("start <= entry < stop").set_index("who")
        people = people.join(first[first.columns.difference(people.columns)])
        if varying := self.fit._formulas.varying:
            edges = [0, *varying.cuts, np.inf]
            spans = pd.concat(
                spans.assign(start=spans["start"].clip(low), stop=spans["stop"].clip(upper=high))
                .assign(**dict(zip(varying.added("x"), added, strict=True)))
                .assign(**{f"step in {k}": v for k, v in zip(varying.suffixes, basis, strict=True)})
                .query("start < stop")
                for low, high, basis in zip(edges, edges[1:], varying.basis.T, strict=False)
                for added in [np.outer(basis, spans["x"] - varying.centre[0])]
            )
        self.people, self.spans = ({k: x[k].to_numpy() for k in x} for x in (people, spans))
        if isinstance(self.outcome, pimix.Screens):
            visits = data.sort_values("time").assign(k=lambda d: d.groupby("id").cumcount())
            visits["proof"] = visits["confirmed"] if self.outcome.confirmed else np.nan
            wide = visits.pivot(index="id", columns="k", values=["time", "screen", "proof"])
            time, screen, proof = (wide[k].to_numpy(float).T for k in ("time", "screen", "proof"))
            self.results = np.where(np.isnan(time), np.inf, time), screen, proof

    def _part(self, x, part):
        return {term: v for (own, term), v in zip(self.names, x, strict=False) if own == part}

    def _linear(self, x, part, rows, formula=""):
        sign = ("offset(dose)" in formula) - ("offset(-dose)" in formula)
        total = sign * rows["dose"] if sign else np.zeros(len(rows["id"]))
        return total + sum(value * rows[term] for term, value in self._part(x, part).items())

    def hazard(self, x, time, slope=False):
        """Return each span's cumulative hazard at a time, or the hazard itself."""
        model, spans, beta = self.fit.model, self.spans, self._part(x, "incidence")
        linear = self._linear(x, "incidence", spans, self.options["formula"])
        baseline = list(self._part(x, "baseline").values())
        if "Intercept" in beta:
            if "scale" in self.options:
                baseline[0] = baseline[0] * np.exp(self._linear(x, "scale", spans))
            own = law(model, linear, baseline)
            return np.exp(own.logpdf(time) - own.logsf(time)) if slope else -own.logsf(time)
        ratio = np.exp(linear - self.centres @ list(beta.values()))
        site = spans["site"] if "baseline_strata" in self.options else 0 * spans["id"]
        level, rate = np.zeros((2, len(time)))
        for k, code in enumerate(codes := np.unique(site)):
            t = time[own := site == code]
            if model == "semiparametric":
                jumps = x[len(self.names) :] * (np.asarray(self.stratum) == code)
                right = self.support["right"].to_numpy()
                level[own], rate[own] = (right <= t[:, None]) @ jumps, (right == t[:, None]) @ jumps
                if self.is_even:
                    left = self.support["left"].to_numpy()
                    level[own] = np.clip((t[:, None] - left) / (right - left), 0, 1) @ jumps
                continue
            weights = np.reshape(baseline, (len(codes), -1))[k]
            if model == "piecewise":
                ends = np.array(self.options["breaks"])
                level[own] = (np.clip(t[:, None], ends[:-1], ends[1:]) - ends[:-1]) @ weights
                rate[own] = weights[np.searchsorted(ends[1:], t)]
            else:
                spline = SplineLaw(self.fit.diagnostics["knots"], weights, 0).hazard
                level[own], rate[own] = spline.antiderivative()(t), spline(t)
        if slope:
            return ratio * rate / (1 + self.odds * ratio * level)
        return np.log1p(ratio * level) if self.odds else ratio * level

    def __call__(self, x):
        people, who, stop = self.people, self.spans["who"], self.spans["stop"]
        start = np.maximum(self.spans["start"], self.spans["entry"])
        entered = self.hazard(x, np.minimum(start, stop))

        def survival(time):
            end = np.minimum(np.where(np.isfinite(time), time, 0)[who], stop)
            added = np.where(end > start, self.hazard(x, end) - entered, 0)
            return np.exp(-np.bincount(who, added)) * np.isfinite(time)

        def onset(left, right):
            """Return the chance of an interval, or the density at an exact time."""
            if self.support is not None and (self.odds or self.options.get("ties") == "grouped"):
                left = np.where(left == right, left * (1 - 1e-12), left)
            if not (exact := (left == right) & (left > 0)).any():
                return survival(left) - survival(right)
            rate = np.where(
                (start < left[who]) & (left[who] <= stop), self.hazard(x, left[who], 1), 0
            )
            before = survival(left)
            return np.where(exact, np.bincount(who, rate) * before, before - survival(right))

        if isinstance(self.outcome, pimix.RightCensored):
            return np.log(onset(people["time"], np.where(people["event"], people["time"], np.inf)))
        terms = self.options.get("prevalence") or self.options["formula"]
        p = expit(self._linear(x, "prevalence", people, terms)) * bool(self._part(x, "prevalence"))
        if isinstance(self.outcome, pimix.Intervals):
            inside = (1 - p) * onset(people["L"], people["R"])
            return np.log(np.select([people["C"] == 1, people["C"] == 0], [p, inside], p + inside))
        test, (time, screen, proof) = self.options | self._part(x, "test"), self.results
        a, b = (min(test[k], 1) for k in ("sensitivity", "specificity"))
        ill = np.select([screen == 1, screen == 0], [a, 1 - a], 1) * (proof != 0)
        well = np.select([screen == 1, screen == 0], [1 - b, b], 1) * (proof != 1)
        free = [1 + 0 * p, *((1 - p) * survival(t) for t in time), 0 * p]
        return np.log(
            sum(
                (free[k] - free[k + 1]) * well[:k].prod(axis=0) * ill[k:].prod(axis=0)
                for k in range(len(time) + 1)
            )
        )

    def allow_jumps(self, times):
        """Give a step baseline a jump of 0 at each of some times, in every stratum."""
        if self.is_even:
            return
        codes = np.unique(self.spans["site"]) if "baseline_strata" in self.options else [0]
        right = np.append(self.support["right"], np.tile(times, len(codes)))
        self.support = pd.DataFrame({"right": right})
        self.stratum = np.append(self.stratum, np.repeat(codes, len(times)))
        self.x = np.pad(self.x, (0, len(times) * len(codes)))
