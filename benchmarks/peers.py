"""imputeflow beside its peers, on one core. Run: python -m benchmarks.peers [WORKLOAD ...] [--only NAME ...]

All get the same table, m and sweeps. The time is CPU time for the imputation alone. A shared machine's speed
drifts, so ours is timed before, during and after each peer's run, and the peer is set against the mean.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from statistics import mean

import imputeflow as imf
from benchmarks.contenders import IN_PYTHON
from benchmarks.workloads import SWEEPS, WORKLOADS, is_accurate

ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
PEERS = ["mice", *list(IN_PYTHON)[1:]]
# A peer is paused for a run of ours each time that it has had this many times our time.
PEERS_TURN = 20
SHORTEST_TURN = 10
HEADER = "                seconds   ours  ratio  peak MB    bias  SD ratio  r error  accurate"


def start(contender: str, workload: str, limit: float = 0) -> subprocess.Popen:
    arguments = [contender, workload, str(WORKLOADS[workload].m), str(limit)]
    return subprocess.Popen(
        [sys.executable, "-m", "benchmarks.contenders", *arguments],
        env=os.environ | ONE_THREAD,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
    )


def figures(process: subprocess.Popen, timeout: float | None = None) -> dict | str:
    """The figures, or the last line of the error."""
    output, error = process.communicate(timeout=timeout)
    if process.returncode:
        return (error.strip() or f"status {process.returncode}").splitlines()[-1]
    return json.loads(output.splitlines()[-1])


def ours(workload: str, cells: int) -> dict:
    found = figures(start("imputeflow", workload))
    if isinstance(found, str) or not is_accurate(found, cells):
        raise SystemExit(f"imputeflow failed: {found}")
    return found


def in_turns(
    peer: str, workload: str, cells: int, before: float, limit: float
) -> tuple[dict | str, list[float]]:
    """The peer's figures, and our times from before its start to after its end."""
    process, found, times = start(peer, workload, limit * before * (peer != "our-pmm")), None, [before]
    try:
        while found is None:
            try:
                found = figures(process, max(PEERS_TURN * before, SHORTEST_TURN))
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGSTOP)
            times.append(ours(workload, cells)["seconds"])
            if found is None:
                os.killpg(process.pid, signal.SIGCONT)
    finally:
        if found is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    return found, times


def line(name: str, found: dict | str, base: float, cells: int) -> str:
    if isinstance(found, str):
        return f"{name:14}failed: {found}"
    text = f"{name:14}{found['seconds']:9.3f}{base:7.3f}{found['seconds'] / base:7.2f}{found['peak_mb']:9.0f}"
    if "bias" not in found:
        return f"{text}{'' if found['finished'] else 'stopped unfinished':^38}{found['version']}"
    text += f"{found['bias']:8.3f}{found['sd_ratio']:10.3f}{found['correlation_error']:9.3f}"
    return f"{text}  {'yes' if is_accurate(found, cells) else 'no':9}{found['version']}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}; all by default")
    parser.add_argument("--only", nargs="+", choices=PEERS, default=PEERS)
    parser.add_argument(
        "--limit",
        type=float,
        default=12,
        help="stop a Python peer at about this many times our time; 0 never",
    )
    arguments = parser.parse_args()
    # The first table on a machine compiles the kernels, which later processes load from disk.
    imf.impute(WORKLOADS["small"].tables()[1], m=1)
    for name in arguments.workloads or WORKLOADS:
        workload = WORKLOADS[name]
        cells = int(workload.tables()[1].isna().sum().sum())
        first = ours(name, cells)
        times = [first["seconds"]]
        print(f"\n{workload.label}; m = {workload.m}, {SWEEPS} sweeps\n{HEADER}")
        print(line("imputeflow", first, times[0], cells), flush=True)
        for peer in arguments.only:
            found, times = in_turns(peer, name, cells, times[-1], arguments.limit)
            print(line(peer, found, mean(times), cells), flush=True)


if __name__ == "__main__":
    main()
