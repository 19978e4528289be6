"""The workspace, MLflow and the ledger."""
