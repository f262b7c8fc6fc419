"""Results on standard output, and in the files that were asked for."""

import json
import math
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

import pimix
from pimix._files import replacing
from pimix.cli import inputs
from pimix.cli.options import Options, call, refuse
from pimix.files.writing import as_csv
from pimix.frames.columns import find
from pimix.frames.sources import as_frame
from pimix.models.states.curve import StatesCurve
from pimix.results.summary import as_text

_ANSWERS = ("tests", "contrasts", "time_to_risk", "proportional_hazards")


def round_times(fit: pimix.Fit, start: float | None = None) -> list[float]:
    """Return a few round times within the data."""
    first = start
    if first is None and isinstance(fit._curve, StatesCurve):
        first = fit._curve.scheme.origin or 0.0
    elif first is None:
        first = float(getattr(fit._curve, "breaks", [0])[0])
    baselines: Any = getattr(fit._curve, "baselines", [fit._curve])
    baselines = baselines.values() if isinstance(baselines, dict) else baselines
    span = min(baseline.horizon for baseline in baselines) - first
    if span <= 0:
        return [first]
    unit = 10.0 ** math.floor(math.log10(span / 4))
    step = next((unit * factor for factor in (5, 2) if unit * factor <= span / 4), unit)
    return [round(first + step * k, 12) for k in range(int(span / step) + 1) if step * k <= span]


def plain(value: Any) -> Any:
    """Return a value as strict JSON holds it: null for NaN, and text for infinity."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if pd.isna(value):
        return None
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    return value if isinstance(value, str | int | float) else str(value)


def as_json(value: Any) -> str:
    """Return tables and plain values as strict JSON."""
    return json.dumps(plain(value), indent=2, allow_nan=False)


def as_document(fit: pimix.Fit, **tables: pd.DataFrame) -> str:
    """Return a fit and some tables as JSON."""
    members = ["model", "log_likelihood", "aic", "bic", "converged", "counts", "diagnostics"]
    document = {name: getattr(fit, name) for name in members}
    for name in ("coefficients", "odds_ratios", "hazard_ratios", "varying_ratios"):
        if (table := getattr(fit, name, None)) is not None:
            document[name] = table.reset_index(drop=name == "varying_ratios")
    if hasattr(fit, "support"):
        document["support"] = fit.support
    methods = {name: x.attrs["limits"] for name, x in tables.items() if "limits" in x.attrs}
    return as_json(document | tables | {"limits": methods})


def echo_table(table: pd.DataFrame, layout: str) -> None:
    """Print one table."""
    if layout == "json":
        click.echo(as_json(table))
    elif layout == "csv":
        click.echo(as_csv(table), nl=False)
    else:
        click.echo(as_text(table, index=False))


def save_figure(axes: Any, path: Path) -> None:
    """Write the figure that holds the axes."""
    with replacing(path) as temporary:
        axes.figure.savefig(temporary, dpi=150, format=path.suffix[1:] or "png")


def blank_axes() -> Any:
    """Return axes that need no screen."""
    from matplotlib.figure import Figure

    return Figure(figsize=(6.4, 4.2), layout="constrained").subplots()


def answers(fit: pimix.Fit, options: Options, newdata: Any = None) -> dict[str, pd.DataFrame]:
    """Return the tables that --test and --time-to-risk ask for."""
    tables = {"tests": fit.test().reset_index()} if options.get("test") else {}
    if risks := options.get("time_to_risk"):
        refuse(options, "part competing", "does not go with --time-to-risk")
        tables["time_to_risk"] = call(fit.time_to_risk, options, risks, newdata)
    return tables


def only_answer(tables: dict[str, pd.DataFrame], otherwise: Any) -> pd.DataFrame:
    """Return the one table that CSV has room for."""
    if len(asked := [tables[name] for name in _ANSWERS if name in tables]) > 1:
        raise click.UsageError("--format csv takes one of the flags that ask for a table.")
    return asked[0] if asked else otherwise


def by_event(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the tables of several events as one, which names the methods of all their limits."""
    joined = pd.concat(tables, names=["event"]).reset_index(0, allow_duplicates=True)
    joined.attrs["limits"] = "; ".join(dict.fromkeys(x.attrs["limits"] for x in tables.values()))
    return joined.reset_index(drop=True)


def titled(tables: dict[str, pd.DataFrame]) -> str:
    """Return tables as text, each under its name."""
    return "\n".join(
        f"\n{name.replace('_', ' ').capitalize()}\n{as_text(table, False)}"
        for name, table in tables.items()
    )


def subjects(fit: pimix.Fit, options: Options) -> tuple[pd.DataFrame | None, Options]:
    """Return the rows of --newdata, and the options that go with them."""
    if options.get("newdata") is None:
        return None, options
    refuse(options, "at by", "averages over the cohort, and does not go with --newdata")
    newdata, subject = as_frame(options["newdata"], fit._uses()), fit._recipe.variables.spells_id
    is_constant = subject is not None and find(newdata, subject) is None
    return newdata, options | ({"covariates": None} if is_constant else {})


def tabulated(
    fit: pimix.Fit, frame: pd.DataFrame, newdata: pd.DataFrame | None, options: Options
) -> tuple[pd.DataFrame, str, dict[str, pd.DataFrame]]:
    """Return a fit's risk table, its title, and the further tables that flags ask for."""
    times, title = options["times"] or round_times(fit, options["start"]), "Cumulative risk"
    more = {}
    if options.get("competing") is not None:
        refuse(options, "plot", "does not go with --competing")
    if newdata is None and (fit._formulas.columns() or options.get("by") or options.get("at")):
        refuse(
            options,
            "part time_to_risk competing",
            "needs --newdata if the model has covariates",
        )
        at = inputs.settings(frame, options.get("at", ()))
        risk = call(fit.marginal_risk, options | {"weights": None}, frame, times, at=at)
        title += ", averaged over the cohort"
        if kind := options.get("contrast"):
            more["contrasts"] = call(
                fit.risk_contrasts, options | {"weights": None}, frame, times, at=at, kind=kind
            )
    else:
        refuse(options, "contrast", "compares the settings of --at, or the groups of --by")
        risk = call(fit.risk, options, times, newdata)
        title += " of new disease" * (options.get("part") == "incident")
        title += " before death" * (options.get("competing") is not None)
    return risk, title, more | answers(fit, options, newdata)


def report(fit: pimix.Fit, frame: pd.DataFrame, options: Options, **more: pd.DataFrame) -> None:
    """Save a fit, draw it, and print its summary and risk table."""
    if options["save"] is not None:
        fit.save(options["save"])
    newdata, options = subjects(fit, options | {"event": None})  # --event is the outcome's column
    risk, title, asked = tabulated(fit, frame, newdata, options)
    if options["plot"] is not None:
        style: Options = {"interpolate": True} if options.get("interpolate") else {}
        style |= {} if newdata is None else {"covariates": options.get("covariates")}
        axes = fit.plot(newdata, level=options["level"], ax=blank_axes(), **style)
        save_figure(axes, options["plot"])
    echo_fit(fit, risk, title, options, **more | asked)


def echo_fit(
    fit: pimix.Fit, risk: pd.DataFrame, title: str, options: Options, **more: pd.DataFrame
) -> None:
    """Print a fit with its risk table, and any further tables."""
    level = options["level"]
    if options["layout"] == "json":
        click.echo(as_document(fit, risk=risk, **more))
    elif options["layout"] == "csv":
        asked = any(
            options.get(name) for name in ("times", "newdata", "at", "by", "part", "competing")
        )
        usual = risk if asked or fit.model == "npmle" else fit.coefficients.reset_index()
        echo_table(only_answer(more, usual), "csv")
    else:
        click.echo(f"{fit.summary()}\n\n{title} ({100 * level:g}% limits)\n{as_text(risk, False)}")
        click.echo(f"Limits: {risk.attrs['limits']}.")
        if risk["risk"].notna().any() and risk["lower"][1:].isna().all() and len(risk) > 1:
            click.echo("Confidence limits after time 0 need --bootstrap.")
        if more:
            click.echo(titled(more))
