"""The tracked demo against the bare floor, in a new workspace and in a used one: python -m benchmarks.tracked_demo"""

import argparse
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.measure import IMPUTEFLOW, Measured, describe, measure

SETS_IN_THE_DEMO = 40
COMMANDS = {
    "floor": [sys.executable, str(Path(__file__).with_name("bare_flow.py")), str(SETS_IN_THE_DEMO)],
    "demo": [*IMPUTEFLOW, "demo", "--force"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    found: dict[tuple[str, str], list[Measured]] = {}
    for _ in range(parser.parse_args().repeats):
        with tempfile.TemporaryDirectory() as folder:
            for state in ("new", "used"):
                for name, command in COMMANDS.items():
                    found.setdefault((state, name), []).append(measure(command, Path(folder)))
            skipped = measure([*IMPUTEFLOW, "demo"], Path(folder))
            helped = measure([*IMPUTEFLOW, "--help"], Path(folder))
    for state in ("new", "used"):
        for name in COMMANDS:
            runs = sorted(found[state, name], key=lambda each: each.seconds)
            print(describe(f"{name}, {state} workspace", runs[len(runs) // 2]))
        wall, cpu = (
            median(getattr(each, key) for each in found[state, "demo"])
            / median(getattr(each, key) for each in found[state, "floor"])
            for key in ("seconds", "cpu_seconds")
        )
        print(
            f"demo / floor, {state} workspace: {wall:.2f} in time, {cpu:.2f} in CPU (target: at most 1.3)\n"
        )
    print(
        f"An unchanged run: {skipped.seconds:.1f} s (target: 5). --help: {helped.seconds:.2f} s (target: 0.5)."
    )


if __name__ == "__main__":
    main()
