"""The dashboard at 1,000 runs: python -m benchmarks.dashboard [FOLDER]

The runs are made up: each is a copy of the shipped format-1 record, with other figures.
"""

import json
import shutil
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np

from imputeflow.record.audit.overview import write_dashboard
from imputeflow.record.store.files import sha256_of
from imputeflow.record.store.ledger import Ledger, runs_in
from imputeflow.record.store.load import load_run
from imputeflow.record.store.workspace import Workspace, run_file

FIXTURE = Path(__file__).parents[1] / "tests/record/workspace-format-1.zip"


def made_up_workspace(home: Path, plans: int, cuts: int) -> Workspace:
    with zipfile.ZipFile(FIXTURE) as archive:
        archive.extractall(home)
    workspace, rng = Workspace.at(home), np.random.default_rng(1)
    ledger = Ledger(workspace)
    template = load_run(runs_in(ledger.entries())[0]["run_id"], home=home)
    for cut, plan in np.ndindex(cuts, plans):
        run_id, name, results = rng.bytes(16).hex(), f"study {plan + 1:02}", template.results
        for figures in results["analyses"]["primary"]["terms"].values():
            error = 1 / np.sqrt(cut + 2)
            estimate = 0.5 + 0.3 * error * rng.normal()
            figures |= {"estimate": estimate, "ci_low": estimate - 2 * error, "ci_high": estimate + 2 * error}
            figures["fmi"] = rng.uniform(0.2, 0.3)
        files = {
            run_file(run_id, name): workspace.artifact(run_file(run_id, name))
            for name in ("results.json", "report.html")
        }
        results_path, report_path = files.values()
        results_path.parent.mkdir(parents=True)
        results_path.write_text(json.dumps(results))
        shutil.copyfile(template.report, report_path)
        manifest = results_path.with_name("manifest.json")
        started = ledger.append("started", name, run_id=run_id, cut=f"week-{cut + 1}.csv", experiment_id="1")
        about = {"run_id": run_id, "name": name, "status": "finished", "reason": None, "lock": None}
        about |= {"user": started["user"], "started": started["time"]}
        manifest.write_text(
            json.dumps(about | {"files": {file: sha256_of(path) for file, path in files.items()}})
        )
        ledger.append(
            "finished", name, run_id=run_id, table_sha256=run_id, manifest_sha256=sha256_of(manifest)
        )
    return workspace


def main() -> None:
    from playwright.sync_api import sync_playwright

    with tempfile.TemporaryDirectory() as scratch:
        site = Path(sys.argv[1] if sys.argv[1:] else scratch).absolute() / "site"
        workspace = made_up_workspace(Path(scratch) / "home", plans=20, cuts=50)
        for label in ("First writing, with the reports", "Writing again"):
            started = time.perf_counter()
            page = write_dashboard(workspace, site, "http://127.0.0.1:5000")
            print(f"{label}: {time.perf_counter() - started:.2f} s")
        with sync_playwright() as playwright:
            quiet = [
                "--disable-background-networking",
                "--disable-component-update",
                "--disable-sync",
                "--disable-quic",
            ]
            tab = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet).new_page()
            started = time.perf_counter()
            tab.goto(page.as_uri())
            tab.evaluate("document.body.offsetHeight")
            print(
                f"Opening {page.stat().st_size / 1e6:.1f} MB in Chromium: {time.perf_counter() - started:.2f} s"
            )


if __name__ == "__main__":
    main()
