import gzip
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.data.read import read_table
from imputeflow.errors import DataError, PlanError
from tests.data.forms import saved

# The libraries are loaded first; then the process may take only 400 MB and 20 s of processor time more.
UNDER_A_CAP = """
import os, resource, sys, time
import openpyxl, pyarrow.parquet
from imputeflow.data.read import read_table
from imputeflow.errors import ImputeflowError
from imputeflow.plan.load import load_plan
used = int(open("/proc/self/statm").read().split()[0]) * os.sysconf("SC_PAGE_SIZE")
resource.setrlimit(resource.RLIMIT_AS, (used + 400_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 20,) * 2)
for path in sys.argv[1:]:
    try:
        (load_plan if path.endswith("yaml") else read_table)(path)
        print("read")
    except ImputeflowError as error:
        print(str(error).split()[-1].rstrip("."))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is set from /proc")
def test_past_a_limit_the_refusal_needs_little_memory_or_time(tmp_path, monkeypatch):
    monkeypatch.setenv("IMPUTEFLOW_MAX_UNPACKED_BYTES", "5e8")
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(5_000_000_000)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("[Content_Types].xml", "")
        with archive.open("xl/sharedStrings.xml", "w") as member:
            for _ in range(51):
                member.write(bytes(10_000_000))
    pd.DataFrame(np.zeros((2_000_000, 32), bool), columns=list(map(str, range(32)))).to_parquet(
        tmp_path / "p"
    )
    aliases = "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12))
    expected = {
        tmp_path / "huge.csv": "FILE_BYTES",
        saved(tmp_path, gzip.compress(b"1,2\n" * 2_500_000) * 2000, "packed.csv.gz"): "UNPACKED_BYTES",
        tmp_path / "packed.xlsx": "UNPACKED_BYTES",
        tmp_path / "p": "UNPACKED_BYTES",
        saved(tmp_path, ("a," * 500_000 + "\n") * 3, "wide.csv"): "COLUMNS",
        saved(tmp_path, "#" * 2_000_000, "long.yaml"): "PLAN_BYTES",
        saved(tmp_path, f"a0: &a0 x\n{aliases}", "aliases.yaml"): "PLAN_BYTES",
        saved(tmp_path, "data: " + "[" * 400_000, "deep.yaml"): "NESTING",
        saved(tmp_path, "data: &a [*a]", "circle.yaml"): "NESTING",
        saved(tmp_path, "data: {path: x}\nimputation: {m: 1e12}", "m.yaml"): "SETS",
    }
    done = subprocess.run([sys.executable, "-c", UNDER_A_CAP, *expected], capture_output=True, text=True)
    assert done.stdout.split() == [f"IMPUTEFLOW_MAX_{limit}" for limit in expected.values()], done.stderr


def test_a_limit_is_adjustable(tmp_path, monkeypatch):
    path = saved(tmp_path, "a,b,c\n1,2,3\n")
    monkeypatch.setenv("IMPUTEFLOW_MAX_COLUMNS", "2")
    with pytest.raises(DataError, match="limit of 2 columns"):
        read_table(path)
    monkeypatch.setenv("IMPUTEFLOW_MAX_COLUMNS", "3")
    assert read_table(path).shape == (1, 3)
    monkeypatch.setenv("IMPUTEFLOW_MAX_COLUMNS", "many")
    with pytest.raises(PlanError, match="must be a whole number"):
        read_table(path)


@pytest.mark.parametrize(
    "keys, variable",
    [
        *(
            ({"engine": each, "iterations": 6}, "ITERATIONS")
            for each in ("srmi", "joint_normal", "multilevel")
        ),
        ({"methods": {"y": {"name": "skew_t", "burn_in": 6}}}, "ITERATIONS"),
        ({"methods": {"y": {"name": "random_forest", "trees": 6}}}, "TREES"),
    ],
)
def test_a_plan_cannot_ask_for_endless_work(keys, variable, monkeypatch):
    monkeypatch.setenv(f"IMPUTEFLOW_MAX_{variable}", "5")
    with pytest.raises(PlanError, match=f"past the limit of 5 .* IMPUTEFLOW_MAX_{variable}"):
        imf.impute(pd.DataFrame({"x": [1.5, 2, 4, 3], "y": [0.5, None, 2, 7]}), **keys)
