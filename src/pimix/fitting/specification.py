"""What the user asked for, checked once for every function that fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pimix._errors import DataError, listing, suggestion
from pimix._types import Progress
from pimix.data.outcomes import Intervals, Onsets, RightCensored
from pimix.data.screens import Screens
from pimix.data.selection import Outcome, Variables, subject_of
from pimix.inference.bootstrap import RunOptions, Seed
from pimix.inference.recipe import Recipe
from pimix.models.engine.driver import SmoothModel
from pimix.models.estimate import Model
from pimix.models.hazards.clearance import Clearance
from pimix.models.hazards.families import FAMILIES, SCALE
from pimix.models.hazards.parametric import Parametric
from pimix.models.hazards.spline import Knots, Spline, is_default
from pimix.models.piecewise.likelihood import Piecewise, Rate
from pimix.models.prior import PRIORS
from pimix.models.screens.accuracy import Test
from pimix.models.screens.npmle import ScreenedNpmle
from pimix.models.screens.regression import ScreenedRegression
from pimix.models.step.npmle import Npmle
from pimix.models.step.semiparametric import TIES, Semiparametric
from pimix.sampling.designs import Design
from pimix.sampling.partition import Columns, as_list

WITHOUT_BREAKS = (*FAMILIES, "spline")
"""The smooth models that need nothing from the user but a name."""
SMOOTH = (*WITHOUT_BREAKS, "piecewise")
REGRESSIONS = (*SMOOTH, "semiparametric")
MECHANISMS: dict[str, SmoothModel] = {"clearance": Clearance()}
"""Models of how one disease arises, whose hazard has a second predictor."""
MODELS = (*REGRESSIONS, *MECHANISMS)
LINKS = ("hazards", "odds")
_FREE = ("spline", "piecewise", "semiparametric")
OWNERS = {
    "knots": (("spline",), ""),
    "baseline_strata": (_FREE, " For a parametric one, put the group in formula and scale."),
    "clearance": (("clearance",), ""),
    "ties": (("semiparametric",), ""),
    "link": (("spline", "semiparametric"), " The loglogistic model has proportional odds."),
    "scale": (
        tuple(name for name, family in FAMILIES.items() if SCALE in family.baseline),
        " The others have no scale.",
    ),
    "varying": (
        (*(name for name, family in FAMILIES.items() if family.has_hazard_ratios), *_FREE),
        " The others have no hazard ratio to vary.",
    ),
}
"""The models that take each option, and what to tell those who use another."""


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The keywords of `pimix.fit` and its kin. A result keeps the `recipe` that they make."""

    outcome: Outcome
    model: str
    formula: str = "1"
    prevalence: str | None = None
    design: Design | None = None
    domain: str | None = None
    id: str | None = None
    knots: Knots = "auto"
    breaks: Sequence[float] | None = None
    rate: Rate | None = None  # None is a group's log-linear rate, which may be 0 in an interval
    sensitivity: float | None = None
    specificity: float | None = None
    baseline_strata: Columns | None = None
    ties: str = "breslow"
    link: str = "hazards"
    scale: str | None = None
    clearance: str | None = None
    varying: str | None = None
    has_spells: bool = False  # whether covariates that change come in a second table
    is_regression: bool = False  # whether constant rates are those of `fit`, a stepped spline
    prior: str | None = None
    bootstrap: int = 0
    seed: Seed = None
    n_jobs: int | None = None
    progress: Progress = "auto"

    @classmethod
    def of(cls, arguments: Mapping[str, Any], **changes: Any) -> Self:
        """Pick them from a function's arguments."""
        return cls(
            **{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments} | changes
        )

    def __post_init__(self) -> None:
        _ = self.run_options, self.recipe

    @cached_property
    def run_options(self) -> RunOptions:
        """The options that change no estimate."""
        return RunOptions(self.bootstrap, self.seed, self.n_jobs, self.progress)

    @cached_property
    def recipe(self) -> Recipe:
        """Everything that defines the fit but the rows."""
        require_model(self.model, (*MODELS, "npmle"))
        self._check_options()
        if self.ties not in TIES:
            raise ValueError(f"There are no ties {self.ties!r}. {suggestion(self.ties, TIES)}")
        if self.prior not in PRIORS:
            raise ValueError(f"prior must be None or 'log-f', not {self.prior!r}.")
        if self.prior is not None and self.bootstrap:
            raise ValueError(
                "prior does not go with bootstrap: a category with no events has none in any "
                "replicate, so its confidence limits would be far too narrow."
            )
        names = tuple(dict.fromkeys(as_list(self.baseline_strata)))
        strata = names if len(names) > 1 else next(iter(names), None)
        has_baseline = self.model not in (*FAMILIES, *MECHANISMS, "npmle")
        subject = self.id or subject_of(self.outcome)
        variables = Variables(
            self.outcome,
            self.formula if self.varying is None else f"{self.formula} + ({self.varying})",
            self.prevalence,
            strata,
            self.domain,
            has_baseline or self._is_general_npmle(),
            self.id if isinstance(self.outcome, RightCensored) and not self.has_spells else None,
            self.clearance or "1" if self.model in MECHANISMS else self.scale,
            self.varying,
            None if self.varying is None or self.breaks is None else _periods(self.breaks),
            subject if self.has_spells else None,
            self.varying is not None and self.model not in ("piecewise", "semiparametric"),
        )
        return Recipe(self._screened(self._unscreened()), variables, self.design, self.prior)

    def _check_options(self) -> None:
        """Refuse an option that the model, or another option, has no place for."""
        if self.link not in LINKS:
            raise ValueError(f"link must be 'hazards' or 'odds', not {self.link!r}.")
        given = {
            "knots": not is_default(self.knots),
            "baseline_strata": bool(as_list(self.baseline_strata)),
            "ties": self.ties != "breslow" and self.ties in TIES,
            "link": self.link == "odds",
            "scale": self.scale is not None,
            "varying": self.varying is not None,
            "clearance": self.clearance is not None,
        }
        for option, (owners, reason) in OWNERS.items():
            if given[option] and self.model not in owners:
                raise ValueError(
                    f"{option} applies to the {listing(owners, 9)} model{'s' * (len(owners) > 1)} "
                    f"only, not to {self.model!r}.{reason}"
                )
        for option in ("link", "scale"):
            if given[option] and given["varying"]:
                raise ValueError(
                    f"varying does not go with {option}: there is then no hazard ratio to vary."
                )
        if self.ties == "efron" and given["link"]:
            raise ValueError(
                "Efron's ties are Cox's. Proportional odds takes tied times as grouped."
            )
        if self.breaks is None and self.model == "piecewise":
            raise ValueError("breaks goes with model='piecewise', which needs it.")
        if self.breaks is not None and self.model != "piecewise" and not given["varying"]:
            raise ValueError("breaks goes with model='piecewise', or with varying.")
        screened = subject_of(self.outcome)
        if self.model == "clearance" and (self.has_spells or self.id not in (None, screened)):
            raise ValueError(
                "The clearance model takes no covariates that change. Whether an infection has "
                "cleared depends on all earlier rates, so a spell has no hazard of its own."
            )
        if self.has_spells and (self.id or screened) is None:
            raise ValueError("covariates needs id=, the column that names the subject.")
        if screened is not None and self.id not in (None, screened):
            raise ValueError(f"id must be the subject of the screens, {screened!r}.")
        if self.id is not None and not self.has_spells and isinstance(self.outcome, Intervals):
            raise ValueError("id goes with covariates, the table of values that change over time.")

    def settled(self, recipe: Recipe, onsets: Onsets) -> Recipe:
        """Return the recipe for some rows, whose screens and entries say which NPMLE serves."""
        if self.model != "npmle" or not isinstance(recipe.model, ScreenedNpmle | Semiparametric):
            return recipe
        model = npmle_for(onsets, self._test())
        variables = replace(recipe.variables, has_baseline=isinstance(model, Semiparametric))
        return replace(recipe, model=model, variables=variables)

    def _test(self) -> Test | None:
        test = Test(self.sensitivity, self.specificity)
        if isinstance(self.outcome, Screens):
            return test
        if not test.free.all():
            raise ValueError("sensitivity and specificity apply to a Screens outcome only.")
        return None

    def _is_general_npmle(self) -> bool:
        """Say whether the NPMLE is that of the semiparametric model with no terms."""
        return self.model == "npmle" and not _is_classical(self.outcome)

    def _unscreened(self) -> Any:
        if self.model == "piecewise" and self.breaks is not None:
            checked = Piecewise.checked(self.breaks, self.rate or "loglinear")
            if isinstance(self.outcome, RightCensored) and not self.is_regression:
                return replace(checked, lenient=self.rate is None)
            if self.rate is not None:
                raise ValueError(
                    "fit_piecewise needs a RightCensored outcome. Use fit(model='piecewise')."
                )
            return Spline(checked.breaks, stepped=True)
        if self.model == "spline":
            return replace(Spline.checked(self.knots), link=self.link)
        if self.model in MECHANISMS:
            return MECHANISMS[self.model]
        if self.model == "semiparametric":
            return Semiparametric(self.ties, self.link)
        if self._is_general_npmle():
            return Semiparametric("grouped")
        return Npmle() if self.model == "npmle" else Parametric(self.model)

    def _screened(self, model: Any) -> Any:
        test = self._test()
        if test is None:
            return model
        if isinstance(model, Semiparametric):
            return replace(model, test=test)
        return ScreenedNpmle(test) if isinstance(model, Npmle) else ScreenedRegression(model, test)


def _is_classical(outcome: Outcome) -> bool:
    """Say whether any prevalence is at time 0, and positive screens can have been confirmed."""
    if isinstance(outcome, Screens) and outcome.confirmed is None:
        return False
    return isinstance(outcome, RightCensored) or outcome.entry is None


def npmle_for(onsets: Onsets, test: Test | None) -> Model:
    """Return the nonparametric estimate of some outcomes.

    Late entry between visits, and positive screens that stay in doubt, need the general likelihood.
    That is the semiparametric model's, with no terms.
    """
    is_late = onsets.entry is not None and (test is not None or not onsets.are_exact())
    if is_late or onsets.has_doubtful_positives:
        return Semiparametric("grouped", test=test)
    return Npmle() if test is None else ScreenedNpmle(test)


def _periods(breaks: Sequence[float]) -> tuple[float, ...]:
    cuts = np.array(breaks, dtype=float, ndmin=1)
    if cuts.ndim != 1 or not (cuts[1:] > cuts[:-1]).all():
        raise DataError(f"breaks must increase, unlike {listing(cuts.ravel(), 12)}.")
    return tuple(cuts.tolist())


def require_model(name: str, known: Sequence[str]) -> None:
    """Refuse a model that is not among those known."""
    if name not in known:
        raise ValueError(f"There is no model {name!r}. {suggestion(name, known)}")
