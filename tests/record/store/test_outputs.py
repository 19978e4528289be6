import errno
import re
from pathlib import Path

import pytest

from imputeflow.record.store.outputs import OutputError, write_together


@pytest.mark.parametrize("failing", range(6))
def test_whichever_rename_fails_the_files_are_never_mixed_and_come_back(tmp_path, monkeypatch, failing):
    for name in ("a", "b", "stale"):
        (tmp_path / name).write_text("old")
    replace, calls = Path.replace, []

    def flaky(source, target):
        assert len({path.read_text() for path in tmp_path.glob("[!.]*")}) <= 1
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
