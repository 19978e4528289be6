"""Tracked runs, in turns with those of the first release: python -m benchmarks.tracked_demo

Both run that release's plans with its methods, on this environment's libraries. It needs this repository's history.
"""

import argparse
import signal
import subprocess
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import median

import yaml

from benchmarks.measure import IMPUTEFLOW, measure, unpack_release, without_settings

RELEASE = "20fce53ea75774844a7a4f3a17e1e0d06399fd3b"
SAME_METHODS = {"defaults": {"continuous": "pmm", "count": "pmm"}, "compatible_with": False}
TARGETS = {"new workspace": 1.6, "used workspace": 1.7, "again under --watch": 4, "trial at m = 1000": 2.5}


def variant(source: Path, label: str, **imputation: object) -> Path:
    plan = yaml.safe_load(source.read_text())
    plan["imputation"] |= imputation
    (target := source.with_stem(f"{source.stem}-{label}")).write_text(yaml.safe_dump(plan, sort_keys=False))
    return target


def again_under_watch(plan: Path, folder: Path) -> float:
    """From saving the plan with another seed, so that every set is drawn anew, to the sealed run's last line."""
    command = [*IMPUTEFLOW, "run", str(variant(plan, "watched", seed=2)), "--watch"]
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
        plans = {"release": pbc, "now": variant(pbc, "now", **SAME_METHODS)}
        trial = variant(pmdd, "large", m=1000)
        for side, command in commands.items():  # Compiles bytecode and kernels.
            measure([*command, "run", str(plans[side]), "--home", f"first-{side}"], root)
        for repeat in range(parser.parse_args().repeats):
            for case in TARGETS:
                for side, command in commands.items():
                    (folder := root / f"{side}-{repeat}").mkdir(exist_ok=True)
                    if "watch" not in case:
                        plan = trial if "trial" in case else plans[side]
                        spent = measure([*command, "run", str(plan), "--force"], folder).seconds
                    elif side == "now":
                        spent = again_under_watch(plans[side], folder)
                    else:
                        spent = seconds["used workspace", side][-1]
                    seconds[case, side].append(spent)
    for case, target in TARGETS.items():
        before, now = seconds[case, "release"], seconds[case, "now"]
        ratios = ", ".join(f"{one / other:.2f}" for one, other in zip(before, now, strict=True))
        times = f"{median(before):.1f} s then, {median(now):.1f} s now"
        print(f"{case}: {times}: {median(before) / median(now):.2f} times ({ratios}; target {target})")


if __name__ == "__main__":
    main()
