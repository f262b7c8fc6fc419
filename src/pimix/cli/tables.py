"""The command that makes a risk table and its report."""

from pathlib import Path
from typing import Any

import click

import pimix
from pimix.cli import lists
from pimix.cli import options as flags


def _risk(text: str) -> float:
    return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


def _thresholds(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    try:
        rules = (text.split(":", 2) for text in given)
        return tuple((float(time), _risk(risk), action) for time, risk, action in rules)
    except ValueError:
        raise click.BadParameter("write TIME:RISK:ACTION, such as 0:4%:refer.") from None


@click.command()
@click.argument("file", type=flags.INPUT)
@flags.outcome
@flags.columns("--by", "Columns or expressions that define the groups.")
@flags.times
@click.option(
    "--model",
    type=click.Choice([*flags.MODELS, "npmle", "piecewise"]),
    default="weibull",
    show_default=True,
)
@flags.knots
@lists.listed("--breaks", lists.numbers, help="The piecewise model's intervals.")
@click.option(
    "--threshold",
    "thresholds",
    multiple=True,
    callback=_thresholds,
    metavar="TIME:RISK:ACTION",
    help="A rule such as 0:4%:refer. Repeat it, most urgent first.",
)
@click.option("--otherwise", help="The action if no threshold is met.  [default: routine]")
@flags.columns("--markers", "Rank these flags by their risk at one time, in place of --by.")
@lists.listed(
    "--bands", lists.names, metavar="RISK,...", help="Risks that cut the ranked markers into bands."
)
@flags.design
@flags.effort
@flags.level
@flags.layout
@click.option(
    "--output", "-o", type=flags.OUTPUT, multiple=True, help="A .csv, .xlsx or .html file."
)
def table(file: Path, output: tuple[Path, ...], **options: Any) -> None:
    """Tabulate risk for each group, with its action, and write the report."""
    from pimix.cli import inputs
    from pimix.cli.output import echo_table
    from pimix.files.writing import as_csv, write_tables

    flags.protect([file], list(output))
    flags.require(options, "times", "pimix table")
    kinds = (".csv", ".xlsx") if options["markers"] else (".csv", ".xlsx", ".html")
    if any(path.suffix.lower() not in kinds for path in output):
        raise click.UsageError(f"--output takes a name that ends in {' or '.join(kinds)}.")
    outcome = inputs.outcome(frame := inputs.table(file, options), options)
    frame, design = inputs.design(frame, options, outcome)
    result: Any
    if options["markers"] is None:
        flags.refuse(options, "bands", "goes with --markers")
        if options["otherwise"] is not None and not options["thresholds"]:
            raise click.UsageError("--otherwise goes with --threshold.")
        result = flags.call(pimix.risk_table, options, frame, outcome, options["by"], design=design)
        for path in output:
            result.save(path)
    else:
        flags.refuse(options, "by thresholds otherwise", "does not go with --markers")
        if len(options["times"]) != 1:
            raise click.UsageError("--markers ranks by the risk at one time.")
        bands = [_risk(text) for text in options["bands"] or ()]
        asked = {"time": options["times"][0], "bands": bands, "design": design}
        result = flags.call(pimix.rank_markers, options, frame, outcome, **asked)
        for path in output:
            write_tables({"markers": result.table, "bands": result.bands}, path)
    if options["layout"] == "json":
        echo_table(result.table, "json")
    else:
        click.echo(
            as_csv(result.table) if options["layout"] == "csv" else f"{result!r}\n", nl=False
        )
