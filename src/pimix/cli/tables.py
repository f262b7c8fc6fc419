"""The command that makes a risk table and its report."""

import csv
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import pimix
from pimix.cli import lists
from pimix.cli import options as flags


def _thresholds(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    try:
        rules = (text.split(":", 2) for text in given)
        return tuple((float(time), lists.risk(risk), action) for time, risk, action in rules)
    except ValueError:
        raise click.BadParameter("write TIME:RISK:ACTION, such as 0:4%:refer.") from None


def _values(text: str, frame: Any, names: list[str]) -> list[str]:
    """Read a list of the categories of some columns, which may hold commas."""
    from pimix.frames.columns import column, find

    items = [item.strip() for item in next(csv.reader([text], skipinitialspace=True), [""])]
    known = [column(frame, name) for name in names if find(frame, name) is not None]
    return lists.rejoined(
        items, [x for own in known if own.dtype.kind == "O" for x in own.unique()]
    )


def _wording(frame: Any, options: flags.Options) -> dict[str, Any]:
    """Read --order and --label."""
    by, order = options["by"] or [], {}
    for text in options["order"]:
        name, values = lists.named(text, by)
        name = by[0] if name is None and len(by) == 1 else name
        if name is None or name in order:
            raise click.UsageError(f"--order takes NAME=a,b,c once for each name, not {text!r}.")
        order[name] = _values(values, frame, [name])
    return {"order": order or None, "labels": lists.wording(options["label"], by)}


def _risks(file: Path, frame: Any, outcome: Any, design: Any, options: flags.Options) -> Any:
    """Make the table, and tell it of the files and the commands that it came from."""
    from pimix.cli.inputs import accounted

    data, commands = accounted(frame, options["account"])
    commands.append(flags.command_line())
    wording = _wording(frame, options)
    result = flags.call(
        pimix.risk_table,
        options | {"event": None},
        data,
        outcome,
        options["by"],
        design=design,
        **wording,
    )
    about = {"source": file.name, **result._words.about}
    return replace(result, _words=replace(result._words, about=about, commands=commands))


def _draw(result: Any, path: Path) -> None:
    from pimix.cli.output import blank_axes, save_figure
    from pimix.report import figure

    (axes := blank_axes()).figure.set_size_inches(figure.size(result))
    save_figure(result.plot(axes), path)


def _echo(result: Any, layout: str, contrasts: Any = None, heading: str = "") -> None:
    from pimix.cli.output import as_json, echo_table

    if layout == "table":
        click.echo(repr(result))
        if contrasts is not None:
            click.echo(f"\n{heading}")
            echo_table(contrasts, layout)
    elif layout == "json" and contrasts is not None:
        click.echo(as_json({"risk": result.table, "contrasts": contrasts}))
    else:
        echo_table(result.table if contrasts is None else contrasts, layout)


def _report(result: Any, frame: Any, output: tuple[Path, ...], options: flags.Options) -> None:
    """Write the files and the plot, and print the table with any contrasts."""
    reference, contrasts, heading, kind = None, None, "", options["kind"] or "difference"
    if (text := options["contrasts"]) is not None:
        by = result.settings["by"]
        reference = [text] if len(by) == 1 else _values(text, frame, by)
        contrasts = result.contrasts(reference, kind)
        heading = f"Risk {kind}s against {result._names()[result._place(reference)]}"
    if options["plot"] is not None:
        _draw(result, options["plot"])
    for path in output:
        result.save(path, contrasts=reference, kind=kind)
    _echo(result, options["layout"], contrasts, heading)


@click.command()
@click.argument("file", type=flags.INPUT)
@flags.outcome
@flags.ending
@flags.columns("--by", "Columns or expressions that define the groups.")
@flags.times
@flags.start
@click.option(
    "--model",
    type=click.Choice(["auto", *flags.MODELS, "clearance", "npmle"]),
    help="The curve of each group. auto is flexible wherever events allow.  "
    "[default: auto, or weibull with --markers]",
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
@click.option(
    "--certainty", type=float, help="The probability that decides an action.  [default: 0.8]"
)
@click.option(
    "--order", multiple=True, metavar="NAME=A,B,...", help="A column's categories, in order."
)
@click.option("--contrasts", metavar="REFERENCE", help="Compare with the group of these values.")
@click.option(
    "--kind",
    type=click.Choice(["difference", "ratio"]),
    help="What --contrasts gives.  [default: difference]",
)
@click.option(
    "--suppress", type=click.IntRange(0), metavar="N", help="Hide counts from 1 to N - 1."
)
@click.option("--title", help="The report's title.")
@flags.label
@flags.account
@flags.columns("--markers", "Rank these flags by their risk at one time, in place of --by.")
@lists.listed(
    "--bands", lists.names, metavar="RISK,...", help="Risks that cut the ranked markers into bands."
)
@flags.design
@flags.run_options
@flags.level
@flags.layout
@flags.reports
@click.option("--plot", type=flags.OUTPUT, help="Draw the curves into an image file.")
def table(file: Path, output: tuple[Path, ...], **options: Any) -> None:
    """Tabulate risk for each group, with its action, and write the report."""
    from pimix.cli import inputs
    from pimix.files.writing import write_tables

    if options["contrasts"] is None:
        flags.refuse(options, "kind", "goes with --contrasts")
    flags.require(options, "times", "pimix table")
    kinds = (".csv", ".xlsx") if options["markers"] else (".csv", ".xlsx", ".html")
    flags.require_suffix(output, *kinds)
    frame, outcome, design = inputs.cohort(file, options)
    options["death"] = inputs.death(options)
    if options["markers"] is None:
        flags.refuse(options, "bands", "goes with --markers")
        if not options["thresholds"]:
            flags.refuse(options, "otherwise certainty", "goes with --threshold")
        _report(_risks(file, frame, outcome, design, options), frame, output, options)
    else:
        unwanted = "by thresholds otherwise certainty order contrasts suppress title label"
        unwanted += " account plot"
        flags.refuse(options, unwanted, "does not go with --markers")
        if len(options["times"]) != 1:
            raise click.UsageError("--markers ranks by the risk at one time.")
        bands = [lists.risk(text) for text in options["bands"] or ()]
        asked = {"time": options["times"][0], "bands": bands, "design": design}
        result = flags.call(pimix.rank_markers, options, frame, outcome, **asked)
        for path in output:
            write_tables({"markers": result.table, "bands": result.bands}, path)
        _echo(result, options["layout"])
