"""The examples of docs/api.md, installed by pip as a package of their own."""

import subprocess
import sys
import tomllib
import zipfile

import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.data.infer import describe_frame
from imputeflow.errors import PlanError
from imputeflow.plan.schema import Plan
from imputeflow.report.run_report import render_report
from tests.flows.support import ROOT
from tests.manual import blocks
from tests.report.pages import study_of

TABLE = pd.DataFrame({"x": np.arange(12.0), "y": [np.nan, 2, 4, 6, 8, np.nan, 12, 14, 16, 18, 20, 22]})


@pytest.fixture(scope="module", autouse=True)
def installed(tmp_path_factory):
    folder, page = tmp_path_factory.mktemp("plugin"), ROOT / "docs/api.md"
    groups = tomllib.loads(*blocks(page, "toml"))["project"]["entry-points"]
    about = {
        "METADATA": "Metadata-Version: 2.1\nName: my-package\nVersion: 1\n",
        "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "RECORD": "",
        "entry_points.txt": "".join(
            f"[{group}]\n{name} = {target}\n"
            for group, entry in groups.items()
            for name, target in entry.items()
        ),
    }
    with zipfile.ZipFile(wheel := folder / "my_package-1-py3-none-any.whl", "w") as archive:
        archive.writestr("my_package.py", blocks(page, "python")[-1])
        for name, text in about.items():
            archive.writestr(f"my_package-1.dist-info/{name}", text)
    pip = [sys.executable, "-m", "pip", "install", "--no-index", "--disable-pip-version-check", "--quiet"]
    subprocess.run([*pip, "--target", folder / "site", wheel], check=True, capture_output=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder / "site")
        yield


def test_a_conditional_model():
    sets = imf.impute(TABLE, m=2, seed=1, methods={"y": "bootstrapped_line"})
    np.testing.assert_allclose(sets[1]["y"], 2 * TABLE["x"], atol=1e-9)


def test_an_engine_with_its_own_key():
    sets = imf.impute(TABLE, m=3, seed=1, engine="hot_deck", shift=100)
    assert set(sets[2]["y"][[0, 5]] - 100) <= set(TABLE["y"]) and not sets[0].equals(sets[1])
    with pytest.raises(PlanError, match="Did you mean 'shift'"):
        imf.impute(TABLE, engine="hot_deck", shfit=1)


def test_an_analysis_model_with_its_own_key():
    whole = TABLE.dropna()
    pooled = imf.pool(imf.analyse([whole, whole], "y ~ 1", "capped_mean", cap=10)).table
    capped = whole["y"].clip(upper=10)
    assert pooled.loc["mean", ["estimate", "std_error"]].tolist() == pytest.approx(
        [capped.mean(), capped.sem()]
    )
    with pytest.raises(PlanError, match="cap: This key is required"):
        imf.analyse([whole, whole], "y ~ 1", "capped_mean")


def test_a_plan_names_them_and_the_report_describes_them():
    sections = {
        "imputation": {"engine": "hot_deck", "m": 2, "seed": 1},
        "analyses": {"a": {"model": "capped_mean", "formula": "y ~ 1", "cap": 10}},
    }
    html = render_report(study_of(describe_frame(TABLE), Plan(data={"path": "t.csv"}, **sections)), {})
    assert "imputed by a hot deck" in html and "analysed by a capped mean" in html
