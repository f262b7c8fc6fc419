"""Fitting recurrent events that are counted at examinations."""

import numpy as np

from pimix._types import Data, Progress
from pimix.data.processes import Counts
from pimix.fitting.latent import Formula, LatentData, by_name, run_latent
from pimix.formulas.conditions import expression_on
from pimix.formulas.syntax import quoted, variables
from pimix.formulas.uses import Uses
from pimix.frames.sources import as_frame
from pimix.inference.bootstrap import RunOptions, Seed
from pimix.models.latent.effects import Effect, Structure
from pimix.models.latent.layout import Layout
from pimix.results.panel import PanelFit
from pimix.sampling.designs import Design, design_columns, design_uses


def fit_panel(
    data: Data,
    outcome: Counts,
    formula: Formula,
    *,
    random: str | None = "1",
    shared: str | None = "1",
    covariates: Data | None = None,
    design: Design | None = None,
    domain: str | None = None,
    bootstrap: int = 0,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> PanelFit:
    """Fit recurrent events that are counted at examinations, with a free baseline for each type.

    Given normal random effects, each type is a Poisson process whose log rate ratio is its terms,
    plus an effect of its own, plus one that all types share.

    Parameters
    ----------
    data
        A table with a row per examination.
    outcome
        `Counts`.
    formula
        The terms for every type, or a formula for each by name.
    random, shared
        The terms of each type's own random effect and of the shared one, with a full covariance
        matrix each. None leaves it out. With one type there is no shared effect.
    covariates
        Time-varying covariates, as in `fit_joint`.
    design, domain, bootstrap, seed, n_jobs, progress
        As in `fit`.

    Examples
    --------
    >>> visits = pimix.simulate.panel(200, seed=1)
    >>> fit = pimix.fit_panel(visits, pimix.Counts("id", "time", "count", type="type"), "x1 + x2")
    >>> list(fit.coefficients.loc["random"].index)
    ['var(first)', 'var(second)', 'var(shared)']
    """
    if not isinstance(outcome, Counts):
        raise TypeError("fit_panel needs a Counts outcome.")
    uses = Uses(
        outcome.id, outcome.type, formulas=(formula, random, shared), conditions=domain
    ) | design_uses(design)
    run_options = RunOptions(bootstrap, seed, n_jobs, progress)
    frame = as_frame(data, uses)
    subjects, processes, notes = outcome._processes(frame)
    names = list(processes)
    types = len(processes)
    if types == 1 and shared not in ("1", None):
        raise ValueError("With one type there is no shared effect: give its terms as random=.")
    effects = [(Effect(name, (types + k,)), random) for k, name in enumerate(names) if random]
    if shared and types > 1:
        effects.append((Effect("shared", tuple(range(types)), is_shared=True), shared))
    structure = Structure(
        np.arange(types) if random else np.full(types, -1), 0, tuple(e for e, _ in effects)
    )
    formulas = by_name(formula, names)
    random_formulas = [str(terms) for _, terms in effects]
    spell_table = None if covariates is None else as_frame(covariates, uses)
    varying = set() if spell_table is None else set(spell_table.columns)
    needed = [
        name
        for terms in formulas + random_formulas
        for name in variables(quoted(terms, [*frame.columns, *varying]))
    ]
    own = [name for name in needed if name not in varying] + design_columns(design)
    own += [] if domain is None else expression_on(frame.columns, domain).columns
    people = subjects.table(frame, own)
    table = LatentData(people, processes, spell_table, np.diff(subjects.starts), formulas)
    layout = Layout(outcome, outcome.id, (), (), design=design, domain=domain)
    return run_latent(
        PanelFit, "panel", table, layout, structure, random_formulas, run_options, notes
    )
