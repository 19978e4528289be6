"""The `data` part of results.json."""

from typing import Any

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Dataset
from imputeflow.data.hashing import table_sha256


def summarise(dataset: Dataset) -> dict[str, Any]:
    """Hashes, size and column types. It holds no cell value, not even a level."""
    columns = {}
    for name, column in dataset.columns.items():
        entry: dict[str, Any] = {
            "type": column.type,
            "missing": int(np.count_nonzero(pd.isna(dataset.frame[name].array))),
        }
        if column.is_categorical:
            entry["level_count"] = len(column.levels)
        if column.label:
            entry["label"] = column.label
        columns[str(name)] = entry
    return {
        "file_sha256": dataset.file_sha256,
        "table_sha256": table_sha256(dataset.frame),
        "rows": len(dataset.frame),
        "columns": columns,
    }
