"""The shipped examples."""

from typing import Annotated

from cyclopts import Parameter

from imputeflow.cli.options import Force, Home, Json, Out, Workers
from imputeflow.cli.run import run
from imputeflow.data.shipped import examples_folder
from imputeflow.errors import PlanError, suggest


def demo(
    name: Annotated[
        str, Parameter(help="The example: pbc, pmdd, estimands, adam, survival, survey or cohort.")
    ] = "pbc",
    /,
    *,
    out: Out = None,
    workers: Workers = None,
    force: Force = False,
    home: Home = None,
    json: Json = False,
) -> None:
    """Run a shipped example."""
    plans = {path.stem: path for path in sorted(examples_folder().glob("*.yaml"))}
    if name not in plans:
        raise PlanError(f"There is no example '{name}'. {suggest(name, plans)}")
    run(plans[name].resolve(), out=out, workers=workers, force=force, home=home, json=json)
