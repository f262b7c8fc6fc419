"""A fit's account of itself, as text and as HTML."""

import textwrap
from html import escape
from typing import Any, Self

import pandas as pd

from pimix._errors import listing
from pimix.inference.recipe import screening_test
from pimix.models.estimate import innermost
from pimix.models.hazards.spline import Spline
from pimix.models.piecewise.likelihood import Piecewise
from pimix.models.step.semiparametric import Semiparametric

_TITLES = {
    "gengamma": "generalised gamma",
    "npmle": "nonparametric",
    "piecewise": "piecewise exponential",
    "weibull": "Weibull",
}
_NOT_KINDS = ("rows_", "dropped_", "people", "true_", "false_")


def as_text(table: pd.DataFrame, index: bool = True) -> str:
    """Format a table to four significant digits."""
    return table.to_string(index=index, float_format=number)


def number(value: float) -> str:
    """Format a number to four significant digits, or as a whole number up to a billion."""
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


class Summary(str):
    """Text that also shows as tables in a notebook."""

    _html: str

    @classmethod
    def of(cls, lines: list[str], tables: dict[str, pd.DataFrame], warnings: list[str]) -> Self:
        """Lay out opening lines, titled tables and warnings."""
        blocks = ["\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)]
        blocks += [f"{title}\n{as_text(table)}" for title, table in tables.items()]
        blocks += [textwrap.fill(f"Warning: {warning}", 100) for warning in warnings]
        summary = cls("\n\n".join(blocks))
        parts = [f"<p>{'<br>'.join(map(escape, lines))}</p>"]
        for title, table in tables.items():
            parts += [f"<h4>{escape(title)}</h4>", table.to_html(float_format=number)]
        parts += [f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in warnings]
        summary._html = "\n".join(parts)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def describe_design(design: Any, domain: str | None, uncertainty: Any) -> list[str]:
    """Return the lines that say how the rows were sampled."""
    lines = [] if design is None else [f"Design: {design!r}"]
    lines += [] if domain is None else [f"Domain: {domain}"]
    if (freedom := uncertainty.reference.freedom) < float("inf"):
        lines.append(f"Confidence limits and p-values are t's, on {freedom:.1f} degrees of freedom")
    return lines


def describe(fit: Any) -> list[str]:
    """Return the lines that say what a one-event `Fit` assumes."""
    recipe = fit._recipe
    counts = fit.counts
    prevalence = ", with prevalence at baseline" if fit._formulas.prevalence else ""
    rate = f", {recipe.model.rate} rate" if isinstance(recipe.model, Piecewise) else ""
    lines = [f"Model: {_TITLES.get(fit.model, fit.model)}{prevalence}{rate}"]
    lines += describe_design(recipe.design, recipe.variables.domain, fit._risk_uncertainty)
    if isinstance(recipe.model, Semiparametric) and recipe.model.ties != "breslow":
        lines.append(f"Ties: {recipe.model.ties}")
    if isinstance(base := innermost(recipe.model), Spline | Semiparametric) and base.link == "odds":
        lines.append("Link: proportional odds, so incidence coefficients are log odds ratios")
    if fit._formulas.strata is not None and not fit._curve.is_step:
        names = enumerate(fit._formulas.stratum_names(), 1)
        lines.append(f"Strata: {listing((f'{j} is {name}' for j, name in names), 12)}")
    if recipe.prior is not None:
        lines.append("Prior: log-F(1, 1) on every coefficient but the intercepts")
    if (test := screening_test(recipe.model)) is not None:
        proven = [f"{n:,} {_words(k)}" for k, n in counts.items() if k.startswith(_NOT_KINDS[-2:])]
        given = [
            f"{k} {'estimated' if v is None else f'fixed at {v:g}'}" for k, v in vars(test).items()
        ]
        checked = f"proven were {', '.join(proven)}" if proven else "none was confirmed"
        lines.append(f"Screens: {', '.join(given)}; {checked}")
    return lines


def summarise(fit: Any) -> Summary:
    """Lay out a `Fit`."""
    counts = fit.counts
    diagnostics = fit.diagnostics
    lines = fit._describe()
    dropped = [f"{n:,} {_words(key)}" for key, n in counts.items() if key.startswith("dropped_")]
    kinds = [f"{n:,} {_words(k)}" for k, n in counts.items() if n and not k.startswith(_NOT_KINDS)]
    criteria = {"Log-likelihood": fit.log_likelihood, "AIC": fit.aic, "BIC": fit.bic}
    state = "Converged" if fit.converged else "NOT CONVERGED"
    lines += [
        ", ".join([f"Rows: {counts['rows_read']:,} read, {counts['rows_used']:,} used", *dropped]),
        f"People: {counts['people']:,} ({', '.join(kinds)})",
        ", ".join(f"{name} {value:.4f}" for name, value in criteria.items() if value == value),
        f"{state} after {diagnostics['iterations']} iterations, gap {diagnostics['gap']:.1g}",
    ]
    if (replicates := diagnostics.get("bootstrap")) is not None:
        lines.append(f"Confidence limits are percentiles of {replicates:,} bootstrap replicates")
    tables = {
        "Coefficients (95% limits)": fit.coefficients,
        "Odds ratios for prevalent disease": getattr(fit, "odds_ratios", None),
        fit._ratios_title(): getattr(fit, "hazard_ratios", None),
    }
    if (varying := getattr(fit, "varying_ratios", None)) is not None:
        tables["Hazard ratios over time"] = varying.set_index(list(varying.columns[:-5]))
    shown = {title: table for title, table in tables.items() if table is not None and len(table)}
    return Summary.of(lines, shown, diagnostics["warnings"])


def _words(key: str) -> str:
    if key.startswith("events_"):
        return f"events of {key.removeprefix('events_')}"
    return key.replace("dropped_", "dropped: ").replace("_censored", "-censored").replace("_", " ")
