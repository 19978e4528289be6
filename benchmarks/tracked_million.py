"""1,000,000 x 20 through the tracked flow, against the imputation alone: python -m benchmarks.tracked_million"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import imputeflow as imf
from benchmarks.measure import IMPUTEFLOW, describe, measure
from benchmarks.workloads import CORRELATION, SWEEPS, Workload

FORMULA = "x2 ~ x3 + x4 + x5"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument(
        "-m", type=int, nargs="+", default=[20, 100], help="The first is also imputed untracked."
    )
    parser.add_argument("--sweeps", type=int, default=SWEEPS, help="Fewer give the memory figures sooner.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, table = Path(name), Workload(options.rows, 20).tables()[1]
        table.to_parquet(folder / "table.parquet")
        started = time.perf_counter(), time.process_time()
        imf.impute(table, m=options.m[0], seed=1, iterations=options.sweeps)
        wall, cpu = time.perf_counter() - started[0], time.process_time() - started[1]
        print(f"imf.impute alone, m = {options.m[0]}: {wall:.1f} s, {cpu:.1f} s of CPU", flush=True)
        del table
        plan = {"data": {"path": "table.parquet"}, "analyses": {"primary": {"formula": FORMULA}}}
        (folder / "plan.yaml").write_text(
            json.dumps(plan | {"imputation": {"seed": 1, "iterations": options.sweeps}})
        )
        runs = []
        for m in options.m:
            arguments = [
                "plan.yaml",
                "-m",
                str(m),
                "--home",
                f"home-{m}",
            ]
            runs.append(measure([*IMPUTEFLOW, "run", *arguments], folder))
            print(describe(f"Tracked, m = {m}", runs[-1]))
            slope = imf.load_run(home=folder / f"home-{m}").results["analyses"]["primary"]["terms"]["x3"]
            truth = CORRELATION / (1 + 2 * CORRELATION)
            print(
                f"    x3: {slope['estimate']:.4f} (SE {slope['std_error']:.4f}); truth {truth:.4f}",
                flush=True,
            )
    first, last = runs[0], runs[-1]
    print(
        f"Tracked / alone: {first.seconds / wall:.2f} in time, {first.cpu_seconds / cpu:.2f} in CPU (target: 2)"
    )
    print(f"Peak memory: {first.peak_gb:.2f} GB (target: 3)")
    print(f"m = {options.m[-1]} adds {last.peak_gb / first.peak_gb - 1:.0%} to it (target: under 25%)")


if __name__ == "__main__":
    main()
