"""Several estimands in one run and one record."""

import json
import shutil

import pandas as pd
import pytest
import yaml

import imputeflow as imf
from imputeflow.data.read import load_dataset
from imputeflow.errors import ImputeflowError
from imputeflow.flows.launch import checked_plan, errors_located
from imputeflow.plan.load import load_plan
from imputeflow.results import TermResult
from imputeflow.study.parts import prepare_parts
from imputeflow.trial.multiplicity.step import in_favour
from tests.flows.support import ROOT, cli, cli_json

HIGH, LOW = "High - Placebo @ 26", "Low - Placebo @ 26"


def demo_plan(folder, change=lambda plan: None):
    """The shipped example, with few sets. One estimand has rows of its own, and another its own file of events."""
    shutil.copytree(ROOT / "configs/data", folder / "data", dirs_exist_ok=True)
    shutil.copy2(folder / "data/estimands_events.csv", folder / "own.csv")
    plan = yaml.safe_load((ROOT / "configs/estimands.yaml").read_text())
    policy, efficacy, response = plan["estimands"].values()
    plan["imputation"]["m"], response["imputation"]["m"] = 3, 2
    policy["sensitivity"] = {"deltas": {"Low": [0, 2], "High": [0, 4]}, "assumptions": "washout"}
    efficacy["trial"]["intercurrent_events"] = "own.csv"
    efficacy["analyses"]["primary"]["subgroups"] = "SEX"
    response["data"] = {"where": "SEX == 'M'"}
    change(plan)
    (folder / "phase3.yaml").write_text(yaml.safe_dump(plan, sort_keys=False))
    return folder / "phase3.yaml"


def test_one_run_holds_every_estimand(study, mlflow, tmp_path):
    path = demo_plan(tmp_path)
    done, run = cli("run", path, "--out", tmp_path / "out"), imf.load_run()
    assert done.status == 0, done.err
    policy, efficacy, response = run.results["estimands"].values()
    assert (policy["m"], efficacy["m"], response["m"], response["trial"]["subjects"]) == (3, 0, 2, 85)
    assert efficacy["analyses"]["primary"]["terms"][HIGH]["std_error"] == pytest.approx(0.19702, abs=1e-4)
    assert efficacy["analyses"]["primary"]["terms"][HIGH]["fmi"] is None
    last = {kind: by_arm["Low"][-1] for kind, by_arm in policy["trial"]["cells"].items()}
    assert last == {
        "observed": 28,
        "observed_after_event": 12,
        "mar": 4,
        "retrieved_dropout": 13,
        "assigned": 3,
    }

    keys = yaml.safe_load(path.read_text())
    trial = keys["trial"] | {"intercurrent_events": tmp_path / "own.csv"}
    table = pd.read_csv(tmp_path / "data/estimands_trial.csv")
    analyses = keys["estimands"]["policy"]["analyses"]
    sets = imf.impute(table, trial=trial, analyses=analyses, **keys["imputation"] | {"seed": policy["seed"]})
    estimate = imf.pool(imf.analyse(sets, model="ancova")).table.estimate[HIGH]
    assert policy["analyses"]["primary"]["terms"][HIGH]["estimate"] == estimate

    fates = [(each["tested"], each["rejected"]) for each in run.results["multiplicity"]["hypotheses"]]
    assert fates == [(True, True), (True, False), (False, False), (False, False)]
    assert "== Estimand efficacy: no imputation was needed" in done.out and "not tested" in done.out
    for words in (
        "Estimand: response",
        "Map of the missing responses",
        "in subgroups",
        "30 followed retrieved",
    ):
        assert words in run.report.read_text()
    assert (
        sorted(each.parent.name for each in (tmp_path / "out/sets").glob("*/*"))
        == ["policy"] * 3 + ["response"] * 2
    )
    metrics = mlflow.get_run(run.run_id).data.metrics
    assert estimate in [value for key, value in metrics.items() if key.startswith("policy/primary/High")]
    assert mlflow.get_run(run.manifest["sets"][3]).info.run_name == "response: set 1"

    def another(plan):
        plan["estimands"] = {"mar": {"imputation": {"m": 2}, "analyses": {"a": {"model": "ancova"}}}} | plan[
            "estimands"
        ]
        del plan["estimands"]["response"], plan["estimands"]["efficacy"], plan["multiplicity"]
        del plan["estimands"]["policy"]["sensitivity"]

    second = imf.run(demo_plan(tmp_path, another))
    assert second.results["estimands"]["policy"]["sets_reused_from"] == run.run_id
    shifts = {
        (each["analysis"], each["term"]): each["shift"]
        for each in cli_json("diff", run.run_id, "latest")["estimates"]
    }
    assert shifts["policy/primary", HIGH] == 0 and shifts["mar/a", HIGH] is None

    shutil.rmtree(tmp_path / "data")
    (tmp_path / "own.csv").unlink()
    assert cli_json("reproduce", run.run_id)["identical"] and cli("verify", run.run_id).status == 0
    assert imf.pool(imf.analyse(run.sets_of("policy"), model="ancova")).table.estimate[HIGH] == estimate
    assert "--estimand" in cli("export", run.run_id, "--format", "mice").err
    assert cli("dashboard", "--out", tmp_path / "board").status == 0
    assert HIGH in (tmp_path / "board/index.html").read_text()


def test_only_a_result_in_the_arms_favour_can_pass_a_gate():
    row = TermResult(estimate=-1, std_error=0.3, p_value=0.001)
    assert (in_favour(row, -1), in_favour(row, 1)) == (0.001, 1)
    assert in_favour(TermResult(estimate=None, std_error=None, statistic=3, p_value=0.003), 1) == 0.003
    assert in_favour(TermResult(estimate=1, std_error=1, p_value=0.3, p_margin=0.01), -1) == 0.02


@pytest.mark.parametrize(
    ("key", "value", "says"),
    [
        ("analyses", {"a": {"model": "ancova"}}, "Move the plan's into one of them"),
        (
            "estimands.policy.trial",
            {"outcom": "AVAL"},
            r"line \d+.*estimands.policy.trial.outcom: This key is unknown",
        ),
        ("estimands.policy.data", {"sheet": "other"}, "estimands.policy.data.sheet"),
        (
            "estimands.policy.analyses.primary.model",
            "mmrm",
            "estimands.policy.analyses.primary.model: retrieved_dropout",
        ),
        ("imputation.retrieved", {"min_donors": 13}, "Estimand 'policy': An arm has too few"),
        ("multiplicity.hypotheses.0.estimand", "polcy", "Did you mean 'policy'"),
        ("multiplicity.hypotheses.0.term", "High @ 26", "no comparison 'High @ 26'"),
        ("multiplicity.hypotheses.0.term", LOW, "listed twice"),
        ("trial.better", None, "which way is better"),
    ],
    ids=range(9),
)
def test_a_bad_plan_is_refused_at_its_own_key(tmp_path, key, value, says):
    def change(plan):
        *steps, last = key.split(".")
        for step in steps:
            plan = plan[int(step) if step.isdigit() else step]
        plan[last] = value

    path = demo_plan(tmp_path, change)
    with pytest.raises(ImputeflowError, match=says), errors_located(path):
        plan = checked_plan(path)[0]
        prepare_parts(plan, load_dataset(plan.data))


def test_an_estimand_replaces_keys_one_by_one_and_events_one_by_one(tmp_path):
    def change(plan):
        plan["estimands"]["policy"]["trial"] = {
            "on_event": {"rescue": {"strategy": "hypothetical"}},
            "outcome": "AVAL",
        }

    plan = load_plan(demo_plan(tmp_path, change))
    for each in (plan, type(plan).model_validate(json.loads(plan.model_dump_json(by_alias=True)))):
        trial = each.parts()["policy"].endpoint
        assert [(rule.strategy, rule.assume) for rule in trial.on_event.values()] == [
            ("treatment_policy", "retrieved_dropout"),
            ("hypothetical", None),
            ("composite", None),
        ]
        assert (trial.outcome, trial.better, each.parts()["response"].imputation.m) == ("AVAL", "lower", 2)
