"""Sets that are drawn but not yet recorded. They outlive a crash, so the next run resumes from them."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from imputeflow.imputation.engine import Draw
from imputeflow.imputation.imputer import Imputer
from imputeflow.imputation.sets import ImputedSets
from imputeflow.record.store.files import canonical, read_json, write_json, writing
from imputeflow.record.store.setfiles import (
    StoredDraws,
    diagnostics_of,
    differing_columns,
    read_set,
    write_set,
)


def _still_draws(imputer: Imputer, index: int, stored: Draw) -> bool:
    """Analyses can shape the imputation, so stored sets count only if one comes out again bit for bit."""
    (again,) = imputer.draw([index])
    same_chain = canonical(diagnostics_of(again)) == canonical(diagnostics_of(stored))
    return same_chain and not differing_columns(again, stored)


class Staging:
    """`imputer` takes the seed of the sets that are taken over, which matters where the plan names none."""

    def __init__(self, folder: Path, imputer: Imputer) -> None:
        self._folder = folder
        self.imputer = imputer
        self.done: set[int] = set()
        self.resumed = 0
        self.reused_from: str | None = None

    def path(self, index: int) -> Path:
        return self._folder / f"set-{index + 1:06}.parquet"

    def resume(self, fresh_only: bool = False) -> bool:
        """Take over what an interrupted run left. With `fresh_only`, not if that run had reused its sets."""
        try:
            origin = read_json(self._folder / "origin.json")
        except (OSError, ValueError):
            return False
        if fresh_only and origin["reused_from"]:
            return False
        found = (int(path.stem.removeprefix("set-")) - 1 for path in self._folder.glob("set-*.parquet"))
        whole = [index for index in sorted(found) if self._is_whole(index)]
        imputer = replace(self.imputer, seed=origin["seed"])
        if not whole or not _still_draws(imputer, whole[0], read_set(self.path(whole[0]))):
            return False
        self.imputer, self.done, self.resumed = imputer, set(whole), len(whole)
        self.reused_from = origin["reused_from"]
        return True

    def _is_whole(self, index: int) -> bool:
        try:
            read_set(self.path(index))
        except (OSError, ValueError, KeyError, TypeError, pa.ArrowException):
            return False
        return True

    def reuse(self, run_id: str, seed: int, paths: Sequence[Path]) -> bool:
        """Take copies of a finished run's sets."""
        imputer = replace(self.imputer, seed=seed)
        if not _still_draws(imputer, 0, read_set(paths[0])):
            return False
        self.imputer, self.reused_from = imputer, run_id
        self.start()
        for index, path in enumerate(paths):
            with writing(self.path(index)) as partial:
                shutil.copyfile(path, partial)
            self.done.add(index)
        return True

    def start(self) -> None:
        if self._folder.exists():
            shutil.rmtree(self._folder)
        write_json(self._folder / "origin.json", {"seed": self.imputer.seed, "reused_from": self.reused_from})

    def add(self, index: int, draw: Draw) -> None:
        write_set(self.path(index), self.imputer.engine.dataset, self.imputer.engine.cells, draw)
        self.done.add(index)

    def sets(self, m: int) -> ImputedSets:
        return self.imputer.sets(StoredDraws([self.path(index) for index in range(m)]))
