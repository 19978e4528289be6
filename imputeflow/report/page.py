"""Pages from templates. Everything is escaped unless it is Markup that we made."""

from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from imputeflow import __version__
from imputeflow.report.numbers import number, p_value, percent, ratio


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
    environment.filters |= {"number": number, "p_value": p_value, "percent": percent, "ratio": ratio}
    return environment
