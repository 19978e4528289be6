"""Where the shipped examples lie."""

from importlib import resources
from pathlib import Path


def examples_folder() -> Path:
    """configs/ lies at the top of a checkout, and inside an installed package."""
    return Path(str(resources.files("imputeflow.configs") / "data")).parent
