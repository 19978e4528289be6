"""A dry run cannot tell the true arms, says so everywhere, and counts whom the plan's rules catch."""

import json
import shutil
from types import SimpleNamespace

import docx
import numpy as np
import pandas as pd
import pytest
import yaml

import imputeflow as imf
from imputeflow.data.blinded import blinded_copies
from imputeflow.errors import PlanError
from imputeflow.plan.schema import Plan
from imputeflow.section import parse_section
from tests.flows.support import ROOT, backdated, cli, cli_json, prefect_api
from tests.trial.test_account import KEYS, adam, later

DATA = ROOT / "configs/data/adam/cut1"


def dealt(folder, table, **sections):
    folder.mkdir()
    table.to_parquet(folder / "adeff.parquet")
    data = {"path": str(folder / "adeff.parquet")} | sections.pop("data", {})
    plan = parse_section(Plan, {"data": data, "trial": KEYS, "imputation": {"seed": 1}} | sections)
    return imf.read_table(blinded_copies(plan, None, folder).data.path)


def with_arms(seed):
    """The arm, its numeric twin, the actual treatment with one mistake, and a dose under a name of its own."""
    table = later(adam())
    is_treated = np.random.default_rng(seed).permutation(60)[table.K] < 40
    table = table.assign(TRTP=np.where(is_treated, "D", "P"), TRTPN=1 + is_treated, MG=50.0 * is_treated)
    return table.assign(TRTA=table.TRTP.mask(table.K == 7, "P"))


def test_the_copy_is_the_same_whatever_the_true_arms(tmp_path):
    one, other = (dealt(tmp_path / str(seed), with_arms(seed)) for seed in (1, 2))
    pd.testing.assert_frame_equal(one, other)
    assert one.groupby("USUBJID").TRTP.agg("".join).value_counts().to_dict() == {"DDD": 30, "PPP": 30}
    assert set(zip(one.TRTP, one.TRTA, one.TRTPN, one.MG, strict=True)) == {
        ("D", "D", 2, 50),
        ("P", "P", 1, 0),
    }
    untouched = ["USUBJID", "SEX", "BASE", "CHG"]
    pd.testing.assert_frame_equal(
        one[untouched], with_arms(1)[untouched].reset_index(drop=True), check_dtype=False
    )


@pytest.mark.parametrize("hidden", [lambda t: t.drop(columns="TRTP"), lambda t: t.assign(TRTP="BLINDED")])
def test_a_table_without_arms_needs_only_their_names(tmp_path, hidden):
    table = hidden(later(adam()))
    with pytest.raises(PlanError, match=r"TRTP: \{levels: \[P, Active"):
        dealt(tmp_path / "unnamed", table)
    named = dealt(tmp_path / "named", table, data={"columns": {"TRTP": {"levels": ["P", "D"]}}})
    assert named.TRTP.tolist() == dealt(tmp_path / "known", later(adam())).TRTP.tolist()


def test_a_screen_failure_is_dealt_no_arm(tmp_path):
    table = later(adam())
    copy = dealt(tmp_path / "own", table.assign(TRTP=table.TRTP.mask(table.K < 2, "Screen Failure")))
    assert set(copy.TRTP[copy.K < 2]) == {"Screen Failure"} and set(copy.TRTP[copy.K >= 2]) == {"D", "P"}


def test_other_columns_with_the_arms_codes_stay_as_they_are(tmp_path):
    table = later(adam()).assign(TRTP=lambda rows: rows.K % 2, DIED=lambda rows: 1 * (rows.K < 10))
    assert dealt(tmp_path / "own", table, trial=KEYS | {"reference": 0}).DIED.tolist() == table.DIED.tolist()


def test_a_plain_table_has_no_arms_to_deal(tmp_path):
    with pytest.raises(PlanError, match="needs a plan with a `trial`"):
        dealt(tmp_path / "own", adam(), trial=None)


@pytest.fixture(scope="module")
def dry(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dry")
    for name in ("adsl.xpt", "adeff.xpt"):
        backdated(shutil.copy(DATA / name, folder / name))
    plan = yaml.safe_load((ROOT / "configs/adam.yaml").read_text().replace("data/adam/cut1/", ""))
    plan["imputation"]["m"] = 2
    del plan["estimands"]["mar"]["sensitivity"]
    plan["estimands"]["mar"]["analyses"]["women"] = {"model": "ancova", "where": "SEX == 'F'"}
    plan["estimands"]["jump"]["trial"]["on_event"]["typo"] = {"if": "BASE > 200", "strategy": "hypothetical"}
    (folder / "plan.yaml").write_text(yaml.safe_dump(plan, sort_keys=False))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PREFECT_API_URL", prefect_api())
        patch.setenv("IMPUTEFLOW_HOME", str(folder / "home"))
        patch.chdir(folder)
        assert cli("lock", "plan.yaml").status == 0
        done = cli("run", "plan.yaml", "--blinded")
        assert done.status == 0, done.err
        yield SimpleNamespace(folder=folder, plan=plan, out=done.out, run=imf.load_run())


def test_it_counts_whom_each_rule_and_population_catches(dry):
    subjects = imf.read_table(DATA / "adsl.xpt")
    members = subjects[subjects.ITTFL == "Y"]
    found = {(each["estimand"], each["what"]): each for each in dry.run.results["blinded"]["caught"]}
    assert (found["mar", "Population"]["subjects"], found["mar", "Population"]["out_of"]) == (
        len(members),
        len(subjects),
    )
    assert found["mar", "Analysis set of women"]["subjects"] == (members.SEX == "F").sum()
    assert found["jump", "Event: adverse event"]["subjects"] == (members.DCSREAS == "Adverse Event").sum()
    assert found["jump", "Event: typo"]["subjects"] == 0 and "Event: typo" in dry.out


def test_the_record_holds_no_true_arm_and_still_reproduces(dry):
    true = imf.read_table(DATA / "adsl.xpt").set_index("USUBJID").TRT01P
    stored = [imf.read_table(dry.run.file(each["file"])) for each in dry.run.manifest["inputs"]]
    arms = [
        table.set_index("USUBJID")[name] for table in stored for name in ("TRT01P", "TRTP") if name in table
    ]
    assert len(arms) == 2 and all((each == true[each.index].to_numpy()).mean() < 0.45 for each in arms)
    assert not list((dry.folder / "home").rglob("*.xpt"))
    assert cli_json("reproduce", "latest")["identical"] and cli("verify").status == 0


def test_it_is_never_the_locked_analysis(dry):
    assert dry.run.manifest["lock"] is None and dry.run.results["name"] == f"{dry.plan['name']} (blinded)"
    assert dry.run.results["verdict"]["status"] == "check" and "locked plan" not in dry.out
    (dry.folder / "dry.yaml").write_text(yaml.safe_dump(dry.plan | {"blinded": True}))
    assert "never the locked analysis" in cli("lock", "dry.yaml").err


def test_every_page_and_export_is_marked(dry):
    files = {"tables": "t.docx", "ard": "ard.json", "adam": "admi.xpt", "sas": "sets.xpt"}
    for form, file in files.items():
        done = cli("export", "latest", "--format", form, "--estimand", "mar", "--out", file)
        assert done.status == 0, done.err
    assert "BLINDED" in docx.Document("t.docx").sections[0].header.paragraphs[0].text
    assert all("BLINDED" in row["blinded"] for row in json.loads((dry.folder / "ard.json").read_text()))
    assert all(set(imf.read_table(file).BLINDED) == {"Dummy arms"} for file in ("admi.xpt", "sets.xpt"))
    assert all("blinded dry run" in page for page in (dry.out, dry.run.report.read_text()))
