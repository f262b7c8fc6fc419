"""What the curves of several events share: risk of one of them, from its parts.

With F the cumulative incidence among the disease-free, and G the chance of the event for someone
who has the disease, the total risk is ``(1 - p) F + p G``.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from pimix._types import Floats
from pimix.data.cohort import Covariates
from pimix.data.episodes import at_start
from pimix.models.curve import Curve, Linearised, Part

ANY_EVENT = -1
"""In place of an event's number: whichever comes first."""


@dataclass(frozen=True, kw_only=True)
class EventCurve(Curve):
    """The cumulative incidence of `events[event]`. Only the first can be prevalent."""

    events: tuple[str, ...]
    event: int = 0

    @abstractmethod
    def of_free(self, people: Covariates, time: Floats, start: Floats | None) -> Linearised:
        """Return the chance of the event by a time, for those who have had none at `start`."""

    def of_any(self, people: Covariates, time: Floats, start: Floats | None) -> Linearised:
        """Return the same for any event."""
        each = [
            replace(self, event=k).of_free(people, time, start) for k in range(len(self.events))
        ]
        risks, gradients = zip(*each, strict=True)
        return np.sum(risks, axis=0), np.sum(gradients, axis=0)

    def prevalence(self, people: Covariates) -> Linearised:
        """Return the chance of disease at baseline."""
        return np.zeros(people.size), np.zeros((len(self.theta), people.size))

    def of_prevalent(self, people: Covariates, time: Floats, start: Floats | None) -> Linearised:
        """Return the chance of the event by a time, for those with the disease at `start`."""
        return np.full(people.size, float(self.event in (0, ANY_EVENT))), np.zeros((1, 1))

    def hazard(self, people: Covariates, time: Floats) -> Linearised:
        """Return -log(1 - cumulative incidence), and its gradient."""
        return self.since(people, time, None)

    def since(
        self, people: Covariates, time: Floats, start: Floats | None, part: Part = "free"
    ) -> Linearised:
        """Return the same from a start, if there is one."""
        of_free = self.of_any if self.event == ANY_EVENT else self.of_free
        risk, gradient = of_free(people, time, start)
        if people.prevalence is not None and (start is None or part != "free"):
            p, by_p = self.prevalence(at_start(people, start))
            if_ill, by_ill = np.zeros((2, 1))
            if start is None or part == "total":
                if_ill, by_ill = self.of_prevalent(people, time, start)
            gradient = (1 - p) * gradient + p * by_ill + by_p * (if_ill - risk)
            risk = (1 - p) * risk + p * if_ill
        risk = np.clip(risk, 0.0, 1 - 1e-15)
        return -np.log1p(-risk), gradient / (1 - risk)


def events_of(curve: Curve) -> tuple[str, ...]:
    """Return the names of a curve's events, of which one of a single event has none."""
    base = curve.untested()
    return base.events if isinstance(base, EventCurve) else ()
