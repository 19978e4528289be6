"""The floor: import the three frameworks, start embedded Prefect, and log as many runs as the demo. No statistics."""

import os
import sys
from pathlib import Path


def mark(step: str) -> None:
    print(step, file=sys.stderr, flush=True)


def main(sets: int) -> None:
    os.environ |= {
        "PREFECT_HOME": str(Path("prefect").absolute()),
        "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",
        "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "300",
        "PREFECT_LOGGING_LEVEL": "ERROR",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
        "DO_NOT_TRACK": "true",
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "MLFLOW_LOGGING_LEVEL": "ERROR",
    }
    mark("Import Prefect")
    from prefect import flow

    mark("Import MLflow")
    from mlflow import MlflowClient

    mark("Import Great Expectations")
    import great_expectations  # noqa: F401

    @flow
    def bare() -> None:
        mark("Open MLflow")
        client = MlflowClient("sqlite:///mlflow.db")
        mark("Log the runs")
        Path("set.txt").write_text("a set")
        parent = client.create_run("0").info.run_id
        for _ in range(sets):
            child = client.create_run("0", tags={"mlflow.parentRunId": parent}).info.run_id
            client.log_metric(child, "estimate", 1.0)
            client.log_artifact(child, "set.txt")
            client.set_terminated(child)
        client.set_terminated(parent)
        mark("Exit")

    mark("Start Prefect")
    bare()


if __name__ == "__main__":
    main(int(sys.argv[1]))
