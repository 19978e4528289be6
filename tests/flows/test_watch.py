import queue
import subprocess
import threading

from tests.flows.support import runs_of, spawn, table, write_plan, write_table


def test_watch_runs_again_at_each_save_and_outlives_a_bad_plan(study):
    lines = queue.Queue()
    with spawn("run", study.plan, "--watch", stderr=subprocess.STDOUT) as process:
        threading.Thread(target=lambda: [*map(lines.put, process.stdout)], daemon=True).start()

        def until_watching():
            return "".join(iter(lambda: "" if "Watching" in (line := lines.get(timeout=240)) else line, ""))

        try:
            assert "Nothing has changed" in until_watching()
            write_plan(study.folder, analyses={"primary": {"formula": "y ~ xx"}})
            assert "Error: " in until_watching()
            write_plan(study.folder, imputation={"seed": 8})
            said = until_watching()
            assert said.index("Seal the record") < said.index("seed 8") and said.count("Intercept") == 1
            write_table(table(70), study.folder / "new.csv").replace(study.folder / "table.csv")
            assert "70 rows" in until_watching()
        finally:
            process.terminate()
    assert process.returncode == 0 and [run["status"] for run in runs_of(study.home)] == ["finished"] * 3
