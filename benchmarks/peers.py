"""imputeflow beside its peers, on one core. Run: python -m benchmarks.peers [WORKLOAD ...] [--only NAME ...]

All get the same table, m and sweeps. The time is CPU time for the imputation alone.
"""

import argparse
import json
import os
import subprocess
import sys

import imputeflow as imf
from benchmarks.contenders import IN_PYTHON
from benchmarks.workloads import SWEEPS, WORKLOADS, is_accurate

ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
PEERS = ["mice", *list(IN_PYTHON)[1:]]


def measure(contender: str, workload: str, limit: float) -> dict | str:
    """The figures, or the last line of the error."""
    command = [
        sys.executable,
        "-m",
        "benchmarks.contenders",
        contender,
        workload,
        str(WORKLOADS[workload].m),
        str(limit),
    ]
    done = subprocess.run(command, env=os.environ | ONE_THREAD, capture_output=True, text=True)
    return (
        done.stderr.strip().splitlines()[-1] if done.returncode else json.loads(done.stdout.splitlines()[-1])
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}; all by default")
    parser.add_argument("--only", nargs="+", choices=PEERS, default=PEERS)
    parser.add_argument(
        "--limit", type=float, default=20, help="stop a Python peer at this many times our time; 0 never"
    )
    arguments = parser.parse_args()
    # The first large table on a machine compiles the kernels, which later processes load from disk.
    imf.impute(WORKLOADS["mixed"].tables()[1], m=1)
    for name in arguments.workloads or WORKLOADS:
        workload = WORKLOADS[name]
        cells = int(workload.tables()[1].isna().sum().sum())
        print(f"\n{workload.label}; m = {workload.m}, {SWEEPS} sweeps")
        print(
            f"{'':14}{'seconds':>9}{'x ours':>8}{'peak MB':>9}{'bias':>8}{'SD ratio':>10}{'r error':>9}  accurate"
        )
        base = 0.0
        for contender in ["imputeflow", *arguments.only]:
            found = measure(contender, name, arguments.limit * base)
            if contender == "imputeflow":
                if isinstance(found, str) or not is_accurate(found, cells):
                    print(f"imputeflow failed: {found}")
                    return 1
                base = found["seconds"]
            if isinstance(found, str):
                print(f"{contender:14}failed: {found}", flush=True)
                continue
            line = (
                f"{contender:14}{found['seconds']:9.2f}{found['seconds'] / base:8.1f}{found['peak_mb']:9.0f}"
            )
            if "bias" in found:
                line += f"{found['bias']:8.3f}{found['sd_ratio']:10.3f}{found['correlation_error']:9.3f}"
                line += "  yes      " if is_accurate(found, cells) else "  no       "
            else:
                line += f"{'stopped unfinished':^38}"
            print(line + found["version"], flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
