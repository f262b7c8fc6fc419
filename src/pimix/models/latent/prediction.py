"""Prediction given a history. Every probability is a ratio of two marginal likelihoods."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from pimix._threads import Workers
from pimix._types import Floats, Indices
from pimix.models.latent.estimation import LatentCurve
from pimix.models.latent.prevalence import Prevalence
from pimix.models.latent.problem import Posterior, Study, integrate

_CERTAIN = 1e30  # stands for an infinite jump
_ROWS_AT_ONCE = 200_000


@dataclass(frozen=True)
class Forecast:
    """A fitted model, and the histories of some subjects."""

    curve: LatentCurve
    study: Study
    workers: Workers

    def predictor(self, k: int) -> Floats:
        """Return a type's linear predictor in each spell."""
        return np.asarray(self.curve.slopes()[k] @ self.study.terms[k])

    def hazard(self, k: int, subject: Indices, left: Floats, right: Floats) -> Floats:
        """Return a type's cumulative hazard over intervals, at random effects of zero."""
        source, row, begins, ends = self.study.spells.episodes(subject, left, right)
        steps = self.curve.baselines[k]
        with np.errstate(invalid="ignore"):
            rise = np.nan_to_num(steps.at(ends) - steps.at(begins), nan=_CERTAIN, posinf=_CERTAIN)
        increments = np.maximum(rise, 0.0) * np.exp(np.clip(self.predictor(k), -100, 100))[row]
        return np.bincount(source, increments, len(subject)).astype(float)

    def local(self) -> Floats:
        """Return each subject's local variables."""
        study = self.study
        structure = self.curve.structure
        size = len(self.study)
        local = np.zeros((size, structure.width))
        everyone = np.arange(size)
        for k, p in enumerate(study.processes):
            local[:, k] = self.hazard(k, everyone, p.begins(), p.followed)
            if k < structure.censored:
                first = p.windows(np.flatnonzero(p.count == 0))
                window = self.hazard(k, first.subject, first.left, first.right)
                # As a window's hazard vanishes, the posterior tends to that of an exact time.
                local[first.subject, len(study.processes) + k] = np.maximum(window, 1e-9)
        if structure.heads:
            part = Prevalence.of(study.processes, study.prevalence)
            start = len(study.processes) + structure.censored
            heads = part.heads(part.log_odds(self.curve.of_prevalence()))
            local[:, start : start + structure.heads] = heads
        local[:, -structure.slots :] = structure.values(self.curve.raw, study.random, size)[0]
        return local

    def prevalence(self, k: int) -> Floats:
        """Return each subject's chance of having had a type's event by entry, by the terms."""
        part = Prevalence.of(self.study.processes, self.study.prevalence)
        return np.asarray(expit(part.log_odds(self.curve.of_prevalence())[:, k]))

    def _log_chance(self, local: Floats, subject: Indices) -> Floats:
        (count, hit) = self.study.events()
        rule = self.curve.structure.quadrature(self.curve.nodes)
        return integrate(rule, local, (count[subject], hit[subject]), None, self.workers).value

    def posterior(self) -> Posterior:
        """Return the posterior given the histories."""
        structure = self.curve.structure
        rule = structure.quadrature(self.curve.nodes)
        groups = structure.slots - len(structure.group)
        return integrate(rule, self.local(), self.study.events(), groups, self.workers)

    def effects(self) -> Floats:
        """Return the posterior mean of each slot's effect: loading times z, or scale times y."""
        types = len(self.study.processes)
        means = self.posterior().effects
        slots = self.local()[:, -self.curve.structure.slots :]
        return np.asarray(slots * np.hstack([np.repeat(means[:, :1], types, axis=1), means[:, 1:]]))

    def residuals(self) -> Floats:
        """Return, by subject and type, the score for a factor on that type's hazard."""
        types = len(self.study.processes)
        censored = self.curve.structure.censored
        slopes = self.posterior().score * self.local()
        residuals = self.study.events()[0] + slopes[:, :types]
        residuals[:, :censored] += slopes[:, types : types + censored]
        return np.asarray(residuals)

    def prevalent_chances(self) -> Floats:
        """Return, by subject and type, the prevalence plus the score for its log odds."""
        part = Prevalence.of(self.study.processes, self.study.prevalence)
        log_odds = part.log_odds(self.curve.of_prevalence())
        first = len(self.study.processes) + self.curve.structure.censored
        value, score, information, _ = self.posterior()
        part.complete(log_odds, first, value, score, information)
        chances = expit(log_odds) + score[:, first : first + log_odds.shape[1]]
        for k, process in enumerate(self.study.processes[: log_odds.shape[1]]):
            chances[process.followed > process.origins(), k] = 0.0
        return np.asarray(np.clip(chances, 0.0, 1.0))

    def _ahead(self, k: int, landmark: Floats, times: Floats) -> tuple[Indices, Floats]:
        subject = np.repeat(np.arange(len(landmark)), len(times))
        ends = np.maximum(np.tile(times, len(landmark)), landmark[subject])
        return subject, self.hazard(k, subject, landmark[subject], ends)

    def expected(self, k: int, landmark: Floats, times: Floats) -> Floats:
        """Return the expected number of events after the landmark, by subject and then time."""
        subject, hazard = self._ahead(k, landmark, times)
        return np.asarray(-self.posterior().score[subject, k] * hazard)

    def risk(self, k: int, terminal: int | None, landmark: Floats, times: Floats) -> Floats:
        """Return the chance of an event after the landmark and before the terminal one."""
        local = self.local()
        size = len(landmark)
        origin = self._log_chance(local, np.arange(size))
        if terminal is None or terminal == k:
            subject, hazard = self._ahead(k, landmark, times)
            later = local[subject]
            later[:, k] += hazard
            spared = self._log_chance(later, subject) - origin[subject]
            return np.where(hazard >= _CERTAIN * 1e-10, 1.0, -np.expm1(np.minimum(spared, 0.0)))
        # Between the terminal event's jumps, the chance of this one is a difference of survivals.
        jumps = self.curve.baselines[k].right
        deaths = self.curve.baselines[terminal].right
        jumps = jumps[(jumps > landmark.min(initial=np.inf)) & (jumps <= times.max(initial=0.0))]
        era = np.searchsorted(deaths, jumps) + np.searchsorted(np.sort(times), jumps)
        grid = jumps[np.diff(era, append=np.inf) > 0]
        risk = np.zeros((size, len(grid) + 1))
        step = max(1, _ROWS_AT_ONCE // max(1, len(grid)))
        for start in range(0, size if len(grid) else 0, step):
            rows = np.arange(start, min(start + step, size))
            part = Forecast(self.curve, self.study.take(rows), self.workers)
            subject, ahead = part._ahead(k, landmark[rows], grid)
            states = local[rows][subject]
            ahead = ahead.reshape(len(rows), -1)
            states[:, terminal] += part._ahead(terminal, landmark[rows], np.nextafter(grid, -1))[1]
            survival = []
            for hazard in (np.pad(ahead[:, :-1], [(0, 0), (1, 0)]).ravel(), ahead.ravel()):
                states[:, k] = local[rows, k][subject] + np.minimum(hazard, 1e6)
                chance = np.exp(part._log_chance(states, subject) - origin[rows][subject])
                survival.append(np.where(hazard < 1e6, chance, 0.0).reshape(ahead.shape))
            risk[rows, 1:] = np.cumsum(np.maximum(survival[0] - survival[1], 0.0), axis=1)
        return np.minimum(risk[:, np.searchsorted(grid, times, "right")], 1.0).ravel()
