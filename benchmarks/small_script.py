"""A script that reads, imputes, analyses and pools, as a whole process in turns with the same in mice.

Run: python -m benchmarks.small_script. Both have m = 5 and their own defaults. A first run has nothing compiled.
"""

import compileall
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.measure import measure

ROOT, ROUNDS = Path(__file__).parents[1], 11
OURS = """import imputeflow as imf
table = imf.read_table("{name}.csv").drop(columns=["id", "trt"], errors="ignore")
main = {{"formula": "{formula}"}}
sets = imf.impute(table, analyses={{"main": main}}, m=5, seed=1)
print(imf.pool(imf.analyse(sets, **main)).table)"""
MICE = """suppressMessages(library(mice))
table <- read.csv("{name}.csv", stringsAsFactors = TRUE)
sets <- mice(table[setdiff(names(table), c("id", "trt"))], m = 5, seed = 1, printFlag = FALSE)
print(summary(pool(with(sets, lm({formula})))))"""
FORMULAS = {"pbc": "albumin ~ age + log(copper)", "airquality": "Ozone ~ Wind + Temp"}


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        shutil.copy(ROOT / "configs/data/pbc.csv", folder)
        write = 'write.csv(airquality, "airquality.csv", row.names = FALSE)'
        subprocess.run(["Rscript", "-e", write], cwd=folder, check=True)
        for name, formula in FORMULAS.items():
            # As pip leaves it: with bytecode, and without kernels. Python finds it first, in the script's folder.
            shutil.rmtree(folder / "imputeflow", ignore_errors=True)
            shutil.copytree(
                ROOT / "imputeflow", folder / "imputeflow", ignore=shutil.ignore_patterns("__pycache__")
            )
            compileall.compile_dir(folder / "imputeflow", quiet=1)
            ours = [sys.executable, "-c", OURS.format(name=name, formula=formula)]
            mice = ["Rscript", "-e", MICE.format(name=name, formula=formula).replace("\n", "; ")]
            first = measure(ours, folder).cpu_seconds
            turns = [[measure(each, folder).cpu_seconds for each in (ours, mice)] for _ in range(ROUNDS)]
            own, theirs = map(median, zip(*turns, strict=True))
            ratio = median(theirs / own for own, theirs in turns)
            print(
                f"{name}: {own:.2f} s, mice {theirs:.2f} s: {ratio:.2f} times as fast. First run {first:.1f} s."
            )


if __name__ == "__main__":
    main()
