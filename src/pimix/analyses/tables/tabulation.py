"""Making a risk table: the groups, a fit for each, and the warnings and settings of the whole."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pimix._errors import DataError, DataWarning, ExtrapolationWarning, counted, listing, warn
from pimix._types import Data, Progress
from pimix.analyses.groups.causes import AUTO, checked_start, fitter_of, recipe_with, specified
from pimix.analyses.groups.cautions import MOSTLY_UNSEEN, missing_by_outcome
from pimix.analyses.groups.figures import REJECTED, GroupFit
from pimix.analyses.groups.states import StatesFitter, diagnoses
from pimix.analyses.tables import suppression
from pimix.analyses.tables.actions import Rules, checked_certainty, checked_thresholds, unreachable
from pimix.analyses.tables.entries import Entry, columns_of
from pimix.analyses.tables.flow import flow_of, suppressed
from pimix.analyses.tables.ordering import CategoryOrder, arranged, checked_order
from pimix.analyses.tables.provenance import nouns_of, words_of
from pimix.analyses.tables.result import RiskTable
from pimix.data.outcomes import RightCensored
from pimix.data.selection import Outcome
from pimix.data.states import States
from pimix.frames.columns import subset
from pimix.inference.analysis import Sample
from pimix.inference.bootstrap import Seed
from pimix.models.hazards.spline import Knots, is_default
from pimix.models.reference import normal_quantile
from pimix.models.thin import early_time, unit_doubt
from pimix.records.visits import People, cautions_of
from pimix.report.words import COUNTS
from pimix.results.questions.population import subgroups
from pimix.results.questions.risk import beside, checked_times
from pimix.results.states import StatesFit
from pimix.sampling.designs import Design
from pimix.sampling.partition import Columns, as_list

MOST_GROUPS = 5_000
_FALLBACK = "weibull", "A spline, which needs more events,"


def risk_table(
    data: Data | People,
    outcome: Outcome | States,
    by: Columns | None,
    times: ArrayLike,
    *,
    start: float | None = None,
    model: str | StatesFit = "auto",
    event: str | Sequence[str] | None = None,
    design: Design | None = None,
    cause: str | None = None,
    disease: object = None,
    death: RightCensored | None = None,
    thresholds: Sequence[tuple[float, float, str]] = (),
    otherwise: str = "routine",
    certainty: float = 0.8,
    order: CategoryOrder | None = None,
    suppress: int = 0,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    knots: Knots = "auto",
    breaks: Sequence[float] | None = None,
    sensitivity: float | None = None,
    specificity: float | None = None,
    domain: str | None = None,
    level: float = 0.95,
    bootstrap: int = 0,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> RiskTable:
    """Fit each group of a cohort on its own, and tabulate its risk.

    A group with few events gets confidence limits that allow for that, and the column ``method``
    says so. Only one in which nobody has a result is blank.

    Parameters
    ----------
    data
        A table, or the result of `visits_to_intervals`. With that, the report follows people from
        the export, and knows the outcome and the unit of time.
    outcome
        What was observed: `Intervals`, `RightCensored` or `Screens`.
    by
        The column, or columns, that define the groups. Empty values form a group of their own.
    times
        The times of the risks.
    start
        A time at which people are disease-free. Every risk is then theirs, from that time on.
        With delayed entry on a scale such as age, give one that all groups were observed at.
    model
        ``"auto"`` is a spline wherever events allow it, and the few-events curve elsewhere. Or any
        model of `fit`, ``"npmle"``, or ``"piecewise"`` with `breaks`. A shape that the data reject
        gets a warning. It may also be a `StatesFit`, whose risks are then averaged over each
        group's first rows. The outcome, which may be that fit's own, then gives only the counts.
    event
        With a `StatesFit`, the states whose risk is wanted, as in `StatesFit.risk`.
    cause, disease, death
        As in `fit_competing`, or in `fit_illness_death`. Risk is then that of the disease before
        any other cause, or before death. A step estimate needs exact times and a cause.
    thresholds
        Rules (time, risk, action), tried in order. A group gets the first action whose risk it
        reaches by that time.
    otherwise
        The action of a group that reaches no threshold.
    certainty
        An action is ``decided`` if its probability reaches this. ``strictest`` is the first action,
        in the rules' order, whose chance with that of those before it exceeds ``1 - certainty``.
    order
        For some columns of `by`, their categories in order; any others follow. With one column,
        a plain list will do.
    suppress
        The least count to show. With 5, counts from 1 to 4 are hidden in every output, and so are
        the other counts and the risks from which they could be worked out.
    title, labels
        The report's title, and its words for columns and for ``"outcome"``, ``"unit"``,
        ``"population"`` and ``"source"``.
    level
        The coverage of the confidence limits.
    design, knots, breaks, sensitivity, specificity, domain, bootstrap, seed, n_jobs, progress
        As in `fit`.

    Examples
    --------
    >>> cohort = pimix.simulate.cheung(5000, seed=1)
    >>> outcome = pimix.Intervals("L", "R", "C")
    >>> rules = [(5, 0.12, "refer")]
    >>> pimix.risk_table(cohort, outcome, "x1", [5], thresholds=rules).table["action"].tolist()
    ['routine', 'refer']
    """
    arguments = dict(locals())
    source = model if isinstance(model, StatesFit) else None
    _check_source(source, arguments)
    given_outcome = outcome
    if source is not None and isinstance(outcome, States):
        design = design or source._recipe.design
        domain = domain or source._recipe.domain
        data, outcome = diagnoses(source, data, event, by, design, domain)
    assert not isinstance(outcome, States)
    model = model if isinstance(model, str) else "states"
    arguments |= {"outcome": outcome, "design": design, "domain": domain}
    asked = specified(arguments if source is None else arguments | {"model": "exponential"})
    moments = checked_times(times)
    rules = checked_thresholds(thresholds)
    policy = Rules(rules, otherwise, checked_certainty(certainty))
    recipe = recipe_with(asked, cause, disease, death)
    run_options = asked.run_options
    if not len(moments) or not normal_quantile(level):
        raise ValueError("Give at least one time.")
    start = checked_start(start, np.append(moments, [rule.time for rule in rules]))
    names = list(dict.fromkeys(as_list(by)))
    listed = checked_order(order, names)
    least = suppression.checked_least(suppress)
    others = [] if source is None else source._outlooks.needed()
    sample = recipe.prepare(recipe.narrow_table(data, by, others), [*names, *others] or None)
    latest = max([moments.max(), *(rule.time for rule in rules)])
    fitter = fitter_of(asked, recipe, sample, latest, start, is_auto=model == AUTO)
    if source is not None:
        fitter = StatesFitter.beside(fitter, source, event, names, domain)
        labels = {"outcome": source._curve.scheme.named(fitter.event), **(labels or {})}
    sample = fitter.sample
    counts = sample.selection.counts
    (row, noun) = nouns_of(data, sample, outcome, design)
    words = words_of(data, names, labels, noun)
    flow = flow_of(counts, data.counts if isinstance(data, People) else {}, row, noun)
    keys = sample.used(subset(sample.frame, names))
    rows = [x for _, x in subgroups(keys, by, missing_is_a_group=True, most=MOST_GROUPS)]
    rows = [rows[j] for j in arranged(keys.take([members[0] for members in rows]), listed)]
    task = partial(Entry.of, fitter, moments, level, policy, least)
    entries = list(run_options.map(task, rows, len(keys) // len(rows), "groups"))
    fits = [entry.fit for entry in entries]
    if len(fits) == 1 and fits[0].is_blank:
        raise DataError(fits[0].notes[0])
    columns = columns_of(entries, moments, least)
    table = beside(keys.take([members[0] for members in rows]), len(moments), columns)
    cautions = [*cautions_of(data), *missing_by_outcome(keys, sample)]
    firsts = keys.take([members[0] for members in rows]).itertuples(index=False, name=None)
    cautions += _of_groups([words.name(x) for x in firsts] or [words.name(())], entries, model)
    cautions += [] if source is None else source.diagnostics["warnings"]
    cautions += unreachable(rules, fits[0].has_prevalence, start)
    warnings: list[tuple[str, type[Warning]]] = [(text, DataWarning) for text in cautions]
    warnings += _warnings(sample, fits, min([moments.min(), *(r.time for r in rules)]), latest)
    if least:
        hides_cells = any(table[name].hasnans for name in COUNTS)
        flow, counts = suppressed(flow, counts, least, hides_cells)
        warnings = [(suppression.without_counts(text), kind) for text, kind in warnings]
    for message, category in warnings:
        warn(message, category)
    settings = {
        "outcome": given_outcome,
        "by": names,
        "times": moments.tolist(),
        "start": start,
        "model": model,
        "event": event,
        "design": design,
        "cause": cause,
        "disease": disease,
        "death": death,
        "domain": domain,
        "level": level,
    }
    settings |= {"knots": knots} if model == "spline" or not is_default(knots) else {}
    settings |= {"breaks": breaks, "sensitivity": sensitivity, "specificity": specificity}
    if rules:
        settings["thresholds"] = [tuple(rule) for rule in rules]
        settings |= {"otherwise": otherwise, "certainty": policy.certainty}
    settings |= {"bootstrap": bootstrap, "seed": fitter.run_options.seed} if bootstrap else {}
    settings |= {"order": listed or None, "suppress": least or None}
    settings |= {"title": str(title) if title else None, "labels": dict(words.labels) or None}
    given = {name: value for name, value in settings.items() if value is not None}
    said = [text for text, _ in warnings]
    return RiskTable(table, counts, given, said, entries, rows, fitter, words, flow)


def _check_source(source: StatesFit | None, arguments: Mapping[str, Any]) -> None:
    """Refuse what goes only with a fit of hidden states, or only without one."""
    outcome = arguments["outcome"]
    if source is None:
        if isinstance(outcome, States) or arguments["event"] is not None:
            raise ValueError("States and event go with model=, the result of fit_states.")
        return
    if isinstance(outcome, States) and outcome != source._recipe.outcome:
        raise ValueError(f"The outcome must be the fit's own, {source._recipe.outcome}.")
    if unused := [
        x for x in "cause death breaks sensitivity specificity bootstrap".split() if arguments[x]
    ]:
        raise ValueError(f"With a fit as the model nothing is fitted, so {unused[0]} has no part.")


def _of_groups(names: Sequence[str], entries: Sequence[Entry], model: str) -> list[str]:
    """Name the groups whose notes say that the risks may be wrong."""

    def noting(text: str) -> str:
        pairs = zip(names, entries, strict=True)
        noted = [name for name, entry in pairs if text in entry.columns["note"][0]]
        return f"{counted(len(noted), 'groups')} ({listing(noted, 3, '; ')})" if noted else ""

    said = []
    if groups := noting(MOSTLY_UNSEEN):
        said.append(
            f"In {groups} most people have no result. The risks are those of the rest, and are too "
            "high if they were examined because disease was suspected. If a negative screen rules "
            "disease out, say so with --disease-free-when (disease_free_when= in Python)."
        )
    if groups := noting(REJECTED):
        shape, remedy = (model, "The default, model auto,") if model != AUTO else _FALLBACK
        said.append(
            f"In {groups} the records do not follow the shape of the {shape} curve, so the risks "
            f"may be off by more than their confidence limits show. {remedy} assumes no shape."
        )
    return said


def _warnings(
    sample: Sample, fits: Sequence[GroupFit], earliest: float, latest: float
) -> list[tuple[str, type[Warning]]]:
    said = [note.message for note in [*sample.selection.notes, *sample.plan.notes()]]
    said += unit_doubt(early_time(sample.selection.cohort), latest)
    if blank := sum(fit.is_blank for fit in fits):
        said.append(f"In {blank:,} of {len(fits):,} groups nobody has a result, so they are blank.")
    if unexamined := sum(
        x.start is None and x.unexamined is not None and earliest < x.unexamined[0] for x in fits
    ):
        said.append(
            f"The prevalence of {counted(unexamined, 'groups')} rests on the model: see the notes."
        )
    if thin := sum(any(x.touches(fit.start or 0.0, latest) for x in fit.thin) for fit in fits):
        said.append(
            f"In {counted(thin, 'groups')} few or none were at risk at some time: see the notes."
        )
    named = {MOSTLY_UNSEEN, REJECTED}
    if doubtful := sum(bool(set(fit.notes) - named) and not fit.is_blank for fit in fits):
        said.append(f"There is a warning in the notes of {counted(doubtful, 'groups')}.")
    warnings: list[tuple[str, type[Warning]]] = [(message, DataWarning) for message in said]
    if late := sum(latest > fit.horizon for fit in fits):
        message = f"Time {latest:g} lies past the follow-up of {counted(late, 'groups')}."
        warnings.append((message, ExtrapolationWarning))
    return warnings
