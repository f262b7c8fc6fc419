"""The commands that fit the distribution of onset, and predict from a saved fit."""

from pathlib import Path
from typing import Any

import click

import pimix
from pimix.cli import lists, memory
from pimix.cli import options as flags


@click.command()
@click.option(
    "--n",
    "-n",
    type=click.IntRange(200),
    default=10_000,
    show_default=True,
    help="People in the cohort.",
)
@click.option(
    "--seed", type=click.IntRange(0), default=1, show_default=True, help="Seed of the simulation."
)
def demo(n: int, seed: int) -> None:
    """Simulate a cohort, fit it, and print coefficients and a risk table."""
    from pimix.results.summary import as_text

    memory.require(pimix.simulate.cheung, n)
    cohort = pimix.simulate.cheung(n, seed=seed)
    result = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2")
    risk = result.risk([0, 1, 3, 5, 10], {"x1": [0, 1], "x2": [0.5, 0.5]})
    risk["true"] = pimix.simulate.cheung_risk(risk["time"], risk["x1"], risk["x2"])
    click.echo(f"A simulated cohort of {n:,}, of whom a tenth were examined at baseline.\n")
    click.echo(f"{result.summary()}\n\nCumulative risk (95% limits)\n{as_text(risk, False)}")


regression = flags.combine(
    click.option("--formula", default="1", show_default=True, help="Terms for incidence."),
    click.option("--prevalence", help="Terms for prevalence.  [default: the formula]"),
    flags.knots,
)


@click.command()
@click.argument("file", type=flags.INPUT)
@flags.outcome
@click.option(
    "--model",
    type=click.Choice([*flags.MODELS, "clearance"]),
    default="weibull",
    show_default=True,
    help="The law of incident onset.",
)
@regression
@flags.hazard_options
@click.option("--clearance", metavar="TERMS", help="Terms for the rate of --model clearance.")
@click.option(
    "--ties",
    type=click.Choice(["breslow", "efron", "grouped"]),
    default="breslow",
    show_default=True,
    help="How tied exact times are taken: grouped is for whole periods, such as years.",
)
@flags.design
@flags.run_options
@flags.subjects
@flags.output
@flags.regression_questions
@flags.checks
def fit(file: Path, **options: Any) -> None:
    """Fit a regression for prevalent and incident disease.

    Prints coefficients, odds and hazard ratios, and cumulative risk: averaged over the cohort,
    or for the rows of --newdata.
    """
    from pimix.cli import checks, inputs, output

    if options["model"] != "spline":
        flags.refuse(options, "knots", "goes with --model spline")
    checks.require_sense(options)
    frame, outcome, design = inputs.cohort(file, options)
    result = flags.call(pimix.fit, options, frame, outcome, design=design)
    tables = checks.diagnosed(result, frame, options)
    output.report(result, frame, options | ({"plot": None} if options["check"] else {}), **tables)


@click.command()
@click.argument("file", type=flags.INPUT)
@flags.outcome
@flags.design
@flags.run_options
@flags.output
@flags.interpolate
@flags.risk_questions
def npmle(file: Path, **options: Any) -> None:
    """Estimate the risk curve with no assumption about its shape."""
    from pimix.cli import inputs, output

    frame, outcome, design = inputs.cohort(file, options)
    result = flags.call(pimix.fit_npmle, options, frame, outcome, design=design)
    output.report(result, frame, options)


@click.command()
@click.argument("file", type=flags.INPUT)
@flags.outcome
@lists.listed(
    "--models",
    lists.names,
    metavar="NAMES",
    help="The models to compare.  [default: all smooth ones]",
)
@regression
@flags.design
@flags.layout
def compare(file: Path, **options: Any) -> None:
    """Rank the smooth models by AIC."""
    from pimix.cli import inputs, output

    frame, outcome, design = inputs.cohort(file, options)
    table = flags.call(pimix.compare_models, options, frame, outcome, design=design)
    output.echo_table(table.reset_index(), options["layout"])


@click.command()
@click.argument("saved", type=flags.INPUT)
@click.argument("newdata", type=flags.INPUT, required=False)
@flags.times
@flags.start
@flags.level
@flags.interpolate
@flags.risk_questions
@flags.test
@click.option("--event", metavar="NAME", help="In a fit of several events, the one to predict.")
@click.option("--history", type=flags.INPUT, help="Joint, panel and states fits: the past.")
@click.option("--landmark", type=float, help="Joint and panel fits: the time of the prediction.")
@click.option("--covariates", type=flags.INPUT, help="Values that change over time.")
@flags.layout
def predict(saved: Path, newdata: Path | None, layout: str, **options: Any) -> None:
    """Print risk from a saved fit for each row of NEWDATA."""
    from pimix.cli import output
    from pimix.cli.reading import read

    result: Any = pimix.load(saved)
    uses = result._recipe.uses() if result.model in ("joint", "panel") else result._uses()
    people = None if newdata is None else read(newdata, uses)
    if result.model == "states":
        others = "landmark interpolate competing part covariates"
        flags.refuse(options, others, "does not go with hidden states")
    elif result.model not in ("joint", "panel"):
        flags.refuse(options, "history landmark", "goes with a joint or panel fit")
    more = output.answers(result, options, people)
    if more and not options["times"] and (options["test"] or layout == "csv"):
        tables = more
    else:
        times = options["times"] or output.round_times(result, options["start"])
        tables = {"risk": flags.call(result.risk, options, times, people)} | more
    if layout == "json":
        click.echo(output.as_document(result, **tables))
    elif layout == "csv" or len(tables) == 1:
        output.echo_table(output.only_answer(tables, tables.get("risk")), layout)
    else:
        click.echo(output.titled(tables).lstrip())


@click.command()
@click.argument("file", type=flags.INPUT)
@flags.column("--time", "Time of the visit.")
@flags.column("--entry", "Time of delayed entry.")
@flags.screens
@lists.listed(
    "--sensitivities", lists.numbers, help="The values to assume.  [default: 0.3,0.4,...,1]"
)
@click.option(
    "--model",
    type=click.Choice(flags.WITHOUT_BREAKS),
    help="A smooth model, with no terms.  [default: the NPMLE]",
)
@flags.design
@flags.run_options
@flags.times
@flags.level
@flags.layout
@click.option("--plot", type=flags.OUTPUT, help="Draw risk against sensitivity into a file.")
def sensitivity(file: Path, **options: Any) -> None:
    """Show how risk depends on the sensitivity assumed of the screen."""
    from pimix.cli import inputs, output

    flags.require(options, "times", "pimix sensitivity")
    frame, design = inputs.design(
        inputs.table(file, options), options, outcome := inputs.screens(options)
    )
    analysis = flags.call(pimix.sensitivity_analysis, options, frame, outcome, design=design)
    if options["plot"] is not None:
        output.save_figure(analysis.plot(output.blank_axes()), options["plot"])
    output.echo_table(analysis.table, options["layout"])


COMMANDS = [demo, fit, npmle, compare, sensitivity, predict]
