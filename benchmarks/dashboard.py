"""The dashboard of 50 studies with 40 cuts each, in turns with that of 0.1.0: python -m benchmarks.dashboard

The runs are made up: each is a copy of the shipped format-1 record, with other figures. Both sides are whole
commands. It needs this repository's history.
"""

import json
import shutil
import tempfile
import zipfile
from pathlib import Path
from statistics import median
from unittest import mock

import numpy as np

import imputeflow as imf
from benchmarks.measure import IMPUTEFLOW, measure, unpack_release
from imputeflow.record.store import files, ledger
from imputeflow.record.store.files import sha256_of
from imputeflow.record.store.ledger import Ledger, runs_in
from imputeflow.record.store.workspace import Workspace, run_file

FIXTURE = Path(__file__).parents[1] / "tests/record/workspace-format-1.zip"
RELEASE = "a914fc4"
STUDIES, CUTS, ROUNDS = 50, 40, 3


def made_up_workspace(home: Path, studies: int, cuts: int) -> Workspace:
    with zipfile.ZipFile(FIXTURE) as archive:
        archive.extractall(home)
    workspace, rng = Workspace.at(home), np.random.default_rng(1)
    own_ledger = Ledger(workspace)
    template = imf.load_run(runs_in(own_ledger.entries())[0]["run_id"], home=home)
    sealed, results = template.report.with_name("manifest.json").read_text(), template.results
    for cut, study in np.ndindex(cuts, studies):
        run_id, name = rng.bytes(16).hex(), f"study {study + 1:02}"
        for figures in results["analyses"]["primary"]["terms"].values():
            error = 1 / np.sqrt(cut + 2)
            estimate = 0.5 + 0.3 * error * rng.normal()
            figures |= {"estimate": estimate, "ci_low": estimate - 2 * error, "ci_high": estimate + 2 * error}
        folder = shutil.copytree(template.report.parent, workspace.artifact(run_file(run_id, "")))
        (folder / "results.json").write_text(json.dumps(results))
        copy = json.loads(sealed.replace(template.run_id, run_id))
        copy["files"][run_file(run_id, "results.json")] = sha256_of(folder / "results.json")
        started = own_ledger.append(
            "started", name, run_id=run_id, cut=f"week-{cut + 1}.csv", experiment_id="1"
        )
        copy |= {"name": name, "reason": None, "lock": None}
        copy |= {"user": started["user"], "started": started["time"]}
        (manifest := folder / "manifest.json").write_text(json.dumps(copy))
        own_ledger.append(
            "finished", name, run_id=run_id, table_sha256=run_id, manifest_sha256=sha256_of(manifest)
        )
    return workspace


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        commands = {"0.1.0": unpack_release(RELEASE, root / "release"), "now": IMPUTEFLOW}
        # So that both can read it.
        with mock.patch.object(files, "FORMAT", 1), mock.patch.object(ledger, "FORMAT", 1):
            made_up_workspace(root / "home", STUDIES, CUTS)
        seconds: dict[str, list[float]] = {side: [] for side in commands}
        for _ in range(1 + ROUNDS):
            for side, command in commands.items():
                written = measure([*command, "dashboard", "--home", "home", "--out", side], root)
                seconds[side].append(written.cpu_seconds)
        for side, (first, *again) in seconds.items():
            size = (root / side / "index.html").stat().st_size / 1000
            each = 1000 * median(again) / (STUDIES * CUTS)
            print(
                f"{side}: first {first:.1f} s, again {median(again):.1f} s ({each:.1f} ms a run), {size:.0f} KB"
            )
        ratio = median(seconds["now"][1:]) / median(seconds["0.1.0"][1:])
        print(f"Writing again takes {ratio:.2f} times as long as it did; the target is under 2.")


if __name__ == "__main__":
    main()
