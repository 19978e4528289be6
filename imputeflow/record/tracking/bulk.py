"""Many finished runs in one transaction, through a SQL store's own session, validators and mapped classes.

MLflow's client has no call for that, and spends 40 ms and six commits on each run. A test holds these rows equal
to those that the client writes. A store with other columns than we know gets the client's calls.
"""

from collections.abc import Mapping, Sequence
from typing import Any

_COLUMNS = {
    "SqlRun": "run_uuid name source_type source_name entry_point_name user_id status start_time end_time "
    "deleted_time source_version lifecycle_stage artifact_uri experiment_id",
    "SqlMetric": "run_uuid key value timestamp step is_nan",
    "SqlLatestMetric": "run_uuid key value timestamp step is_nan",
    "SqlParam": "run_uuid key value",
    "SqlTag": "run_uuid key value",
}


def takes_bulk(store: Any) -> bool:
    if not hasattr(store, "ManagedSessionMaker") or not hasattr(store, "sanitize_metric_value"):
        return False
    from mlflow.store.tracking.dbmodels import models

    return all(
        set(getattr(models, name).__table__.columns.keys()) == set(columns.split())
        for name, columns in _COLUMNS.items()
    )


def add_finished_runs(
    store: Any, experiment_id: str, runs: Sequence[tuple[str, Mapping[str, Any], Mapping[str, Any]]]
) -> None:
    """Each run is its id, its `info` and what it logged, as a transcript holds them."""
    from mlflow.entities import Metric, Param, RunTag
    from mlflow.store.tracking.dbmodels import models
    from mlflow.utils.validation import _validate_batch_log_data

    rows: dict[str, list[dict[str, object]]] = {name: [] for name in _COLUMNS}
    checked: set[str] = set()
    for run_id, info, logged in runs:
        time = info.get("metrics_time", 0)
        new = [Metric(key, value, time, 0) for key, value in logged["metrics"].items() if key not in checked]
        checked.update(logged["metrics"])
        tags = logged["tags"] | {"mlflow.runName": info["run_name"]}
        _, params, run_tags = _validate_batch_log_data(
            new, [Param(*each) for each in logged["params"].items()], [RunTag(*each) for each in tags.items()]
        )
        rows["SqlRun"].append(
            {key: info[key] for key in ("user_id", "start_time", "end_time", "artifact_uri")}
            | {"run_uuid": run_id, "name": info["run_name"], "experiment_id": int(experiment_id)}
            | {"status": "FINISHED", "lifecycle_stage": "active", "source_type": "UNKNOWN"}
            | dict.fromkeys(("source_name", "entry_point_name", "source_version"), "")
        )
        for key, given in logged["metrics"].items():
            is_nan, value = store.sanitize_metric_value(given)
            rows["SqlMetric"].append(
                {
                    "run_uuid": run_id,
                    "key": key,
                    "value": value,
                    "timestamp": time,
                    "step": 0,
                    "is_nan": is_nan,
                }
            )
        for name, pairs in (("SqlParam", params), ("SqlTag", run_tags)):
            rows[name] += [{"run_uuid": run_id, "key": each.key, "value": each.value} for each in pairs]
    rows["SqlLatestMetric"] = rows["SqlMetric"]
    with store.ManagedSessionMaker(read_only=False) as session:
        # An attempt whose answer was lost may have been committed.
        if session.get(models.SqlRun, runs[0][0]) is None:
            for name, found in rows.items():
                if found:
                    session.execute(getattr(models, name).__table__.insert(), found)
