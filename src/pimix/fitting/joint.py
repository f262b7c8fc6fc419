"""Fitting interval-censored and right-censored events that share random effects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pimix._errors import Note, listing, suggestion
from pimix._types import Data, Progress
from pimix.data.outcomes import Intervals, RightCensored
from pimix.data.processes import by_subject, event_processes
from pimix.fitting.latent import Formula, LatentData, by_name, run_latent
from pimix.formulas.uses import Uses
from pimix.frames.sources import as_frame
from pimix.inference.bootstrap import RunOptions, Seed
from pimix.models.latent.effects import Effect, Structure
from pimix.models.latent.layout import Layout
from pimix.results.joint import JointFit
from pimix.sampling.designs import Design, design_uses


def fit_joint(
    data: Data,
    outcomes: Mapping[str, Intervals | RightCensored],
    formula: Formula,
    *,
    prevalence: Formula | None = None,
    id: str | None = None,
    terminal: str | None = None,
    covariates: Data | None = None,
    random: Sequence[str] | None = ("b1", "b2"),
    ties: str = "breslow",
    design: Design | None = None,
    domain: str | None = None,
    bootstrap: int = 0,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> JointFit:
    """Fit interval-censored and right-censored events jointly, each with a free baseline.

    An interval-censored event has the log hazard ratio ``terms + b1``, and a right-censored one
    ``terms + gamma * b1 + b2``, where b1 and b2 are independent normal random effects.

    Parameters
    ----------
    data
        A table with a row per subject. Empty outcome columns mean no information on that event.
    outcomes
        The events by name, each `Intervals` or `RightCensored`. Any may have an `entry`, and
        `Intervals` a `prevalent` column.
    formula
        The terms for every event, or a formula for each by name.
    prevalence
        The terms of the log odds of disease at entry, for every event that has a `prevalent`
        column, or for some of them by name. By default, the event's formula.
    id
        Column that identifies the subject.
    terminal
        The right-censored event, such as death, that prevents all others.
    covariates
        Time-varying covariates: a table with the columns `id`, start and stop, and their values in
        ``(start, stop]``.
    random
        The random effects to include. None holds both variances at zero.
    ties
        ``"breslow"``, or ``"grouped"`` for exact times that stand for whole periods, such as years.
    design, domain, bootstrap, seed, n_jobs, progress
        As in `fit`.

    Examples
    --------
    >>> people, spans = pimix.simulate.joint(300, seed=1)
    >>> outcomes = {"a": pimix.Intervals("L1", "R1"), "b": pimix.Intervals("L2", "R2")}
    >>> outcomes |= {k: pimix.RightCensored(f"time{k}", f"event{k}") for k in "345"}
    >>> fit = pimix.fit_joint(people, outcomes, "x1 + x2", id="id", terminal="5", covariates=spans)
    >>> list(fit.coefficients.loc["random"].index)
    ['var(b1)', 'var(b2)', 'gamma[3]', 'gamma[4]', 'gamma[5]']
    """
    run_options = RunOptions(bootstrap, seed, n_jobs, progress)
    wanted = [random] if isinstance(random, str) else list(random or ())
    if (
        not isinstance(outcomes, Mapping)
        or not outcomes
        or not all(isinstance(k, str) for k in outcomes)
    ):
        raise TypeError("outcomes must map each event's name to its Intervals or RightCensored.")
    for name, outcome in outcomes.items():
        if not isinstance(outcome, Intervals | RightCensored):
            raise TypeError(f"The outcome {name!r} must be Intervals or RightCensored.")
    if terminal is not None and not isinstance(outcomes.get(terminal), RightCensored):
        raise ValueError(
            f"terminal must name a right-censored event. {suggestion(terminal, outcomes)}"
        )
    if not set(wanted) <= {"b1", "b2"}:
        raise ValueError(
            f"random lists the effects to include, from 'b1' and 'b2', not {random!r}."
        )
    if ties not in ("breslow", "grouped"):
        raise ValueError(f"A joint model's ties are 'breslow' or 'grouped', not {ties!r}.")
    names = sorted(outcomes, key=lambda name: isinstance(outcomes[name], RightCensored))
    censored = sum(isinstance(outcome, Intervals) for outcome in outcomes.values())
    structure, notes = _joint_structure(names, censored, wanted)
    if grouped := ties == "grouped":
        structure = replace(structure, censored=len(names))
    formulas = by_name(formula, names)
    usual = {
        k: f
        for k, f in zip(names, formulas, strict=True)
        if getattr(outcomes[k], "prevalent", None) is not None
    }
    opening = _prevalence_formulas(prevalence, usual)
    uses = Uses(id, formulas=[*formulas, *opening.values()], conditions=domain) | design_uses(
        design
    )
    people = by_subject(as_frame(data, uses), id)
    processes = event_processes(people, {name: outcomes[name] for name in names}, terminal, grouped)
    layout = Layout(dict(outcomes), id, (), (), terminal, grouped, design, domain)
    spell_table = None if covariates is None else as_frame(covariates, uses)
    table = LatentData(people, processes, spell_table, None, formulas, opening)
    constants = ["1"] * len(structure.effects)
    return run_latent(JointFit, "joint", table, layout, structure, constants, run_options, notes)


def _prevalence_formulas(prevalence: Formula | None, usual: dict[str, str]) -> dict[str, str]:
    """Return the formula of each event that has a prevalence, given those of its hazard."""
    if prevalence is None:
        return usual
    if not usual:
        raise ValueError("prevalence needs an event whose Intervals name a prevalent column.")
    if not isinstance(prevalence, Mapping):
        return dict.fromkeys(usual, prevalence)
    if others := [repr(name) for name in prevalence if name not in usual]:
        raise ValueError(
            f"prevalence names {listing(others)}, but the events with a prevalent column are "
            f"{listing(map(repr, usual), 16)}."
        )
    return usual | dict(prevalence)


def _joint_structure(
    names: list[str], censored: int, wanted: list[str]
) -> tuple[Structure, list[Note]]:
    types = len(names)
    exact = range(censored, len(names))
    identified = [b for b, has in [("b1", censored), ("b2", len(exact))] if has and types > 1]
    kept = [b for b in identified if b in wanted]
    effects = []
    notes = []
    if "b1" in kept:
        effects.append(Effect("b1", tuple(range(censored)), is_shared=True))
    if "b2" in kept:
        effects.append(Effect("b2", (types,)))
    if "b1" in kept:
        effects += [Effect(names[k], (k,), is_shared=True, is_loading=True) for k in exact]
    if missing := [b for b in wanted if b not in kept]:
        what = (
            "one event"
            if types == 1
            else "interval-censored events"
            if censored
            else "right-censored events"
        )
        notes.append(
            Note(
                f"With only {what}, {' and '.join(missing)} and the loadings gamma are not "
                f"identified and were left out. It keeps {listing(kept) or 'no random effect'}."
            )
        )
    group = np.where((np.arange(types) >= censored) & ("b2" in kept), 0, -1)
    return Structure(group, censored, tuple(effects)), notes
