"""What the curves of several events share: risk of one of them, from its parts."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from pimix._types import Floats
from pimix.data.cohort import Covariates
from pimix.models.curve import Curve

Chance = tuple[Floats, Floats]
"""Probabilities, and their gradient with a row per parameter."""


@dataclass(frozen=True, kw_only=True)
class EventCurve(Curve):
    """The cumulative incidence of `events[event]`. Only the first can be prevalent.

    `part` says what a start means: everyone is "free" then, or it is the entry, and the risk is the
    "total" or leaves out those prevalent, and is "incident".
    """

    events: tuple[str, ...]
    event: int = 0
    part: str = "free"

    @abstractmethod
    def of_free(self, people: Covariates, time: Floats, start: Floats | None) -> Chance:
        """Return the chance of the event by a time, for those who have had none at `start`."""

    def prevalence(self, people: Covariates) -> Chance:
        """Return the chance of disease at baseline."""
        return np.zeros(people.size), np.zeros((len(self.theta), people.size))

    def of_prevalent(self, people: Covariates, time: Floats, start: Floats | None) -> Chance:
        """Return the chance of the event by a time, for those with the disease at `start`."""
        return np.full(people.size, float(self.event == 0)), np.zeros((1, 1))

    def _hazard(self, people: Covariates, time: Floats, start: Floats | None, part: str) -> Chance:
        risk, gradient = self.of_free(people, time, start)
        if part != "free" and people.prevalence is not None:
            p, slopes = self.prevalence(people)
            ill, own = self.of_prevalent(people, time, start) if part == "total" else (0.0, 0.0)
            gradient = (1 - p) * gradient + p * own + slopes * (ill - risk)
            risk = (1 - p) * risk + p * ill
        risk = np.clip(risk, 0.0, 1 - 1e-15)
        return -np.log1p(-risk), gradient / (1 - risk)

    def hazard(self, people: Covariates, time: Floats) -> Chance:
        """Return -log(1 - cumulative incidence), and its gradient."""
        return self._hazard(people, time, None, "total")

    def since(self, people: Covariates, time: Floats, start: Floats | None) -> Chance:
        """Return `hazard` from a start, if there is one."""
        return self._hazard(people, time, start, "total" if start is None else self.part)
