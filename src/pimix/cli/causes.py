"""The commands that fit onset where something else can happen first."""

from pathlib import Path
from typing import Any

import click

import pimix
from pimix.cli import options as flags

_shared = flags.combine(
    click.option("--formula", default="1", show_default=True, help="Terms for every hazard."),
    click.option(
        "--formula-for", multiple=True, metavar="PART=TERMS", help="Terms for each hazard in turn."
    ),
    click.option("--prevalence", help="Terms for prevalence.  [default: those of the disease]"),
    flags.knots,
    flags.hazard_options,
    flags.design,
    flags.run_options,
    flags.subjects,
    flags.output,
    flags.regression_questions,
    flags.checks,
)


def _run(function: Any, file: Path, options: flags.Options, ending: Any) -> None:
    """Fit, and print the risk of every event."""
    import pandas as pd

    from pimix.cli import checks, inputs, output

    checks.require_sense(options)
    if isinstance(ending, str):
        flags.refuse(options, "sensitivity specificity", "goes with screens and illness-death")
    if pairs := [text.partition("=") for text in options["formula_for"]]:
        if options["formula"] != "1" or not all(equals for _, equals, _ in pairs):
            raise click.UsageError("--formula-for takes PART=TERMS, and replaces --formula.")
        options["formula_of"] = {name.strip(): terms for name, _, terms in pairs}
    frame, outcome, design = inputs.cohort(file, options)
    formula = options.get("formula_of", options["formula"])
    fit = flags.call(function, options, frame, outcome, ending, design=design, formula=formula)
    if options["save"] is not None:
        fit.save(options["save"])
    checked = checks.diagnosed(fit, frame, options, fit._events[0])
    people, options = output.subjects(fit, options)
    tables: dict[str, dict[str, pd.DataFrame]] = {}
    for event in fit._events[: 1 if options["part"] == "incident" else None]:
        asked = options | {"event": event, "test": False}
        risk, title, more = output.tabulated(fit, frame, people, asked)
        for name, table in ({"risk": risk} | more).items():
            tables.setdefault(name, {})[event] = table
    if options["plot"] is not None and not options["check"]:
        is_stacked = (
            isinstance(ending, str)
            and (people is None or len(people) == 1)
            and not fit._formulas.stratum_labels
        )
        style = {} if is_stacked else {"level": options["level"], "event": fit._events[0]}
        output.save_figure(fit.plot(people, ax=output.blank_axes(), **style), options["plot"])
    joined = {name: output.by_event(of_events) for name, of_events in tables.items()}
    joined |= output.answers(fit, {"test": options["test"]})
    output.echo_fit(fit, joined.pop("risk"), title, options, **checked | joined)


@click.command()
@click.argument("file", type=flags.INPUT)
@flags.outcome
@click.option("--cause", metavar="COLUMN", required=True, help="The label of each event's cause.")
@click.option("--disease", metavar="LABEL", help="The cause that may be prevalent.")
@click.option(
    "--model",
    type=click.Choice([*flags.MODELS, "npmle"]),
    default="weibull",
    show_default=True,
    help="The form of every hazard.",
)
@_shared
def competing(file: Path, **options: Any) -> None:
    """Fit competing causes, and print the cumulative incidence of each."""
    _run(pimix.fit_competing, file, options, options["cause"])


@click.command("illness-death")
@click.argument("file", type=flags.INPUT)
@flags.outcome
@click.option("--end", default="end", show_default=True, help="Time of death, or last known alive.")
@click.option("--died", default="died", show_default=True, help="1 for a death at that time.")
@click.option(
    "--model",
    type=click.Choice(flags.SMOOTH),
    default="weibull",
    show_default=True,
    help="The form of every hazard.",
)
@_shared
def illness_death(file: Path, **options: Any) -> None:
    """Fit onset seen at visits, with death before it or after, and print the risk of each."""
    death = pimix.RightCensored(options["end"], options["died"])
    _run(pimix.fit_illness_death, file, options, death)


COMMANDS = [competing, illness_death]
