"""Pages from templates. Everything is escaped unless it is Markup that we made."""

from functools import cache
from itertools import groupby
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from imputeflow import __version__
from imputeflow.number_formats import FORMATS, minute
from imputeflow.wording import counted, listed


def render_page(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(version=__version__, **values)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("imputeflow.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= FORMATS | {"minute": minute}
    environment.globals |= {
        "formats": FORMATS,
        "zip": zip,
        "runs_of": groupby,
        "counted": counted,
        "listed": listed,
    }
    return environment
