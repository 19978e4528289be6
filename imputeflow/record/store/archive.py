"""An exported zip, opened as a workspace."""

import shutil
import stat
import tempfile
import zipfile
import zlib
from pathlib import Path

from imputeflow.errors import RecordError, UsageError
from imputeflow.record.store.ledger import Ledger, runs_in
from imputeflow.record.store.workspace import Workspace


def is_archive(path: Path) -> bool:
    """Whether it is meant as a run's zip. A Word document is a zip too."""
    if path.suffix.lower() == ".zip":
        return True
    try:
        with zipfile.ZipFile(path) as bundle:
            return "ledger.jsonl" in bundle.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


class Unpacked(Workspace):
    """An export in a temporary folder, which lasts as long as this object."""

    _folder: tempfile.TemporaryDirectory[str]

    @classmethod
    def of(cls, archive: Path) -> "Unpacked":
        if not archive.is_file():
            raise UsageError(f"There is no file {archive}.")
        folder = tempfile.TemporaryDirectory(prefix="imputeflow-")
        try:
            with zipfile.ZipFile(archive) as bundle:
                members = bundle.infolist()
                if sum(member.file_size for member in members) > shutil.disk_usage(folder.name).free:
                    raise UsageError(
                        f"{archive} does not fit into {folder.name}. Set TMPDIR to a larger disk."
                    )
                names = [member.filename for member in members]
                if len(set(names)) < len(names) or any(stat.S_ISLNK(m.external_attr >> 16) for m in members):
                    raise RecordError(f"{archive} holds a link or a name twice, which no export does.")
                bundle.extractall(folder.name)
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise RecordError(f"{archive} is damaged, or is not an export: {error}") from None
        unpacked = cls.at(folder.name)
        object.__setattr__(unpacked, "_folder", folder)
        if not runs_in(Ledger(unpacked).entries()):
            raise RecordError(
                f"{archive} has no ledger.jsonl with a run in it: it is damaged, or is not an export."
            )
        return unpacked
