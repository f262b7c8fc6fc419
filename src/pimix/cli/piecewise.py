"""The command that fits piecewise constant rates."""

from pathlib import Path
from typing import Any

import click

import pimix
from pimix.cli import lists
from pimix.cli import options as flags


@click.command()
@click.argument("file", type=flags.INPUT)
@flags.follow_up
@flags.column("--id", "The subject, where covariates change from row to row.")
@lists.listed(
    "--breaks", lists.numbers, required=True, help="The ends of the intervals, such as 0,1,3,inf."
)
@click.option("--formula", default="1", show_default=True, help="Terms for the rate.")
@click.option(
    "--rate",
    type=click.Choice(["loglinear", "additive"]),
    default="loglinear",
    show_default=True,
    help="Whether terms multiply the rate or add to it.",
)
@flags.design
@flags.run_options
@flags.subjects
@flags.output
@flags.regression_questions
def piecewise(file: Path, **options: Any) -> None:
    """Fit a rate that is constant between breaks.

    Prints coefficients, cumulative risk, and each interval's rate averaged over the cohort. The
    columns time and event are found without flags.
    """
    from pimix.cli import inputs, output

    outcome = pimix.RightCensored(
        options["time"] or "time", options["event"] or "event", options["entry"]
    )
    frame, design = inputs.design(inputs.table(file, options), options, outcome)
    fit = flags.call(pimix.fit_piecewise, options, frame, outcome, design=design)
    at = inputs.settings(frame, options["at"])
    margins = fit.margins(frame, at=at, by=options["by"], level=options["level"])
    output.report(fit, frame, options, margins=margins)
