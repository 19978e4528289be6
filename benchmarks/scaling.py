"""How imputation scales with rows and workers, and the skew-t's time. Run: python -m benchmarks.scaling"""

import statistics
import time
from collections.abc import Callable

import numpy as np
import pandas as pd

import imputeflow as imf
from benchmarks.workloads import SWEEPS, Workload


def timed(table: pd.DataFrame, clock: Callable[[], float] = time.perf_counter, **keys: object) -> float:
    start = clock()
    imf.impute(table, seed=1, **{"iterations": SWEEPS, "workers": 1} | keys)
    return clock() - start


def rows() -> None:
    previous = None
    for count in (10_000, 100_000, 1_000_000):
        table = Workload(count, 20).tables()[1]
        seconds = statistics.median(timed(table, time.process_time, m=2) for _ in range(3))
        growth = f", {seconds / previous:.1f} times the last" if previous else ""
        print(f"{count:>9,} x 20, m = 2: {seconds:.2f} s{growth}", flush=True)
        previous = seconds


def columns() -> None:
    rng, times = np.random.default_rng(0), []
    for count in (100, 1000):
        table = pd.DataFrame(rng.normal(size=(2000, count)) + 0.7 * rng.normal(size=(2000, 1))).add_prefix(
            "c"
        )
        times.append(timed(table.mask(rng.random(table.shape) < 0.05), time.process_time, m=2, iterations=1))
    print(
        f"100 and 1,000 columns of 2,000 rows, m = 2, one iteration: {times[0]:.2f} and {times[1]:.1f} s",
        flush=True,
    )


def levels() -> None:
    rng, times = np.random.default_rng(0), []
    for count in (10, 100):
        table = pd.DataFrame(rng.normal(size=(2000, 6)) + rng.normal(size=(2000, 1))).add_prefix("c")
        codes = pd.qcut(table["c0"] + rng.normal(size=2000), count, labels=False)
        table["level"] = pd.Categorical.from_codes(codes, [f"l{code}" for code in range(count)])
        times.append(timed(table.mask(rng.random(table.shape) < 0.1), time.process_time, m=5))
    print(f"A column of 10 and of 100 levels, m = 5: {times[0]:.2f} and {times[1]:.2f} s", flush=True)


def very_many_levels() -> None:
    rng, times = np.random.default_rng(0), []
    for count in (80, 800):
        table = pd.DataFrame(rng.normal(size=(8000, 6)) + rng.normal(size=(8000, 1))).add_prefix("c")
        table["level"] = pd.qcut(table["c0"] + rng.normal(size=8000), count, labels=False)
        keys = {"columns": {"level": {"type": "nominal"}}, "iterations": 5}
        times.append(timed(table.mask(rng.random(table.shape) < 0.1), time.process_time, m=1, **keys))
    print(
        f"A column of 80 and of 800 levels, 8,000 rows, five iterations: {times[0]:.2f} and {times[1]:.1f} s",
        flush=True,
    )


def workers() -> None:
    table = Workload(400_000, 20).tables()[1]
    compare_workers("pmm on 400,000 x 20", table, defaults={"continuous": "pmm"})


def compare_workers(label: str, table: pd.DataFrame, **keys: object) -> None:
    # In this order, a steady drift in the machine's speed cancels.
    times = [timed(table, m=20, workers=count, **keys) for count in (1, 2, 2, 1)]
    one, two = statistics.mean(times[::3]), statistics.mean(times[1:3])
    print(f"{label}, m = 20: one worker {one:.1f} s, two {two:.1f} s: {one / two:.2f} times", flush=True)


def skew_t() -> None:
    full, gapped = Workload(1000, 10).tables()
    rng = np.random.default_rng(2)
    skewed = gapped + 2 * np.abs(rng.standard_normal(full.shape)) + 0.5 * rng.standard_t(5, full.shape)
    compare_workers("skew_t on 1,000 x 10", skewed, defaults={"continuous": "skew_t"})


if __name__ == "__main__":
    timed(Workload(20_000, 20).tables()[1], m=1)  # Loads the compiled kernels.
    skew_t()
    columns()
    levels()
    very_many_levels()
    workers()
    rows()
