"""The whole `imputeflow compare` command: 200 repeats of 8 methods, on samples of 400 x 10, with two workers.

python -m benchmarks.compare
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd


def main() -> None:
    rng = np.random.default_rng(1)
    values = 0.4**0.5 * rng.normal(size=(400, 1)) + 0.6**0.5 * rng.normal(size=(400, 10))
    names = [f"x{j}" for j in range(10)]
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(values, columns=names).to_csv(Path(folder, "table.csv"), index=False)
        plan = {"data": {"path": "table.csv"}, "analyses": {"primary": {"formula": "x2 ~ x0 + x3 + x4"}}}
        Path(folder, "plan.yaml").write_text(json.dumps(plan))
        command = [
            Path(sys.executable).with_name("imputeflow"),
            "compare",
            "plan.yaml",
            "--json",
            "--seed",
            "1",
        ]
        command += [
            "--workers",
            "2",
            "--mechanism",
            "mar",
            "--share",
            "0.18",
            "--columns",
            ",".join(names[2:]),
        ]
        started = time.perf_counter()
        results = json.loads(subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(
        f"{results['repeats']} repeats of {len(results['methods'])} methods, servers' start included:",
        end=" ",
    )
    print(
        f"{time.perf_counter() - started:.0f} s wall, {used.ru_utime + used.ru_stime:.0f} s of processor time"
    )
    for name, method in results["methods"].items():
        print(
            f"  {name:16} covers {method['coverage']:.1%} for {results['term']}, {method['time']:.3f} s a repeat"
        )


if __name__ == "__main__":
    main()
