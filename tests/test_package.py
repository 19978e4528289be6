import subprocess
import sys

import numpy as np
import pandas as pd

import imputeflow as imf

PLUGIN = """
import numpy as np
from imputeflow.extend import ConditionalModel, Sampled, Section

class Options(Section):
    add: float = 0

class Highest(ConditionalModel):
    Options, title = Options, "the highest value"

    def fit(self, regression, rng):
        return Sampled(lambda rng, cells: np.full(len(cells), regression.y.max() + self.options.add))
"""


def test_every_public_name_loads_and_is_documented():
    for name in imf.__all__:
        assert getattr(imf, name).__doc__, name


def test_importing_loads_nothing_heavy_and_imputing_loads_no_framework():
    script = (
        "import sys, imputeflow as imf; assert 'numpy' not in sys.modules;"
        "import pandas as pd; sets = imf.impute(pd.DataFrame({'y': [1, 2, 4, None]}), m=2);"
        "imf.pool(imf.analyse(sets, 'y ~ 1'));"
        "print([name for name in ('prefect', 'mlflow', 'great_expectations', 'numba') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"


def test_another_package_adds_a_method_through_an_entry_point(tmp_path, monkeypatch):
    (tmp_path / "highest_plugin.py").write_text(PLUGIN)
    (information := tmp_path / "highest_plugin-1.dist-info").mkdir()
    (information / "METADATA").write_text("Name: highest-plugin\nVersion: 1\n")
    (information / "entry_points.txt").write_text(
        "[imputeflow.conditional_models]\nhighest = highest_plugin:Highest\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    sets = imf.impute(
        pd.DataFrame({"y": [1, 2, 4, np.nan]}), m=1, methods={"y": {"name": "highest", "add": 1}}
    )
    assert sets[0]["y"].tolist() == [1, 2, 4, 5]
