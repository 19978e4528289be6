import re
import shutil
import subprocess
import sys
from pathlib import Path

import imputeflow as imf
from imputeflow.record.store.environment import source_files

ROOT = Path(__file__).parents[1]


def test_every_public_name_loads_and_is_documented():
    for name in imf.__all__:
        assert getattr(imf, name).__doc__, name


def test_editors_are_told_of_every_public_name():
    stub = Path(imf.__file__).with_suffix(".pyi").read_text()
    assert sorted(re.findall(r" as (\w+)", stub)) == imf.__all__


def test_the_source_hash_covers_the_flows_and_tasks_wherever_they_lie():
    assert {"api.py", "flows/analysis.py", "tasks/step.py", "record/store/load.py"} <= source_files().keys()


def test_importing_loads_nothing_heavy_and_a_small_job_loads_no_framework_or_compiler():
    script = """
import gc, sys, imputeflow as imf
assert "numpy" not in sys.modules
thresholds = gc.get_threshold()
table = imf.read_table("configs/data/pbc.csv")[["albumin", "age", "copper", "chol", "ascites"]]
fits = imf.analyse(imf.impute(table, m=5), "albumin ~ age + log(copper)")
assert len(imf.pool(fits).table) == 3 and gc.get_threshold() == thresholds and not gc.get_freeze_count()
unused = ("prefect", "mlflow", "great_expectations", "numba", "scipy.stats", "scipy.sparse", "matplotlib", "ruamel")
print([name for name in unused if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "[]\n", done.stderr


def test_a_worker_that_draws_chains_does_not_load_scipy_stats():
    """That would take half a second in each worker, and few models need it."""
    script = "import sys, imputeflow.imputation.srmi.engine, imputeflow.imputation.conditional.counts;"
    done = subprocess.run(
        [sys.executable, "-c", script + "print('scipy.stats' in sys.modules)"], capture_output=True, text=True
    )
    assert done.stdout == "False\n"


def test_the_flows_are_found_from_a_checkouts_own_folder(tmp_path):
    """There its source hides an installed copy. Without site-packages, no editable install can help."""
    for folder in ("imputeflow", "flows", "tasks"):
        (tmp_path / folder).mkdir()
        for name in ("__init__.py", "deployed.py"):
            if (source := ROOT / folder / name).exists():
                shutil.copy(source, tmp_path / folder)
    script = "import importlib.util as u; print(*(u.find_spec(f'imputeflow.{n}').origin for n in ('flows', 'tasks')))"
    done = subprocess.run([sys.executable, "-S", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == [str(tmp_path / name / "__init__.py") for name in ("flows", "tasks")], (
        done.stderr
    )
