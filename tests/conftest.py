import gc
import os
from pathlib import Path

# Two test workers share the cores, and small matrices gain nothing from threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]
gc.set_threshold(50_000)  # Importing the frameworks makes millions of objects that never die.


@pytest.fixture(scope="session")
def reference_file():
    """The path of a reference table: shipped with the project, or in IMPUTEFLOW_REFERENCE_DATA."""

    def find(name):
        folders = [ROOT / "configs/data", ROOT / "imputeflow/qualification/reference"]
        if os.environ.get("IMPUTEFLOW_REFERENCE_DATA"):
            folders.append(Path(os.environ["IMPUTEFLOW_REFERENCE_DATA"]))
        for folder in folders:
            if (folder / name).exists():
                return folder / name
        pytest.skip(f"{name} may not be redistributed; set IMPUTEFLOW_REFERENCE_DATA to its folder")

    return find


def pytest_collection_modifyitems(items):
    """The long files go first, so that neither worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.parent.name not in ("flows", "servers"))


@pytest.fixture(scope="module", autouse=True)
def set_lasting_objects_aside():
    """Each full collection among them would take a second."""
    gc.freeze()
