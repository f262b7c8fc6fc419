"""Pages from the templates, each one file that needs nothing else."""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pimix.report.axes import Axis, points

if TYPE_CHECKING:
    from jinja2 import Environment


@cache
def _environment() -> "Environment":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(Axis=Axis, points=points, version=version(), zip=zip)
    return environment


def version() -> str:
    """Return the version of pimix."""
    from importlib import metadata

    return metadata.version("pimix")


def render(template_name: str, **context: Any) -> str:
    """Fill a template, escaping every value. One that extends base.html needs a `title`."""
    return _environment().get_template(template_name).render(context)
