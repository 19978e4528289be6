"""Runs a command as a user would, and measures it with the servers and workers that it starts."""

import io
import os
import resource
import subprocess
import sys
import tarfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

IMPUTEFLOW = [sys.executable, "-m", "imputeflow"]


@dataclass(frozen=True)
class Measured:
    seconds: float
    cpu_seconds: float
    peak_gb: float
    # Seconds from each line on standard error to the next.
    steps: dict[str, float]


def without_settings() -> dict[str, str]:
    ours = ("PREFECT_", "MLFLOW_", "IMPUTEFLOW_")
    return {name: value for name, value in os.environ.items() if not name.startswith(ours)}


def unpack_release(commit: str, folder: Path) -> list[str]:
    """Returns its command. It runs on this environment's libraries."""
    archive = subprocess.run(["git", "archive", commit], capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder)
    return ["env", f"PYTHONPATH={folder}", *IMPUTEFLOW]


def measure(command: list[str], folder: Path) -> Measured:
    """Peak memory is the largest sum of resident sizes over the process and its children, sampled every 50 ms."""
    before, marks, peak = resource.getrusage(resource.RUSAGE_CHILDREN), [("Start", time.perf_counter())], 0
    process = psutil.Popen(
        command, cwd=folder, env=without_settings(), stdout=subprocess.DEVNULL, stderr=-1, text=True
    )
    reader = threading.Thread(
        target=lambda: marks.extend((x.strip(), time.perf_counter()) for x in process.stderr)
    )
    reader.start()
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(
                peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True)))
            )
        time.sleep(0.05)
    ended, after = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    reader.join()
    if process.returncode:
        raise SystemExit("\n".join(line for line, _ in marks))
    steps: dict[str, float] = {}
    for (name, start), (_, end) in zip(marks, [*marks[1:], ("", ended)], strict=True):
        steps[name] = steps.get(name, 0) + end - start
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return Measured(ended - marks[0][1], cpu, peak / 1e9, steps)


def describe(label: str, measured: Measured) -> str:
    steps = "; ".join(f"{name} {seconds:.1f}" for name, seconds in measured.steps.items() if seconds >= 0.05)
    totals = f"{measured.seconds:.1f} s, {measured.cpu_seconds:.1f} s of CPU, {measured.peak_gb:.2f} GB"
    return f"{label}: {totals}\n    {steps}"
