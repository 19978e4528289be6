import json
import math
import shutil
import subprocess
from pathlib import Path

import pytest

from imputeflow.classical import buck
from imputeflow.cli import main
from imputeflow.qualification import suite as qualification
from imputeflow.qualification.cases import reference_runs
from imputeflow.qualification.cases.case import Check, failures, reference_answers, worked_out
from simulations.theses import __main__ as theses

PROGRAMS = Path(__file__).parents[2] / "simulations" / "r"


def test_whole_analyses_agree_with_r():
    checks = reference_runs.quick()
    assert len(checks) == 47 and failures(checks) == []


def test_every_thesis_has_cases():
    assert {"ali", "brathen", "von_maltitz", "zhang", "zhu"} <= set(qualification.case_names())


def test_the_full_run_adds_the_cases_of_many_sets():
    assert qualification.case_names("full") == ["estimands", "events"]


def test_a_thesis_s_simulation_prints_its_figures_and_fails_on_a_wrong_one(monkeypatch, capsys):
    monkeypatch.setattr(theses.ali, "_SAMPLES", 1000)
    assert theses.main(["ali"]) == 0
    assert capsys.readouterr().out.count("pass (recomputed)") == 2
    correct = buck.conditional_means
    monkeypatch.setattr(buck, "conditional_means", lambda *given: [2 * each for each in correct(*given)])
    assert theses.main(["ali"]) == 1


def test_only_a_judged_figure_of_our_statistics_is_a_pass():
    checks = [
        Check("s", "q", 1, 1.05, 0.1),
        Check("s", "q", 1, 2, 0.1),
        Check("s", "q", 1, math.nan, 0.1),
        Check("s", "q", 1, 1, 0.1, "A misprint.", worked_out(2, "ali")),
        Check("s", "q", 1, 2, None, "The data are lost."),
        Check("s", "q", 1, 1, 0.1, of_input=True),
        Check("s", "q", 1, 2, 0.1, of_input=True),
        Check("s", "q", 1, -1, None, "The sign.", interval=(0, math.inf)),
    ]
    assert [check.status for check in checks] == [
        "pass",
        "fail",
        "fail",
        "fail",
        "differs",
        "input",
        "fail",
        "fail",
    ]
    with pytest.raises(ValueError, match="needs a note"):
        Check("s", "q", 1, 2, None)


def test_every_stored_answer_names_its_program():
    for name, part in reference_answers().items():
        assert f'part("{name}"' in (PROGRAMS / part["program"]).read_text()


def test_the_exact_programs_give_the_stored_answers():
    needs = ["Rscript", "-e", "library(jsonlite); library(mice); library(mitml)"]
    if not shutil.which("Rscript") or subprocess.run(needs, capture_output=True).returncode:
        pytest.skip("R with jsonlite, mice and mitml is not installed")
    parts = ["nhanes2_completed", "little", "ali", "zhang_likelihood"]
    done = subprocess.run(["Rscript", PROGRAMS / "run.R", *parts], capture_output=True, text=True)
    assert done.stdout.count("agrees with") == len(parts), done.stdout + done.stderr


@pytest.fixture
def qualify(tmp_path, monkeypatch, capsys):
    """The command, on one thesis: the others' cases have their own tests."""
    monkeypatch.setattr(qualification, "case_names", lambda part: ["ali"] if part == "quick" else [])

    def run(*flags):
        status = main(["qualify", "--json", "--out", str(tmp_path), *flags])
        return status, json.loads(capsys.readouterr().out)

    return run


def test_the_command_writes_a_dated_report(qualify, tmp_path):
    status, results = qualify("--full")
    assert status == 0 and results["counts"] == {"pass": 61, "fail": 0, "differs": 0, "input": 6}
    assert results["passes"] == {"published": 60, "recomputed": 1} and results["full"]
    (page,) = tmp_path.glob(f"qualification-{results['time'][:10]}*.html")
    assert "All 61 checks passed" in page.read_text()
    assert "| 66.383457 | – | 66.38345" in page.with_suffix(".md").read_text()


def test_a_wrong_or_broken_installation_fails(qualify, monkeypatch):
    regress = buck.regress
    monkeypatch.setattr(buck, "regress", lambda *given: [1.01 * each for each in regress(*given)])
    status, results = qualify()
    assert status == 1 and 20 < results["counts"]["fail"] < 67
    monkeypatch.setattr(buck, "regress", None)
    status, results = qualify()
    assert status == 1 and "TypeError" in results["checks"][0]["note"]
