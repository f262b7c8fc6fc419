"""What the user asked for, checked once for every function that fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

from pimix._errors import suggestion
from pimix._types import Progress
from pimix.data.outcomes import RightCensored
from pimix.data.screens import Screens
from pimix.data.selection import Outcome, Variables
from pimix.models.mixture.families import FAMILIES
from pimix.models.mixture.parametric import Parametric
from pimix.models.mixture.spline import Knots, Spline, is_default
from pimix.models.piecewise.likelihood import Piecewise, Rate
from pimix.models.prior import PRIORS
from pimix.models.screens.accuracy import Test
from pimix.models.screens.npmle import ScreenedNpmle
from pimix.models.screens.regression import ScreenedRegression
from pimix.models.step.npmle import Npmle
from pimix.models.step.semiparametric import TIES, Semiparametric
from pimix.sampling.bootstrap import Effort, Seed
from pimix.sampling.partition import Columns, as_list
from pimix.sampling.recipe import Design, Recipe

REGRESSIONS = (*FAMILIES, "spline", "semiparametric")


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
        _ = self.effort, self.recipe

    @cached_property
    def effort(self) -> Effort:
        """The options that change no estimate."""
        return Effort(self.bootstrap, self.seed, self.n_jobs, self.progress)

    @cached_property
    def recipe(self) -> Recipe:
        """Everything that defines the fit but the rows."""
        require_model(self.model, (*REGRESSIONS, "npmle", "piecewise"))
        for option, owner, is_given in [
            ("knots", "spline", not is_default(self.knots)),
            ("baseline_strata", "semiparametric", bool(as_list(self.baseline_strata))),
            ("ties", "semiparametric", self.ties != "breslow" and self.ties in TIES),
        ]:
            if is_given and self.model != owner:
                raise ValueError(
                    f"{option} applies to the {owner} model only, not to {self.model!r}."
                )
        if (self.breaks is None) == (self.model == "piecewise"):
            raise ValueError("breaks goes with model='piecewise', which needs it.")
        if self.ties not in TIES:
            raise ValueError(f"There are no ties {self.ties!r}. {suggestion(self.ties, TIES)}")
        if self.prior not in PRIORS:
            raise ValueError(f"prior must be None or 'log-f', not {self.prior!r}.")
        if self.prior is not None and self.bootstrap:
            raise ValueError(
                "prior does not go with bootstrap: a category with no events has none in any "
                "replicate, so its limits would be far too narrow."
            )
        names = tuple(dict.fromkeys(as_list(self.baseline_strata)))
        strata = names if len(names) > 1 else next(iter(names), None)
        has_baseline = self.model not in (*FAMILIES, "npmle")
        variables = Variables(
            self.outcome, self.formula, self.prevalence, strata, self.domain, has_baseline, self.id
        )
        return Recipe(self._screened(self._unscreened()), variables, self.design, self.prior)

    def _unscreened(self) -> Any:
        if self.breaks is not None:
            if not isinstance(self.outcome, RightCensored):
                raise ValueError("The piecewise model needs a RightCensored outcome.")
            checked = Piecewise.checked(self.breaks, self.rate or "loglinear")
            return replace(checked, lenient=self.rate is None)
        if self.model == "spline":
            return Spline.checked(self.knots)
        if self.model == "semiparametric":
            return Semiparametric(self.ties)
        return Npmle() if self.model == "npmle" else Parametric(self.model)

    def _screened(self, model: Any) -> Any:
        test = Test(self.sensitivity, self.specificity)
        if not isinstance(self.outcome, Screens):
            if not test.free.all():
                raise ValueError("sensitivity and specificity apply to a Screens outcome only.")
            return model
        if isinstance(model, Semiparametric):
            raise ValueError(
                "With Screens, use model='spline' in place of the semiparametric model."
            )
        return ScreenedNpmle(test) if isinstance(model, Npmle) else ScreenedRegression(model, test)


def require_model(name: str, known: Sequence[str]) -> None:
    """Refuse a model that is not among those known."""
    if name not in known:
        raise ValueError(f"There is no model {name!r}. {suggestion(name, known)}")
