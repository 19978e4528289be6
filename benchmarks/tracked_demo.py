"""Tracked runs, in turns with those of 0.1.0: python -m benchmarks.tracked_demo

Both run that release's plans, on this environment's libraries. It needs this repository's history.
"""

import argparse
import signal
import subprocess
import tempfile
import time
from collections import defaultdict
from itertools import product
from pathlib import Path
from statistics import median

import yaml

from benchmarks.measure import IMPUTEFLOW, measure, unpack_release, without_settings

RELEASE = "a914fc4"
CASES = ("new workspace", "used workspace", "again under --watch", "trial at m = 1000")


def variant(source: Path, label: str, **imputation: object) -> Path:
    plan = yaml.safe_load(source.read_text())
    plan["imputation"] |= imputation
    (target := source.with_stem(f"{source.stem}-{label}")).write_text(yaml.safe_dump(plan, sort_keys=False))
    return target


def again_under_watch(program: list[str], plan: Path, folder: Path) -> float:
    """From saving the plan with another seed, so that every set is drawn anew, to the sealed run's last line."""
    command = [*program, "run", str(variant(plan, "watched", seed=2)), "--watch"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=folder, env=without_settings(), **pipes) as process:
        try:
            next(line for line in process.stdout if line.startswith("Watching"))
            started = time.perf_counter()
            variant(plan, "watched", seed=3)
            lines = list(
                iter(lambda: "" if (line := next(process.stdout)).startswith("Watching") else line, "")
            )
            seconds = time.perf_counter() - started
        finally:
            process.send_signal(signal.SIGINT)
    if not any(line.startswith("Verdict") for line in lines):
        raise SystemExit("".join(lines))
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    seconds: dict[tuple[str, str], list[float]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        commands = {"release": unpack_release(RELEASE, root / "release"), "now": IMPUTEFLOW}
        pbc, pmdd = (root / "release" / "configs" / f"{each}.yaml" for each in ("pbc", "pmdd"))
        trial = variant(pmdd, "large", m=1000)
        for side, command in commands.items():  # Compiles bytecode and kernels.
            measure([*command, "run", str(pbc), "--home", f"first-{side}"], root)
        for repeat, case, side in product(range(parser.parse_args().repeats), CASES, commands):
            (folder := root / f"{side}-{repeat}").mkdir(exist_ok=True)
            if "watch" in case:
                seconds[case, side].append(again_under_watch(commands[side], pbc, folder))
                continue
            run = measure([*commands[side], "run", str(trial if "trial" in case else pbc), "--force"], folder)
            seconds[case, side].append(run.seconds)
            seconds[f"{case}, in CPU", side].append(run.cpu_seconds)
            if "trial" in case:
                steps = [spent for step, spent in run.steps.items() if step.startswith("Record the sets")]
                seconds["recording its sets", side].append(sum(steps))
    for case in dict.fromkeys(case for case, _ in seconds):
        before, now = seconds[case, "release"], seconds[case, "now"]
        ratios = ", ".join(f"{one / other:.2f}" for one, other in zip(before, now, strict=True))
        times = f"{median(before):.1f} s then, {median(now):.1f} s now"
        print(f"{case}: {times}: {median(before) / median(now):.2f} times as fast ({ratios})")


if __name__ == "__main__":
    main()
