"""Every public name, signature and flag of a release."""

import inspect

import click

import pimix
import pimix.compat
import pimix.simulate
import pimix_core
from pimix.cli import main

MADE_BY_PIMIX = ("Fit", "RiskTable", "Ranking", "People", "FitCheck", "SensitivityAnalysis")


def _parameters(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        [x.name, x.kind.name, "required" if x.default is x.empty else repr(x.default)]
        for x in parameters
    ]


def interface():
    """Return the parameters of each function, method and command, by name."""
    found = {}
    for module in (pimix, pimix.compat, pimix.simulate, pimix_core):
        for name in module.__all__:
            value, title = getattr(module, name), f"{module.__name__}.{name}"
            found[title] = (
                _parameters(value) if callable(value) and not name.endswith(MADE_BY_PIMIX) else []
            )
            if inspect.isclass(value) and not issubclass(value, Exception):
                own = {
                    k for c in value.__mro__ if c.__module__.startswith("pimix") for k in vars(c)
                }
                own |= set(getattr(value, "__dataclass_fields__", ()))
                for member in sorted(k for k in own if k[0] != "_" and "_request" not in k):
                    method = getattr(value, member, None)
                    found[f"{title}.{member}"] = (
                        _parameters(method) if inspect.isfunction(method) else []
                    )
    for name, command in main.commands.items():
        for option in command.params:
            for flag in option.opts:
                choices = (
                    [f" {x}" for x in option.type.choices]
                    if isinstance(option.type, click.Choice)
                    else []
                )
                found |= {f"pimix {name} {flag}{x}": [] for x in ["", *choices]}
    return found
