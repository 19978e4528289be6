"""Reading a clean CSV, with type inference and both hashes, against pandas.read_csv alone.

python -m benchmarks.reading [ROWS]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from imputeflow.data.read import load_dataset
from imputeflow.data.summary import summarise
from imputeflow.plan.data import DataPlan

ROUNDS = 11


def tables(rows: int) -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(1)
    numbers = rng.normal(size=(rows, 20))
    numbers[:, 2:][rng.random((rows, 18)) < 0.18] = np.nan
    exact = pd.DataFrame(numbers, columns=[f"x{j}" for j in range(20)])
    mixed = (
        (exact * 10 + 50)
        .round(2)
        .assign(
            x0=np.arange(rows),
            x1=rng.choice(["Placebo", "Low dose", "High dose"], rows),
            x2=rng.choice(["F", "M"], rows),
            x3=np.datetime_as_string(np.datetime64("2020-01-01") + rng.integers(1500, size=rows)),
            x4=rng.integers(18, 90, rows),
        )
    )
    return {
        "17 digits": exact,
        "4 digits": (exact * 10 + 50).round(2),
        "mixed types": mixed,
        "mixed, NA": mixed,
    }


def timed(work) -> np.ndarray:
    """Wall and processor seconds."""
    start = np.array([time.perf_counter(), time.process_time()])
    work()
    return [time.perf_counter(), time.process_time()] - start


def in_turns(path: Path) -> np.ndarray:
    """Medians of pandas' time, ours and their ratio. Taking turns cancels the machine's drift."""
    rounds = []
    for _ in range(ROUNDS):
        theirs = timed(lambda: pd.read_csv(path))
        ours = timed(lambda: summarise(load_dataset(DataPlan(path=str(path)))))
        rounds.append([theirs, ours, ours / theirs])
    return np.median(rounds, axis=0)


def main(rows: int = 1_000_000) -> None:
    print(f"{rows:,} x 20; seconds as wall (processor)")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, table in tables(rows).items():
            options = csv.WriteOptions(quoting_style="none", null_string="NA" if "NA" in name else "")
            csv.write_csv(pa.Table.from_pandas(table), path, options)
            cells = [f"{wall:.2f} ({cpu:.2f})" for wall, cpu in in_turns(path)]
            print(f"{name:12} pandas {cells[0]}  imputeflow {cells[1]}  ratio {cells[2]}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
