"""A kernel that one account compiled, in an installation that another cannot write to."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from imputeflow.system import own_temporary_folder

pytestmark = pytest.mark.skipif(sys.platform == "win32" or os.geteuid() != 0, reason="needs root")
KERNEL = """from imputeflow.numerics.compiling import kernel

@kernel()
def doubled(x):
    return 2 * x
"""
# It becomes the other account only once the libraries are found, since they may lie in root's home.
SCRIPT = """import os, sys, imputeflow.numerics.compiling, numba
numba.njit(lambda: 0)()
os.setuid(int(sys.argv[1]))
from installed import doubled
print(doubled(2), "found" if doubled.stats.cache_hits else "compiled")
"""
OTHER = 23456


@pytest.fixture
def machine():
    root = Path(tempfile.mkdtemp())
    root.chmod(0o755)
    (root / "installed.py").write_text(KERNEL)
    (root / "tmp").mkdir()
    (root / "tmp").chmod(0o1777)
    yield root
    shutil.rmtree(root)


def run_as(user, root):
    settings = {"HOME": "/nonexistent", "TMPDIR": str(root / "tmp")}
    command = [sys.executable, "-B", "-c", SCRIPT, str(user)]
    done = subprocess.run(command, cwd=root, env=settings, umask=0o022, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_an_account_with_no_home_finds_the_installations_kernels_and_keeps_its_own(machine):
    assert run_as(0, machine) == ["4", "compiled"]
    assert run_as(OTHER, machine) == ["4", "found"]
    (machine / "installed.py").write_text(KERNEL.replace("2 * x", "3 * x"))
    assert run_as(OTHER, machine) == ["6", "compiled"]
    assert run_as(OTHER, machine) == ["6", "found"]


def test_a_temporary_folder_that_another_account_holds_is_not_used(machine, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(machine / "tmp"))
    os.chown(own_temporary_folder("kernels"), OTHER, OTHER)
    with pytest.raises(PermissionError):
        own_temporary_folder("kernels")
