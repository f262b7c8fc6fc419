"""The commands that compare curves, and that validate predicted risks in another cohort."""

from pathlib import Path
from typing import Any

import click

import pimix
from pimix.cli import lists
from pimix.cli import options as flags


@click.command()
@click.argument("file", type=flags.INPUT)
@flags.outcome
@flags.columns("--by", "Columns or expressions that define the groups.")
@flags.columns("--within", "Compare the groups within the values of these columns.")
@click.option(
    "--scores",
    "weight",
    type=click.Choice(["logrank", "sun", "wilcoxon"]),
    default="logrank",
    show_default=True,
    help="The rank scores. wilcoxon stresses early differences.",
)
@click.option("--start", type=float, help="Compare the hazards from this time on.")
@flags.design
@flags.layout
def curves(file: Path, **options: Any) -> None:
    """Test that groups have the same risk curve, prevalence included."""
    from pimix.cli import inputs, output

    flags.require(options, "by", "pimix curves")
    frame, outcome, design = inputs.cohort(file, options)
    asked = {"design": design, "strata": options["within"]}
    tests = flags.call(pimix.compare_curves, options, frame, outcome, **asked)
    output.echo_table(tests.reset_index(), options["layout"])


@click.command()
@click.argument("file", type=flags.INPUT)
@click.option("--fit", type=flags.INPUT, help="Predict from a saved fit.")
@click.option("--table", type=flags.INPUT, help="Predict from a table that pimix table wrote.")
@flags.column("--risk", "Each row's predicted risk, from anywhere. With several times, a list.")
@click.option("--states", metavar="STATES", help="With a fit of hidden states, those to predict.")
@flags.times
@flags.start
@flags.outcome
@flags.ending
@flags.label
@flags.account
@flags.design
@flags.level
@flags.layout
@flags.reports
@click.option("--plot", type=flags.OUTPUT, help="Draw the calibration into an image file.")
def validate(file: Path, output: tuple[Path, ...], **options: Any) -> None:
    """Compare predicted risks with what happened in the cohort of FILE."""
    from pimix.analyses.validation.predictions import Predictor
    from pimix.cli import inputs
    from pimix.cli.output import as_json, blank_axes, echo_table, save_figure
    from pimix.formulas.uses import Uses
    from pimix.report.validation import measures
    from pimix.results.questions.risk import checked_times

    if len(given := [x for x in ("fit", "table", "risk") if options[x] is not None]) != 1:
        raise click.UsageError("Give the predictions with one of --fit, --table and --risk.")
    flags.require(options, "times", "pimix validate")
    flags.require_suffix(output, ".csv", ".xlsx", ".html")
    times, saved = options["times"], options["fit"]
    if options["risk"] and len(times) > 1:
        options["risk"] = [name.strip() for name in options["risk"].split(",")]
    sources = Predictor.at_each(
        pimix.load(saved) if saved else options[given[0]], checked_times(times)
    )
    uses = Uses(groups=sources[0].by, only=[x.columns() for x in sources])
    for source in sources:
        uses |= source.uses()
    frame, outcome, design = inputs.cohort(file, options, uses)
    options["death"] = inputs.death(options)
    options["labels"] = lists.wording(options["label"], list(sources[0].by))
    data, time = inputs.accounted(frame, options["account"])[0], times if times[1:] else times[0]
    options["event"] = options["states"]  # --event is the outcome's column
    result = flags.call(pimix.validate, options, sources, data, outcome, time, design=design)
    for path in output:
        result.save(path)
    if options["plot"] is not None:
        save_figure(result.plot(blank_axes()), options["plot"])
    table = measures(result)
    if options["layout"] == "csv":
        echo_table(table, "csv")
    elif options["layout"] == "json":
        parts = {"table": table, "calibration": result.calibration, "counts": result.counts}
        click.echo(as_json(parts))
    else:
        click.echo(repr(result))


COMMANDS = [curves, validate]
