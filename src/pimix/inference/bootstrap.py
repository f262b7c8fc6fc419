"""Bootstrap replicates that respect the design, and are the same for any number of jobs."""

import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from pimix._errors import DataError, Note
from pimix._progress import shown
from pimix._threads import Workers, job_count
from pimix._types import Codes, Indices, Progress
from pimix.data.cohort import Cohort
from pimix.inference.analysis import Analysis, merged
from pimix.models.curve import Curve
from pimix.models.estimate import Model, Refittable, Refitter
from pimix.sampling.plan import Independent, Plan
from pimix.sampling.totals import at

Item = TypeVar("Item")
Result = TypeVar("Result")
Seed = int | np.random.SeedSequence | np.random.Generator | None
Refit = Callable[[np.random.Generator], tuple[Curve, bool]]

MOST_REPLICATES = 1_000_000
_ROWS_FOR_THREADS = 20_000  # below this, a fit's time is Python's, and threads only contend


@dataclass(frozen=True)
class RunOptions:
    """The options that every fitting function shares."""

    bootstrap: int
    seed: Seed
    n_jobs: int | None
    progress: Progress

    def __post_init__(self) -> None:
        count = self.bootstrap
        if not isinstance(count, numbers.Integral) or count < 0 or count == 1:
            raise ValueError(
                f"bootstrap is the number of replicates, 0 or at least 2, not {count!r}."
            )
        if int(count) > MOST_REPLICATES:
            raise ValueError(f"bootstrap is {count:,}, and the limit is {MOST_REPLICATES:,}.")
        if self.progress not in (True, False, "auto"):
            raise ValueError(f"progress must be True, False or 'auto', not {self.progress!r}.")

    def entropy(self) -> int:
        """Return a whole number that reproduces the replicates when given as the seed."""
        if isinstance(self.seed, numbers.Integral):
            return int(self.seed)
        return int(np.random.default_rng(self.seed).integers(2**53))

    def map(
        self, task: Callable[[Item], Result], items: Sequence[Item], rows: int, label: str
    ) -> list[Result]:
        """Run tasks through joblib: on threads, unless the caller has chosen another backend."""
        import joblib

        backend = joblib.parallel.get_active_backend(prefer="threads")[0]
        local = getattr(backend, "uses_threads", False) and backend.supports_sharedmem
        results: Iterable[Result]
        if self.n_jobs == 1 or (local and rows < _ROWS_FOR_THREADS):
            results = map(task, items)
        else:
            jobs = job_count(self.n_jobs) if local or self.n_jobs else -1
            streamed = "generator" if local else "list"
            parallel = joblib.Parallel(jobs, prefer="threads", return_as=streamed)
            # Bound arguments travel with the task: Dask's backend can stall in scattering arrays.
            results = parallel(joblib.delayed(partial(task, item))() for item in items)
        return list(shown(results, label, len(items), self.progress))


@dataclass(frozen=True)
class _Replicator:
    model: Model
    cohort: Cohort
    plan: Plan
    rows: Indices | None
    unit: float
    start: Curve
    merged: Cohort
    group: Codes | None  # where each of the cohort's rows went in `merged`

    @cached_property
    def _refitter(self) -> Refitter | None:
        if not isinstance(self.model, Refittable):
            return None
        return self.model.refitter(self.merged, self.start)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_refitter"}

    def __call__(self, random: np.random.Generator) -> tuple[Curve, bool]:
        weight = at(self.plan.replicate(random), self.rows)
        if not weight.any():
            raise DataError("The replicate holds nobody from the domain.")
        if self._refitter is not None:
            of_merged = weight if self.group is None else np.bincount(self.group, weight)
            if (curve := self._refitter(of_merged / self.unit)) is not None:
                return curve, True
        cohort = merged(self.model, self.cohort.reweighted(weight).in_units(self.unit))[0]
        estimate = self.model.estimate(cohort, Workers(), self.start)
        return estimate.curve, estimate.converged


def replicates(
    model: Model, analysis: Analysis, run_options: RunOptions
) -> tuple[tuple[Curve, ...], dict[str, Any], list[Note]]:
    """Refit an analysis under its design's replicate weights."""
    sample = analysis.sample
    cohort = sample.selection.cohort
    plan = sample.plan
    rows = sample.selection.rows
    fitted = analysis.cohort, analysis.group
    if type(plan) is Independent:
        fitted = (cohort := cohort.canonical()), None
        plan = Independent(cohort.weight, len(cohort))
        rows = None
    task = _Replicator(model, cohort, plan, rows, analysis.unit, analysis.estimate.curve, *fitted)
    return _draw(task, run_options, len(cohort) * getattr(model, "cost", 1))


def _attempt(task: Refit, entropy: int, index: int) -> tuple[Curve | None, bool]:
    try:
        return task(np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(index,))))
    except DataError:
        return None, False


def _draw(
    task: Refit, run_options: RunOptions, rows: int
) -> tuple[tuple[Curve, ...], dict[str, Any], list[Note]]:
    """Return the replicates' curves, with diagnostics and warnings about those that failed."""
    count = run_options.bootstrap
    entropy = run_options.entropy()
    results = run_options.map(partial(_attempt, task, entropy), range(count), rows, "bootstrap")
    curves = tuple(curve for curve, _ in results if curve is not None)
    if len(curves) < 2:
        raise DataError(
            f"Only {len(curves)} of {count} bootstrap replicates could be fitted: the data have "
            "too few events for a bootstrap."
        )
    failed = count - len(curves)
    unsettled = sum(not converged for _, converged in results) - failed
    notes = []
    if failed or unsettled:
        notes.append(
            Note(
                f"Of {count} bootstrap replicates, {failed} could not be fitted and were left out, "
                f"and {unsettled} had no finite maximum and were kept. Events or categories are "
                "sparse: trust the percentile limits more than the standard errors."
            )
        )
    diagnostics = {
        "bootstrap": len(curves),
        "bootstrap_failed": failed,
        "bootstrap_not_converged": unsettled,
        "seed": entropy,
    }
    return curves, diagnostics, notes
