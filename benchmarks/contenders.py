"""One contender on one workload, in a process of its own: python -m benchmarks.contenders NAME WORKLOAD M LIMIT

Prints JSON: CPU seconds for the imputation alone, peak memory, and the accuracy of the first set.
A Python contender is stopped after LIMIT CPU seconds; 0 is no limit.
"""

import json
import re
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.workloads import SWEEPS, WORKLOADS, accuracy, as_numbers


def ours(table: pd.DataFrame, m: int, sweeps: int, **keys: object) -> pd.DataFrame:
    import imputeflow as imf

    return imf.impute(table, m=m, iterations=sweeps, seed=1, workers=1, **keys)[0]


def statsmodels_mice(table: pd.DataFrame, m: int, sweeps: int) -> pd.DataFrame:
    """Matching with five donors. It has no model for categories, so levels are matched as numbers."""
    from statsmodels.imputation.mice import MICEData

    for _ in range(m):
        chain = MICEData(as_numbers(table), k_pmm=5)
        chain.update_all(sweeps)
    return chain.data


def iterative_imputer(table: pd.DataFrame, m: int, sweeps: int) -> pd.DataFrame:
    """Bayesian ridge with posterior draws. It has no model for categories, so levels are drawn as numbers."""
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    for seed in range(m):
        filled = IterativeImputer(sample_posterior=True, max_iter=sweeps, random_state=seed).fit_transform(
            as_numbers(table)
        )
    return pd.DataFrame(filled, columns=table.columns)


def miceforest(table: pd.DataFrame, m: int, sweeps: int) -> pd.DataFrame:
    """LightGBM with five matched donors."""
    from miceforest import ImputationKernel

    kernel = ImputationKernel(table, num_datasets=m, save_all_iterations_data=False, random_state=1)
    kernel.mice(sweeps, num_threads=1)
    return kernel.complete_data(0)


IN_PYTHON = {
    "imputeflow": ours,
    "our-pmm": partial(ours, defaults={"continuous": "pmm"}),
    "statsmodels": statsmodels_mice,
    "scikit-learn": iterative_imputer,
    "miceforest": miceforest,
}


class OutOfTime(BaseException):
    pass


def _stop(*_: object) -> None:
    raise OutOfTime


def run_in_python(name: str, table: pd.DataFrame, m: int, limit: float) -> tuple[pd.DataFrame | None, dict]:
    # As for mice, a small first call keeps the loading of code out of the time.
    IN_PYTHON[name](table.head(300).iloc[:, np.r_[:4, -2:0]] if table.shape[1] >= 20 else table, 1, 1)
    signal.signal(signal.SIGPROF, _stop)
    signal.setitimer(signal.ITIMER_PROF, limit)
    times: list[float] = []
    completed = None
    # A run of milliseconds is repeated, and its median taken.
    while not times or (completed is not None and sum(times) < 1 and not limit):
        start = time.process_time()
        with suppress(OutOfTime):
            completed = IN_PYTHON[name](table, m, SWEEPS)
        times.append(time.process_time() - start)
    signal.setitimer(signal.ITIMER_PROF, 0)
    seconds = float(np.median(times))
    # getrusage would count the parent's peak too.
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
    return completed, {
        "seconds": seconds,
        "peak_mb": peak,
        "version": version("imputeflow" if name == "our-pmm" else name),
    }


def run_mice(table: pd.DataFrame, m: int, call: str) -> tuple[pd.DataFrame, dict]:
    """Its defaults: matching with five donors, logistic, multinomial and ordinal regression."""
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "table.csv"), Path(folder, "set.csv")
        table.to_csv(source, index=False)
        command = ["Rscript", Path(__file__).with_name("mice.R"), source, str(m), str(SWEEPS), result, call]
        seconds, peak, release, blas = subprocess.run(
            command, check=True, capture_output=True, text=True
        ).stdout.split()
        completed = table if call else pd.read_csv(result).astype(table.dtypes)
    return completed, {"seconds": float(seconds), "peak_mb": float(peak), "version": f"{release}, {blas}"}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    contender, workload, sets, limit = sys.argv[1:]
    full, gapped = WORKLOADS[workload].tables()
    first, measured = (
        run_mice(gapped, int(sets), getattr(WORKLOADS[workload], "call", ""))
        if contender == "mice"
        else run_in_python(contender, gapped, int(sets), float(limit))
    )
    scores = {} if first is None or full is None else accuracy(full, gapped, first)
    print(json.dumps(measured | scores | {"finished": first is not None}))
