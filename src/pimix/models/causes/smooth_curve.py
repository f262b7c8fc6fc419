"""Cumulative incidence under smooth hazards: the likelihood of a row that says the event came."""

from dataclasses import dataclass, replace

import numpy as np

from pimix._errors import DataWarning, warn
from pimix._threads import Workers
from pimix._types import Floats, Indices
from pimix.data.cohort import Cohort, Covariates
from pimix.data.endings import Endings, of_hazard
from pimix.data.outcomes import Kind
from pimix.models.causes.curve import Chance, EventCurve
from pimix.models.causes.nodes import ORDERS
from pimix.models.causes.paths import Hazard, Paths, Rule, spans_of
from pimix.models.curve import Label

_CHUNK = 10_000  # people whose paths are held at once
_SETTLED, _DOUBTFUL = 1e-8, 1e-4  # relative differences between two rules


@dataclass(frozen=True, kw_only=True)
class HazardsCurve(EventCurve):
    """A smooth curve for each of the hazards that `names` lists, and the fit's rule.

    If there is one more hazard than there are events, it is that of death after onset.
    """

    names: tuple[str, ...]
    hazards: tuple[Hazard, ...]
    rule: Rule

    def current(self) -> list[Hazard]:
        """Return the hazards at `theta`."""
        pairs = zip(self.hazards, spans_of(self.hazards), strict=True)
        return [hazard.moved(self.theta[span]) for hazard, span in pairs]

    def labels(self) -> list[Label]:
        """Name the coefficients: a part for each hazard."""
        return [
            label if label.part == "prevalence" else label._replace(part=name)
            for name, hazard in zip(self.names, self.hazards, strict=True)
            for label in hazard.labels()
        ]

    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the user's scale."""
        matrix = np.zeros((len(self.theta), len(self.theta)))
        for hazard, span in zip(self.hazards, spans_of(self.hazards), strict=True):
            matrix[span, span] = hazard.reporting()
        return matrix

    def ratios(self) -> tuple[list[Label], Floats, Floats] | None:
        """Return the log hazard ratios of every part, and their Jacobian."""
        labels, values, rows = [], [], []
        for name, x, span in zip(self.names, self.current(), spans_of(self.hazards), strict=True):
            if (own := x.log_hazard_ratios()) is None:
                return None
            labels += [Label(name, term) for term in own[0]]
            values.append(own[1])
            rows.append(np.pad(own[2], [(0, 0), (span.start, len(self.theta) - span.stop)]))
        return labels, np.concatenate(values), np.vstack(rows)

    def _accumulated(
        self, index: int, people: Covariates, time: Floats, start: Floats | None
    ) -> Chance:
        """Return one cumulative hazard, with the prevalence if there is no start."""
        gradient = np.zeros((len(self.theta), people.size))
        found = self.current()[index].since(of_hazard(people, index), time, start)
        gradient[spans_of(self.hazards)[index]] = found[1]
        return found[0], gradient

    def prevalence(self, people: Covariates) -> Chance:
        """Return the chance of disease at baseline."""
        hazard, gradient = self._accumulated(0, people, np.zeros(people.size), None)
        return -np.expm1(-hazard), gradient * np.exp(-hazard)

    @property
    def is_of_death(self) -> bool:
        """Whether the event is death in the illness-death model, with or without the disease."""
        return len(self.hazards) > len(self.events) and self.event == 1

    def of_prevalent(self, people: Covariates, time: Floats, start: Floats | None) -> Chance:
        """Return the chance of the event by a time, for those with the disease at `start`."""
        if not self.is_of_death:
            return super().of_prevalent(people, time, start)
        hazard, gradient = self._accumulated(2, people, time, start)
        return -np.expm1(-hazard), gradient * np.exp(-hazard)

    def _told(
        self, people: Covariates, time: Floats, start: Floats, cause: int, order: int
    ) -> Chance:
        """Return the chance of a first event of one cause or, for -1, of being alive."""
        size, hazards = people.size, self.current()
        kind, right = np.full(size, Kind.INTERVAL, np.int8), time
        end, died = None, None
        if cause < 0:
            kind[:], right, end, died = Kind.FREE, time + np.inf, time, np.zeros(size, bool)
        else:
            hazards = hazards[: len(self.events)]
        entry, causes = start if start.any() else None, np.full(size, cause, np.int32)
        rows = Endings(kind, start, right, entry, False, self.names, causes, end, died)
        theta = np.concatenate([x.theta for x in hazards])
        paths = Paths(Cohort(rows, people, None), hazards, Rule.of(hazards, order), Workers())
        value, score = paths.rows(theta)
        hazard, gradient = self._accumulated(0, people, np.zeros(size), None)
        gradient[: len(theta)] += score
        chance = np.exp(value + hazard)
        return chance, gradient * chance

    def _by_rule(self, people: Covariates, time: Floats, start: Floats, order: int) -> Chance:
        if self.is_of_death:
            alive, gradient = self._told(people, time, start, -1, order)
            return 1 - alive, -gradient
        causes = range(len(self.events))
        found = [self._told(people, time, start, k, order) for k in causes]
        # Their sum is known with no integral, and so cannot pass 1.
        whole = -np.expm1(-sum(self._accumulated(k, people, time, start)[0] for k in causes))
        factor = whole / np.maximum(sum(chance for chance, _ in found), 1e-300)
        return found[self.event][0] * factor, found[self.event][1] * factor

    def of_free(self, people: Covariates, time: Floats, start: Floats | None) -> Chance:
        """Return the chance of the event, by finer rules until two of them agree."""
        start = np.zeros(people.size) if start is None else start
        risk, gradient = np.zeros(people.size), np.zeros((len(self.theta), people.size))
        asked, worst = np.flatnonzero(time > start), 0.0
        for first in range(0, len(asked), _CHUNK):
            rows: Indices = asked[first : first + _CHUNK]
            for order in ORDERS[1:]:
                before = risk[rows]
                found = self._by_rule(people.take(rows), time[rows], start[rows], order)
                risk[rows], gradient[:, rows] = found
                error = np.abs(found[0] - before) / (np.abs(found[0]) + 1e-6)
                rows = rows[~(error <= _SETTLED)] if order > ORDERS[1] else rows
                if not len(rows):
                    break
            worst = max(worst, error.max())
        if worst > _DOUBTFUL:
            warn(
                f"The integral behind a risk may be off by {worst:.2%} of it: a hazard is "
                "extreme there.",
                DataWarning,
            )
        return risk, gradient

    def with_rule(self, order: int) -> "HazardsCurve":
        """Return the curve with a rule that suits its parameters."""
        return replace(self, rule=Rule.of(self.current(), order))
