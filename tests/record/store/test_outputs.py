import errno
import re
import subprocess
import sys
from pathlib import Path

import pytest

from imputeflow.record.store.outputs import OutputError, text_writer, write_together


@pytest.mark.parametrize("failing", range(5))
def test_whichever_rename_fails_the_files_are_never_mixed_and_come_back(tmp_path, monkeypatch, failing):
    for name in ("a", "b", "stale"):
        (tmp_path / name).write_text("old")
    replace, calls = Path.replace, []

    def flaky(source, target):
        assert len({path.read_text() for path in tmp_path.glob("[!.]*")}) <= 1
        assert (tmp_path / "a").exists()
        calls.append(source)
        if len(calls) == failing + 1:
            raise OSError(errno.EIO, "")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", flaky)
    writers = {tmp_path / name: lambda path: path.write_text("new") for name in "abc"}
    with pytest.raises(OutputError, match=f"{re.escape(str(tmp_path))}.[a-z]+ cannot be written"):
        write_together(writers, [tmp_path / "stale"])
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(
        ("a", "b", "stale"), "old"
    )
    write_together(writers, [tmp_path / "stale"])
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys("abc", "new")


def test_what_a_killed_writer_left_goes_with_the_next_write_and_a_live_writers_files_stay(tmp_path):
    program = (
        "import os, pathlib, sys; from imputeflow.record.store.outputs import write_together;"
        "write_together({pathlib.Path(sys.argv[1]): lambda path: (path.write_text('rows'), os._exit(9))})"
    )
    (tmp_path / "a").write_text("old")
    assert subprocess.run([sys.executable, "-c", program, tmp_path / "a"]).returncode == 9
    assert (tmp_path / "a").read_text() == "old" and len(list(tmp_path.iterdir())) == 2

    def while_another_writes(path):
        path.write_text("b")
        write_together({tmp_path / "c": text_writer("c")})

    write_together({tmp_path / "b": while_another_writes})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old", "b": "b", "c": "c"}
