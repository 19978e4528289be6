"""The code and the machine behind a run."""

import hashlib
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import imputeflow
from imputeflow.system import describe_platform

# A new release of one of these may change a number, so it counts as new code.
_NUMERIC_PACKAGES = ("numpy", "scipy", "numba", "pandas", "pyarrow", "statsmodels", "scikit-learn")
_PLUGIN_GROUP_PREFIX = "imputeflow."
SOURCE = "imputeflow source"


def source_files() -> dict[str, Path]:
    """By their place in the package. In a checkout, flows/ and tasks/ lie beside it."""
    files: dict[str, Path] = {}
    for part in ("", "flows", "tasks"):
        folder = resources.files(f"imputeflow.{part}".rstrip("."))
        assert isinstance(folder, Path)
        files |= {(part / path.relative_to(folder)).as_posix(): path for path in folder.rglob("*.py")}
    return files


@cache
def code_version() -> dict[str, str]:
    """Our release, the hash of our source files, and the releases of the numeric packages and plugins."""
    source = hashlib.sha256()
    for name, path in sorted(source_files().items()):
        source.update(name.encode() + b"\0" + path.read_bytes() + b"\0")
    entry_points = metadata.entry_points()
    plugins = {
        entry.dist.name: entry.dist.version
        for group in entry_points.groups
        if group.startswith(_PLUGIN_GROUP_PREFIX)
        for entry in entry_points.select(group=group)
        if entry.dist
    }
    return {
        **plugins,
        "imputeflow": imputeflow.__version__,
        SOURCE: source.hexdigest(),
        **{name: metadata.version(name) for name in _NUMERIC_PACKAGES},
    }


@cache
def describe_environment() -> dict[str, Any]:
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be listed.
    from threadpoolctl import threadpool_info

    libraries = {
        f"{each['internal_api']} {each.get('version')} ({each.get('architecture')})"
        for each in threadpool_info()
        if each["user_api"] == "blas"
    }
    installed: dict[str, str] = {}
    for distribution in metadata.distributions():
        with suppress(
            OSError, KeyError, AttributeError, TypeError
        ):  # An uninstall can leave an empty folder.
            about = distribution.metadata
            installed.setdefault(about["Name"].lower(), about["Version"])
    return {
        "python": sys.version.split()[0],
        "platform": describe_platform(),
        "blas": ", ".join(sorted(libraries)),
        "packages": dict(sorted((installed | code_version()).items())),
    }


def git_state(folder: Path) -> dict[str, Any] | None:
    """The commit of the repository that holds the plan, and whether its tracked files were changed."""

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", "-c", "core.fsmonitor=false", "-C", str(folder), *arguments]
        return subprocess.run(
            command, capture_output=True, errors="replace", check=True, timeout=20
        ).stdout.strip()

    try:
        return {"commit": git("rev-parse", "HEAD"), "dirty": bool(git("status", "--porcelain", "-uno"))}
    except (OSError, subprocess.SubprocessError):
        return None
