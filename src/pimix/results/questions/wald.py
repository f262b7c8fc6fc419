"""Joint Wald tests of the coefficients that belong to a variable."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, listing, suggestion, warn
from pimix._types import Flags, Floats
from pimix.files.text import folded
from pimix.formulas.terms import Terms
from pimix.models.curve import Label
from pimix.results.coefficients import Inference


def quadratic_form(estimate: Floats, variance: Floats, least: float) -> tuple[float, int]:
    """Return chi-squared and its degrees of freedom, over directions of variance above `least`."""
    values, vectors = np.linalg.eigh(variance)
    kept = values > least
    return float(np.sum((estimate @ vectors[:, kept]) ** 2 / values[kept])), int(kept.sum())


def _owners(
    labels: Sequence[Label], formulas: Sequence[Terms]
) -> tuple[dict[str, Flags], list[str]]:
    """Return the coefficients of each variable, factor, term and column; and the variables."""
    factors = {k: x.columns for terms in formulas for k, x in terms.skeleton.factors.items()}
    known = {name for terms in formulas for name in terms.names}
    known |= {x.term for x in labels if x.term.rpartition(":time")[0] in known}  # those that vary
    owners: dict[str, Flags] = {}
    for j, label in enumerate(labels):
        if label.term not in known or label.link != "identity":
            continue
        places = {k: re.search(rf"(^|:){re.escape(k)}(\[|:|$)", label.term) for k in factors}
        held = sorted((k for k, x in places.items() if x), key=label.term.index)
        for name in [*(x for k in held for x in factors[k]), *held, ":".join(held), label.term]:
            owners.setdefault(name, np.zeros(len(labels), dtype=bool))[j] = True
    variables = {name for columns in factors.values() for name in columns}
    return owners, [name for name in owners if name in variables]


def _chosen(name: str, owners: dict[str, Flags]) -> Flags:
    alike = {folded(known): flags for known, flags in owners.items()}
    parts = [name] if folded(name) in alike else name.split("+")
    if lacking := [x.strip() for x in parts if folded(x) not in alike]:
        raise DataError(f"The fit has no term {lacking[0]!r}. {suggestion(lacking[0], owners)}")
    return np.asarray(np.any([owners.get(x.strip(), alike[folded(x)]) for x in parts], axis=0))


def wald_tests(
    inference: Inference,
    labels: Sequence[Label],
    formulas: Sequence[Terms],
    terms: str | Sequence[str] | None,
) -> pd.DataFrame:
    """Test each of the terms in each part of the model that has it, and in all together."""
    owners, variables = _owners(labels, formulas)
    owners.pop("", None)
    if terms is None and not variables:
        raise ValueError("The model has no variables to test.")
    names = variables if terms is None else [terms] if isinstance(terms, str) else terms
    parts = np.array([label.part for label in labels])
    rows = {}
    blank = []
    for name in names:
        chosen = _chosen(name, owners)
        by_part = {str(part): chosen & (parts == part) for part in dict.fromkeys(parts[chosen])}
        for part, flags in (by_part | {"all": chosen}).items():
            estimate = inference.estimate[flags]
            covariance = inference.covariance[flags][:, flags]
            scale = np.sqrt(covariance.diagonal())
            statistic = np.nan
            if np.isfinite(covariance).all() and scale.all():
                correlation = covariance / np.outer(scale, scale)
                chi_squared, rank = quadratic_form(estimate / scale, correlation, 1e-10)
                statistic = chi_squared if rank == len(estimate) else np.nan
            p = inference.reference.joint_p(statistic, len(estimate))
            blank += [repr(name)] * bool(np.isnan(p))
            rows[name, part] = statistic, len(estimate), p
    if blank:
        warn(
            f"There is no Wald test of {listing(dict.fromkeys(blank))}: a coefficient has no "
            "finite estimate, or there are more of them than clusters or replicates. Merge "
            "categories, fit with prior='log-f', or use compare_curves.",
            DataWarning,
        )
    index = pd.MultiIndex.from_tuples(list(rows), names=["term", "part"])
    return pd.DataFrame(list(rows.values()), index, ["statistic", "df", "p"])
