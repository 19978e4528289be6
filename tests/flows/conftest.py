from tests.flows.fixtures import mlflow, notifications, study  # noqa: F401
