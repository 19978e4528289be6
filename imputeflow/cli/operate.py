"""Commands for recurring runs and for a team."""

import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from imputeflow.cli.options import Home, Reason, Runner, Workers
from imputeflow.cli.process import own_prefect_settings
from imputeflow.cli.terminal import say
from imputeflow.system import make_output_private

Port = Annotated[int, Parameter(help="0 takes any free port.")]


def _say_who_gets_in(secret_file: Path) -> None:
    say(
        f"Only a request with the secret in {secret_file} gets in. The links hold it, so keep them to yourself."
    )


def up(
    *,
    prefect_port: Port = 4200,
    mlflow_port: Port = 5000,
    dashboard_port: Port = 8050,
    home: Home = None,
) -> None:
    """Serve Prefect, MLflow and the dashboard on loopback."""
    from imputeflow.record.store.workspace import Workspace
    from imputeflow.servers.up import servers_up

    workspace = Workspace.at(home).create()
    say(f"Starting the servers of {workspace.home}", aside=True)
    servers = servers_up(workspace, prefect_port, mlflow_port, dashboard_port)
    with servers as (links, require_alive), suppress(KeyboardInterrupt):
        make_output_private()
        for label in ("Prefect", "MLflow", "Dashboard"):
            say(f"{label + ':':11}{links[label.lower()]}")
        say("Runs in this workspace use them. Ctrl-C stops them.")
        _say_who_gets_in(workspace.secret_file)
        while True:
            require_alive()
            time.sleep(0.5)


def schedule(
    plan: Annotated[Path, Parameter(help="A plan, or a folder of plans.")],
    /,
    *,
    cron: Annotated[str | None, Parameter(help='When to run, such as "0 6 * * 1".')] = None,
    every: Annotated[str | None, Parameter(help="Or how often, such as 30s, 15m, 6h, 1d.")] = None,
    timezone: Annotated[str, Parameter(help="The time zone of --cron.")] = "UTC",
    tracking: Annotated[str | None, Parameter(help="The name of a saved imputeflow-tracking block.")] = None,
    workers: Workers = None,
    runner: Runner = "local",
    reason: Reason = None,
    home: Home = None,
) -> None:
    """Analyse each new data cut, on a schedule."""
    from imputeflow.flows.schedule import find_plans, parse_schedule, serve_plans
    from imputeflow.record.store.credentials import public_address
    from imputeflow.record.store.signing import signing_key
    from imputeflow.record.store.workspace import Workspace
    from imputeflow.servers.access import Door
    from imputeflow.servers.runners import check_runner

    workspace, plans = Workspace.at(home), find_plans(plan)
    check_runner(runner)
    signing_key()
    own_prefect_settings(workspace.home, quiet=False)
    when = parse_schedule(cron, every, timezone)

    def announce(api: str, door: Door | None, deployments: Mapping[str, str]) -> None:
        rhythm = f"at {cron} ({timezone})" if cron else f"every {every}"
        say(f"Serving {', '.join(plans)} {rhythm} on {public_address(api)}. Ctrl-C stops.")
        if door:
            make_output_private()
            say(f"Prefect: {door.link(api)}")
            _say_who_gets_in(workspace.secret_file)
        for name, deployment in deployments.items():
            if deployment != name:
                say(f"The deployment of {name} is imputeflow/{deployment}.")

    parameters = {"workers": workers, "runner": runner, "reason": reason, "tracking": tracking}
    serve_plans(plans, when, workspace.create(), parameters, announce)


def dashboard(
    *,
    out: Annotated[Path, Parameter(help="The folder for index.html and the other pages.")],
    mlflow_url: Annotated[
        str | None, Parameter(help="Where readers reach the workspace's MLflow UI, for links to its runs.")
    ] = None,
    prefect_url: Annotated[str | None, Parameter(help="Where they reach its Prefect UI.")] = None,
    home: Annotated[
        list[Path] | None,
        Parameter(help="A workspace; repeat it for several. Default: IMPUTEFLOW_HOME, or ./.imputeflow."),
    ] = None,
) -> None:
    """Write a static site that shows where every study stands."""
    from imputeflow.record.audit.overview import Site, write_dashboard
    from imputeflow.record.store.workspace import Workspace
    from imputeflow.record.tracking.links import Addresses, web_address

    mlflow, prefect = web_address(mlflow_url, "--mlflow-url"), web_address(prefect_url, "--prefect-url")
    workspaces = [Workspace.at(each) for each in home] if home else [Workspace.at()]
    addresses = {each: Addresses.of(each, mlflow, prefect) for each in workspaces}
    say(write_dashboard(Site(addresses), out))
