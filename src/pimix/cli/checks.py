"""The checks of a fit that flags ask for."""

import click
import pandas as pd

import pimix
from pimix.cli.options import Options, call, refuse
from pimix.cli.output import blank_axes, save_figure
from pimix.data.selection import subject_of
from pimix.files.writing import write_table


def require_sense(options: Options) -> None:
    """Refuse flags of the checks that do not go together."""
    if options["residuals"] is None:
        refuse(options, "residual_kind", "goes with --residuals")
    if options["check"] and options["layout"] == "csv":
        raise click.UsageError("--check needs --format table or json.")


def diagnosed(
    fit: pimix.Fit, frame: pd.DataFrame, options: Options, event: str | None = None
) -> dict[str, pd.DataFrame]:
    """Write the residuals and the plots, and return the tables to print."""
    tables, is_drawn = {}, options["plot_ratios"] is not None
    if options["residuals"] is not None:
        residuals = pd.DataFrame(
            call(fit.residuals, options, frame, options["residual_kind"] or "martingale")
        )
        residuals.columns = pd.Index(
            [x if isinstance(x, str) else " ".join(x) for x in residuals.columns]
        )
        subject = subject_of(fit._recipe.variables.outcome)
        labels = residuals.index if subject else residuals.index + 1
        write_table(
            residuals.set_axis(labels).reset_index(names=subject or "row"), options["residuals"]
        )
    if hasattr(fit, "varying_ratios") and is_drawn:
        save_figure(fit.plot_varying(blank_axes()), options["plot_ratios"])
        is_drawn = False
    if options["check_proportional"] or is_drawn:
        axes = blank_axes() if is_drawn else None
        tests = call(pimix.check_proportional, options, fit, frame, ax=axes)
        tables["proportional_hazards"] = tests.reset_index()
        if is_drawn:
            save_figure(axes, options["plot_ratios"])
    if options["check"]:
        check = call(
            pimix.check_fit,
            options | {"plot": None, "event": event},
            fit,
            frame,
            ax=(axes := blank_axes()),
        )
        if options["plot"] is not None:
            save_figure(axes, options["plot"])
        tables |= {"check_of_fit": check._verdict(), "step_outside_band": check.outside}
    return tables
