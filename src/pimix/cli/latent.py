"""The commands that fit several kinds of event together."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import pimix
from pimix.cli import lists
from pimix.cli import options as flags

_common = flags.combine(
    click.option("--formula", default="1", show_default=True, help="Terms for every event."),
    click.option("--formula-for", multiple=True, metavar="NAME=TERMS", help="Terms for one event."),
    click.option(
        "--covariates", type=flags.INPUT, help="File with the id, start, stop and values."
    ),
    flags.design,
    flags.run_options,
    click.option(
        "--newdata", type=flags.INPUT, help="Covariates at which to give risk, a row each."
    ),
    flags.output,
    flags.test,
)


def _pairs(given: tuple[str, ...], flag: str) -> dict[str, str]:
    pairs = dict(text.split("=", 1) for text in given if "=" in text)
    if len(pairs) != len(given):
        raise click.UsageError(f"{flag} takes NAME=..., once for each name.")
    return pairs


def _formulas(options: flags.Options, names: Any) -> dict[str, Any]:
    return dict.fromkeys(map(str, names), options["formula"]) | _pairs(
        options["formula_for"], "--formula-for"
    )


def _report(fit: Any, frame: Any, options: flags.Options) -> None:

    from pimix.cli import output

    if options["save"] is not None:
        fit.save(options["save"])
    names = fit._curve.names
    times = options["times"] or output.round_times(fit)
    level = options["level"]
    if options["newdata"] is not None:
        title, people = "", fit._table(options["newdata"])
        asked = {"level": level, "start": options["start"]}
        tables = [fit.risk(times, people, event=k, **asked) for k in names]
    else:
        flags.refuse(options, "start", "needs --newdata")
        chosen = flags.pick(options, "covariates level")
        title = ", averaged over the cohort"
        tables = [fit.marginal_risk(frame, times, event=k, **chosen) for k in names]
    risk = output.by_event(dict(zip(names, tables, strict=True)))
    if options["plot"] is not None:
        output.save_figure(fit.plot(ax=output.blank_axes()), options["plot"])
    more = {"baseline": fit.baseline(times)} | output.answers(fit, options)
    output.echo_fit(fit, risk, f"Cumulative risk{title}", options, **more)


@click.command()
@click.argument("file", type=flags.INPUT)
@click.option(
    "--interval",
    multiple=True,
    metavar="NAME=LEFT,RIGHT[,PREVALENT]",
    help="An interval-censored event, and its status at entry.",
)
@click.option("--event", multiple=True, metavar="NAME=TIME,EVENT", help="A right-censored event.")
@click.option("--terminal", metavar="NAME", help="The event that prevents all others.")
@flags.column("--entry", "Time of delayed entry, for every event.")
@click.option("--prevalence", metavar="TERMS", help="Terms of prevalence.  [default: the event's]")
@flags.column("--id", "The subject.")
@click.option(
    "--ties",
    type=click.Choice(["breslow", "grouped"]),
    default="breslow",
    show_default=True,
    help="How tied exact times are taken: grouped is for whole periods, such as years.",
)
@_common
def joint(file: Path, **options: Any) -> None:
    """Fit interval-censored and right-censored events jointly."""
    from pimix.cli import inputs

    outcomes: dict[str, Any] = {}
    for flag, kind in [("interval", pimix.Intervals), ("event", pimix.RightCensored)]:
        for name, text in _pairs(options[flag], f"--{flag}").items():
            status = flag == "interval"
            if not 1 <= text.count(",") <= 1 + status or name in outcomes:
                more = " A third is the status at entry." * status
                raise click.UsageError(
                    f"--{flag} takes a new name and two columns, such as a=L1,R1.{more}"
                )
            outcomes[name] = replace(kind(*text.split(",")), entry=options["entry"])
    if not outcomes:
        raise click.UsageError("Name the events with --interval and --event.")
    frame, design = inputs.design(inputs.table(file, options, narrow=False), options)
    formulas = _formulas(options, outcomes)
    _report(
        flags.call(pimix.fit_joint, options, frame, outcomes, formulas, design=design),
        frame,
        options,
    )


@click.command()
@click.argument("file", type=flags.INPUT)
@click.option("--id", default="id", show_default=True, help="Column of the subject.")
@click.option("--time", default="time", show_default=True, help="Column of the examination's time.")
@lists.listed(
    "--count",
    lists.names,
    default=["count"],
    show_default=True,
    help="Columns of new events.",
)
@flags.column("--type", "The type of event, where each has its own rows.")
@click.option("--random", default="1", show_default=True, help="Each type's random terms, or none.")
@click.option("--shared", default="1", show_default=True, help="Shared random terms, or none.")
@_common
def panel(file: Path, **options: Any) -> None:
    """Fit recurrent events that are counted at examinations."""
    from pimix.cli import inputs
    from pimix.frames.columns import groups

    outcome, frame = (
        pimix.Counts(**flags.pick(options, "id time count type")),
        inputs.table(file, options, narrow=False),
    )
    names = options["count"] if options["type"] is None else groups(frame, options["type"])[1]
    frame, design = inputs.design(frame, options)
    chosen = {k: None if options[k] == "none" else options[k] for k in ("random", "shared")}
    formulas = _formulas(options, names)
    fit = flags.call(pimix.fit_panel, options, frame, outcome, formulas, design=design, **chosen)
    _report(fit, frame, options)
