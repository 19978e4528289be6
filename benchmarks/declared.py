"""Imputation for a declared analysis, beside mice and smcfcs, on one core. Run: python -m benchmarks.declared

All get m = 20 and 10 iterations. The time is CPU time for the imputation alone, and ours is the mean of its medians
just before and just after the peer's run. Debian's r-cran-mice and r-cran-smcfcs give the peers.
"""

import subprocess
import tempfile
import time
from pathlib import Path
from statistics import mean, median

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import imputeflow as imf
from benchmarks.contenders import run_mice
from benchmarks.workloads import SWEEPS, WORKLOADS

SETS = 20
TERMS = "age + edema + log(bili) + log(copper) + platelet + ascites"
ON_PBC = {
    "nothing declared": {},
    "linear": {"analyses": {"main": {"formula": f"albumin ~ {TERMS}"}}},
    "logistic": {"analyses": {"main": {"model": "logistic", "formula": f"sex ~ {TERMS}"}}},
    "Cox": {"analyses": {"main": {"model": "cox", "formula": f"Surv(time, status == '2') ~ {TERMS}"}}},
    "bounds": {"columns": {"chol": {"min": 150, "max": 1000}, "copper": {"min": 10}, "trig": {"max": 300}}},
}
COX = "Surv(t, d) ~ x1 + x2 + x3 + z"
SMCFCS = f"""
suppressMessages({{library(smcfcs); library(survival)}})
table <- read.csv(commandArgs(TRUE)[1])
run <- function(m, sweeps) capture.output(smcfcs(table, "coxph", "{COX}", c("norm", "norm", "logreg", "", "", ""),
                                                  m = m, numit = sweeps))
invisible(run(1, 1))
spent <- system.time(run({SETS}, {SWEEPS}))
cat(spent[["user.self"]] + spent[["sys.self"]], as.character(packageVersion("smcfcs")))
"""


def survival_table(rows: int = 1000) -> pd.DataFrame:
    """Two normal covariates and a binary one each lose 30% of their values."""
    rng = np.random.default_rng(1)
    z, *others = 0.6 * rng.normal(size=rows) + 0.8 * rng.normal(size=(4, rows))
    x = pd.DataFrame({"x1": others[0], "x2": others[1], "x3": 1.0 * (others[2] > 0)})
    event, end = rng.exponential(np.exp(-x @ [0.5, -0.5, 0.5] - 0.3 * z)), rng.exponential(2, rows)
    return x.mask(rng.random(x.shape) < 0.3).assign(z=z, t=np.minimum(event, end), d=1 * (event < end))


def ours(table: pd.DataFrame, keys: dict) -> float:
    times = []
    for _ in range(5):
        started = time.process_time()
        imf.impute(table, m=SETS, iterations=SWEEPS, seed=1, workers=1, **keys)
        times.append(time.process_time() - started)
    return median(times)


def smcfcs(table: pd.DataFrame) -> tuple[float, str]:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "table.csv"), index=False)
        (script := Path(folder, "run.R")).write_text(SMCFCS)
        seconds, version = subprocess.run(
            ["Rscript", script, path], check=True, capture_output=True
        ).stdout.split()
    return float(seconds), version.decode()


def report(label: str, times: list[float], peer: str, seconds: float) -> None:
    print(
        f"| {label} | {mean(times):.2f} s | {peer}: {seconds:.0f} s | {seconds / mean(times):.0f} |",
        flush=True,
    )


def main() -> None:
    pbc = WORKLOADS["pbc"].tables()[1]
    before = {label: ours(pbc, keys) for label, keys in ON_PBC.items()}
    mice = run_mice(pbc, SETS, WORKLOADS["pbc"].call)[1]
    for label, keys in ON_PBC.items():
        report(f"pbc, {label}", [before[label], ours(pbc, keys)], f"mice {mice['version']}", mice["seconds"])
    table, keys = survival_table(), {"analyses": {"main": {"model": "cox", "formula": COX}}}
    first, (seconds, version) = ours(table, keys), smcfcs(table)
    report("Cox, three incomplete covariates", [first, ours(table, keys)], f"smcfcs {version}", seconds)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
