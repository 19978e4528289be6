"""100,000 and 1,000,000 rows by 20 through the whole flow, in turns: python -m benchmarks.tracked_million"""

import argparse
import json
import tempfile
from pathlib import Path

import imputeflow as imf
from benchmarks.measure import IMPUTEFLOW, Measured, describe, measure
from benchmarks.workloads import CORRELATION, SWEEPS, Workload

FORMULA = "x2 ~ x3 + x4 + x5"


def tracked(rows: int, m: int, folder: Path) -> Measured:
    Workload(rows, 20).tables()[1].to_parquet(folder / "table.parquet")
    plan = {
        "data": {"path": "table.parquet"},
        "imputation": {"m": m, "seed": 1, "iterations": SWEEPS},
        "analyses": {"primary": {"formula": FORMULA}},
    }
    (folder / "plan.yaml").write_text(json.dumps(plan))
    return measure([*IMPUTEFLOW, "run", "plan.yaml"], folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-m", type=int, default=5)
    m, runs = parser.parse_args().m, []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tracked(1000, m, folder)  # Builds the workspace's stores.
        for rows in (100_000, 1_000_000):
            runs.append(tracked(rows, m, folder))
            print(describe(f"{rows:,} rows, m = {m}", runs[-1]))
            slope = imf.load_run(home=folder / ".imputeflow").results["analyses"]["primary"]["terms"]["x3"]
            truth = CORRELATION / (1 + 2 * CORRELATION)
            print(
                f"    x3: {slope['estimate']:.4f} (SE {slope['std_error']:.4f}); truth {truth:.4f}",
                flush=True,
            )
    small, large = runs
    ratios = f"{large.seconds / small.seconds:.1f} times as long, {large.cpu_seconds / small.cpu_seconds:.1f} in CPU"
    print(f"Ten times the rows: {ratios} (target: 13). Peak memory: {large.peak_gb:.2f} GB (target: 3)")


if __name__ == "__main__":
    main()
