"""From a plan's `data` section to a typed table."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from imputeflow.data.dataset import Dataset
from imputeflow.data.hashing import file_sha256
from imputeflow.data.infer import describe_frame
from imputeflow.errors import PlanError
from imputeflow.plan.data import DataPlan
from imputeflow.plan.expression import parse_expression
from imputeflow.plan.section import parse_section


def read_table(path: str | os.PathLike[str], **keys: Any) -> pd.DataFrame:
    return load_dataset(parse_section(DataPlan, {"path": os.fspath(path), **keys}, ("data",))).frame


def source_files(plan: DataPlan) -> list[Path]:
    return [Path(source.path) for source in (plan, *plan.join) if not source.is_database_address]


def load_dataset(plan: DataPlan) -> Dataset:
    path = Path(plan.path)
    if not path.is_file():
        raise PlanError(f"There is no file {path}. Check the path.", ("data", "path"))
    if path.suffix == ".parquet":
        frame = pd.read_parquet(path)
    else:
        frame = pd.read_csv(path, na_values=list(plan.na_values), float_precision="round_trip")
    if plan.where:
        frame = frame[parse_expression(plan.where, ("data", "where")).holds(frame)].reset_index(drop=True)
    return replace(describe_frame(frame, plan.columns, plan.id), file_sha256=file_sha256(path))
