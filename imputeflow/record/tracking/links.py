"""The addresses that lead from a run's pages to each other: the dashboard, MLflow and Prefect."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import quote

from imputeflow.errors import UsageError
from imputeflow.record.store.credentials import public_address
from imputeflow.record.store.deviations import deviations_in_words
from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking.tracker import DEFAULT_UI, is_web_address, run_link
from imputeflow.report.dashboard.state import run_page
from imputeflow.report.standing import Lock, Standing

DASHBOARD_VARIABLE = "IMPUTEFLOW_DASHBOARD_URL"
# Where `imputeflow up` serves them, unless it is given other ports.
_DEFAULTS = {"mlflow": DEFAULT_UI, "prefect": "http://127.0.0.1:4200", "dashboard": "http://127.0.0.1:8050"}


def web_address(given: str | None, name: str) -> str | None:
    """Without its credentials. `name` is the option or variable that gave it."""
    if given and not is_web_address(given):
        raise UsageError(f"{name} must begin with http:// or https://.")
    return public_address(given) if given else None


def teams_prefect_ui(workspace: Workspace) -> str | None:
    """That of the server which this process talks to, unless it is the workspace's own, whose port changes."""
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    password = settings.api.auth_string
    if not settings.api.url or (password and password.get_secret_value().endswith(workspace.secret())):
        return None
    return public_address(settings.ui_url or settings.api.url.rstrip("/").removesuffix("/api"))


@dataclass(frozen=True)
class Addresses:
    """Of a workspace's own servers. A run on a team's servers has recorded theirs."""

    mlflow: str | None = None
    prefect: str | None = None
    dashboard: str | None = None

    @classmethod
    def of(cls, workspace: Workspace, mlflow: str | None = None, prefect: str | None = None) -> Self:
        own = _DEFAULTS | workspace.servers()
        published = web_address(os.environ.get(DASHBOARD_VARIABLE), DASHBOARD_VARIABLE)
        return cls(mlflow or own["mlflow"], prefect or own["prefect"], published or own["dashboard"])

    def links(self, run: Mapping[str, Any]) -> dict[str, str]:
        """By label, to MLflow and Prefect. `run` is the ledger's summary, or its first entry."""
        links: dict[str, str | None] = {}
        if "experiment_id" in run:
            place = (self.mlflow, run.get("tracking"), run["experiment_id"])
            links["MLflow"] = run_link(*place, run["run_id"])
            links["Cuts in MLflow"] = run_link(*place, None)
        prefect = run.get("prefect_ui") if is_web_address(run.get("prefect_ui")) else self.prefect
        if prefect and run.get("prefect_run_id"):
            links["Prefect"] = f"{prefect.rstrip('/')}/runs/flow-run/{quote(str(run['prefect_run_id']))}"
        return {label: link for label, link in links.items() if link}

    def links_from_a_run(self, started: Mapping[str, Any]) -> dict[str, str]:
        """Those, and the one to its page on the dashboard."""
        own = (
            {"Dashboard": f"{self.dashboard.rstrip('/')}/{run_page(started['run_id'])}"}
            if self.dashboard
            else {}
        )
        return own | self.links(started)


def lock_of(manifest: Mapping[str, Any]) -> Lock | None:
    if not (lock := manifest["lock"]):
        return None
    return Lock(
        lock["time"], lock["user"], deviations_in_words(lock), lock["runs_before_lock"], lock["earlier_locks"]
    )


def standing_when_sealed(manifest: Mapping[str, Any], links: Mapping[str, str]) -> Standing:
    return Standing(manifest["run_id"], lock_of(manifest), manifest["reason"], links=links)
