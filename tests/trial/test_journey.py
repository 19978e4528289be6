"""The tutorial's journey: lock, run, cut again, diff, and export."""

import json
import re
import shutil
import subprocess
from types import SimpleNamespace

import docx
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import yaml

import imputeflow as imf
from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking.tracker import Tracker
from imputeflow.report.rtf import escaped
from imputeflow.statistics import Place, Statistic
from imputeflow.trial.adam import transport
from imputeflow.trial.adam.variables import Stream, Variable
from tests.flows.support import ROOT, backdated, cli, cli_json, prefect_api

HIGH, LOW, M = "High Dose - Placebo @ 12", "Low Dose - Placebo @ 12", 4
DATA = ROOT / "configs/data/adam"


def write_plan(folder, cut, events):
    """The tutorial's, with few sets, a gate, and an estimand that has every kind of row."""
    for name in ("adsl.xpt", "adeff.xpt"):
        backdated(shutil.copy(DATA / cut / name, folder / name))
    pd.DataFrame(events, columns=["USUBJID", "visit", "event", "strategy"]).to_csv(
        folder / "ice.csv", index=False
    )
    plan = yaml.safe_load((ROOT / "configs/adam.yaml").read_text().replace("data/adam/cut1/", ""))
    plan["imputation"]["m"], plan["gates"] = M, {"missing_share": {"max": 0.1, "action": "warn"}}
    plan["submission"] = plan.get("submission", {}) | {"outputs": "all"}
    plan["estimands"]["mar"]["sensitivity"] = {
        "deltas": {"High Dose": [0, 20], "Placebo": [-1, 0]},
        "terms": HIGH,
    }
    rules = {
        "withdrawal": {"if": "DCSREAS == 'Withdrawal by Subject'", "after": "ADT > TRTEDT"}
        | {"strategy": "composite", "value": "baseline"},
        "rescue": {"strategy": "hypothetical"},
    }
    plan["estimands"]["mixed"] = {
        "trial": {"on_event": rules, "intercurrent_events": "ice.csv"},
        "analyses": {"ancova": {"model": "ancova"}, "response": {"model": "cmh", "responder": "CHG <= -4.5"}},
    }
    (folder / "plan.yaml").write_text(yaml.safe_dump(plan, sort_keys=False))
    return folder / "plan.yaml"


@pytest.fixture(scope="module")
def journey(tmp_path_factory):
    folder = tmp_path_factory.mktemp("journey")
    rescued = [[f"SIM01-{number:03}", 8, "rescue", "JR"] for number in (2, 3, 5)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PREFECT_API_URL", prefect_api())
        patch.setenv("IMPUTEFLOW_HOME", str(folder / "home"))
        patch.chdir(folder)
        assert cli("lock", write_plan(folder, "cut1", rescued)).status == 0
        first = imf.run(folder / "plan.yaml")
        rescued[0][3] = "MAR"
        done = cli("run", write_plan(folder, "cut2", rescued))
        assert done.status == 0, done.err
        for file in ("adsl.xpt", "adeff.xpt", "ice.csv"):
            (folder / file).unlink()
        patch.setattr(transport, "_ROWS_AT_ONCE", 1000)
        for form, files in {
            "adam": "admi.xpt admi.json admi.ndjson",
            "ard": "ard.json",
            "tables": "t.rtf t.docx",
        }.items():
            for file in files.split():
                exported = cli("export", "latest", "--format", form, "--out", file)
                assert exported.status == 0, exported.err
        yield SimpleNamespace(folder=folder, first=first, run=imf.load_run(), out=done.out)


def outcomes(cut):
    table = imf.read_table(DATA / cut / "adeff.xpt")
    return table[(table.PARAMCD == "SYMTOT") & table.DTYPE.isna() & (table.AVISITN > 0)]


def test_every_page_leads_with_the_primary_result_and_one_missing_share(journey):
    run, share = journey.run, 1 - len(outcomes("cut2")) / 720
    high, low = run.results["primary"]
    assert (high["estimand"], high["analysis"], high["term"], low["term"]) == ("mar", "ancova", HIGH, LOW)
    assert (
        high["estimate"] == run.results["estimands"]["mar"]["analyses"]["ancova"]["terms"][HIGH]["estimate"]
    )
    cli("dashboard", "--out", "board")
    for page in (journey.out, run.report.read_text(), (journey.folder / "board/index.html").read_text()):
        text = re.sub(r"<[^>]*>", " ", re.sub(r"(?s)<(svg|style|script)\b.*?</\1>", "", page))
        term, number = (
            re.search(r"\w+ Dose - Placebo @ \w+", text),
            re.search(r"(?<!\w)[-−](\d+\.(\d+))", text),
        )
        assert (term[0], -float(number[1])) == (HIGH, round(high["estimate"], len(number[2])))
        assert f"{share:.1%}" in page and "missing at random" in page
        assert "Symptom Total Score, change from baseline" in page
    client = Tracker(Workspace.at()).client
    tracked = client.get_run(run.run_id)
    assert tracked.data.metrics["Primary - High Dose - Placebo at 12 - estimate"] == high["estimate"]
    assert tracked.data.metrics["missing_share"] == pytest.approx(share)
    assert f"{run.run_id}/artifacts/report.html" in tracked.data.tags["mlflow.note.content"]
    kind = client.get_experiment(tracked.info.experiment_id).tags["mlflow.experimentKind"]
    assert kind == "custom_model_development"
    assert run.results["gates"][0]["value"] == pytest.approx(share)
    assert "gate_missing_share" in [each["code"] for each in run.results["verdict"]["findings"]]


def test_the_methods_count_what_was_done(journey):
    seen, subjects = outcomes("cut2"), imf.read_table(DATA / "cut2/adsl.xpt")
    missed = subjects[~subjects.USUBJID.isin(seen.USUBJID[seen.AVISITN == 12])]
    jumped = (missed.DCSREAS == "Adverse Event").sum()
    text = " ".join(each.text for each in docx.Document("t.docx").paragraphs)
    assert f"Of the {len(missed)} subjects whose last visit was imputed" in text
    assert (
        f"jump to reference for {jumped}" in text and f"missing at random for {len(missed) - jumped}" in text
    )
    assert "BASE, with an effect for each visit; and SITEGR1, with one effect for all visits" in text
    assert "2 values from 0 to 20 in High Dose" in text and "weigh as their subjects do" in text


def test_the_lock_and_the_diff_say_what_a_file_decides(journey):
    assert (
        "followed the locked plan" in journey.out and "come from ice.csv, and are not locked" in journey.out
    )
    found = cli_json("diff", journey.first.run_id, "latest")
    assert [(each["file"], each["strategy_changed"], each["added"]) for each in found["events"]] == [
        ("ice.csv", 1, 0)
    ]
    assert found["data"]["subjects_added"] == 30
    change, value = found["data"]["cells"]
    assert (change["visit"], change["column"], value["column"]) == (12, "CHG", "AVAL")
    right = outcomes("cut2").set_index(["USUBJID", "AVISITN"]).CHG[change["subject"], 12]
    assert (change["before"], change["after"]) == (right + 10, right)
    assert change["subject"] in cli("diff", journey.first.run_id, "latest").out
    assert cli_json("reproduce", "latest")["identical"] and cli("verify").status == 0


def test_the_adam_file_gives_back_each_estimands_result(journey):
    adam = imf.read_table("admi.xpt")
    analysed = adam[(adam.ANL01FL == "Y") & (adam.AVISITN == 12)]
    for name, part in journey.run.results["estimands"].items():
        sets = analysed[name == analysed.AGRPID].groupby("IMPNUM")
        fits = [
            smf.ols("CHG ~ C(TRTP, Treatment('Placebo')) + BASE + SITEGR1", each).fit() for _, each in sets
        ]
        estimates, errors = np.array([(each.params.iloc[1], each.bse.iloc[1]) for each in fits]).T
        expected = part["analyses"]["ancova"]["terms"][HIGH]
        assert estimates.mean() == pytest.approx(expected["estimate"], abs=1e-10)
        total = (errors**2).mean() + (1 + 1 / M) * estimates.var(ddof=1)
        assert total**0.5 == pytest.approx(expected["std_error"], abs=1e-10)
    responders = (analysed[analysed.AGRPID == "mixed"].CRIT1FL == "Y").groupby(analysed.TRTP).mean()
    terms = journey.run.results["estimands"]["mixed"]["analyses"]["response"]["terms"]
    assert responders["High Dose"] - responders["Placebo"] == pytest.approx(
        terms[HIGH]["estimate"], abs=1e-10
    )


def test_each_row_can_be_traced_and_no_observation_is_overwritten(journey):
    adam, source = imf.read_table("admi.xpt"), outcomes("cut2")
    np.testing.assert_allclose(adam.AVAL, adam.BASE + adam.CHG.where(adam.ABLFL != "Y", 0))
    assert (adam.groupby(["AGRPID", "IMPNUM", "USUBJID"]).ABLFL.count() == 1).all()
    assert (
        not adam.duplicated(["USUBJID", "ASEQ"]).any() and adam.attrs["labels"]["DTYPE"] == "Derivation Type"
    )
    keys = ["AGRPID", "IMPNUM", "USUBJID", "AVISITN"]
    assert adam[keys].equals(adam[keys].sort_values(keys, ignore_index=True))
    one = adam[(adam.AGRPID == "mixed") & (adam.IMPNUM == 1) & adam.ABLFL.isna()]
    observed = one[one.DTYPE.isna()].merge(
        source, left_on=["USUBJID", "SRCSEQ"], right_on=["USUBJID", "ASEQ"]
    )
    assert len(observed) == len(source) and (observed.AVAL_x == observed.AVAL_y).all()
    assert (observed.ADT_x == observed.ADT_y).all() and one.ADT[one.DTYPE.notna()].isna().all()
    cells = journey.run.results["estimands"]["mixed"]["trial"]["cells"]
    totals = {kind: np.sum(list(by_arm.values())) for kind, by_arm in cells.items()}
    assert (one.ANL01FL.isna().sum(), (one.DTYPE == "BLOCF").sum()) == (
        totals["set_aside"],
        totals["assigned"],
    )
    assert (one.IMPMETH == "Jump to reference").sum() == totals["jump_to_reference"] > 0
    assert (
        set(one.ICESTRAT[one.DTYPE == "BLOCF"]) == {"Composite"}
        and (one.CHG[one.DTYPE == "BLOCF"] == 0).all()
    )
    described = pd.read_csv("admi-variables.csv").set_index("name").derivation
    assert (described["SITEGR1"], described["ADT"]) == ("ADSL.SITEGR1", "ADEFF.ADT")


def test_dataset_json_is_read_back_equal_and_a_run_gives_the_same_bytes(journey):
    adam = imf.read_table("admi.xpt")
    for file in ("admi.json", "admi.ndjson"):
        again = imf.read_table(file)
        pd.testing.assert_frame_equal(again, adam, check_dtype=False, check_exact=True)
        assert again.attrs["labels"] == adam.attrs["labels"]
    assert json.loads((journey.folder / "admi.json").read_text())["records"] == len(adam)
    cli("export", "latest", "--format", "adam", "--out", "again")
    assert (journey.folder / "again/admi.xpt").read_bytes() == (journey.folder / "admi.xpt").read_bytes()


def test_haven_reads_the_file_and_mice_pools_it_to_the_same_numbers(journey):
    needs = ["Rscript", "-e", "library(haven); library(mice)"]
    if not shutil.which("Rscript") or subprocess.run(needs, capture_output=True).returncode:
        pytest.skip("R with haven and mice is not installed")
    program = """
        d <- subset(haven::read_xpt("admi.xpt"), AGRPID == "jump" & ANL01FL == "Y" & AVISITN == 12)
        stopifnot(inherits(d$ADT, "Date"))
        fit <- function(s) lm(CHG ~ relevel(factor(TRTP), "Placebo") + BASE + SITEGR1, s)
        row <- summary(mice::pool(mice::as.mira(lapply(split(d, d$IMPNUM), fit))))[2, ]
        cat(sprintf("%.15g", unlist(row[c("estimate", "std.error", "df", "p.value")])))
    """
    done = subprocess.run(["Rscript", "-e", program], capture_output=True, text=True, check=True)
    ours = journey.run.results["estimands"]["jump"]["analyses"]["ancova"]["terms"][HIGH]
    expected = [ours[key] for key in ("estimate", "std_error", "df", "p_value")]
    assert list(map(float, done.stdout.split())) == pytest.approx(expected, rel=1e-8)


def test_every_number_in_a_table_is_a_row_of_the_results_data(journey):
    rows = json.loads((journey.folder / "ard.json").read_text())
    known = {}
    for row in (row for row in rows if isinstance(row["stat"], int | float)):
        known.setdefault(row["fmt_fun"], []).append(row["stat"])
    rtf, count = (journey.folder / "t.rtf").read_text(), 0
    for cell in (
        cell for table in docx.Document("t.docx").tables for row in table.rows[1:] for cell in row.cells[1:]
    ):
        assert escaped(cell.text) in rtf
        for text in re.findall(r"-?\d+\.?\d*", cell.text) if not re.search("[a-z<]", cell.text) else ():
            decimals, count = len(text.partition(".")[2]), count + 1
            assert np.abs(np.array(known[decimals]) - float(text)).min() <= 0.5001 * 10.0**-decimals
    assert count > 500
    where = {
        "group1_level": "mar",
        "group3_level": "12",
        "group4_level": "High Dose - Placebo",
        "group6": None,
    }
    [estimate] = (row["stat"] for row in rows if (where | {"stat_name": "estimate"}).items() <= row.items())
    assert estimate == journey.run.results["primary"][0]["estimate"]
    efficacy = [[cell.text for cell in row.cells] for row in docx.Document("t.docx").tables[3].rows]
    difference = efficacy[[row[0] for row in efficacy].index("Week 12") + 5]
    assert difference[efficacy[0].index("High Dose\n(N=80)")].startswith(f"{estimate:.1f} (")


def test_the_stacked_exports_keep_labels_and_dates_and_say_what_they_cannot_fill(journey):
    for form, file in (("sas", "sets.xpt"), ("stata", "sets.dta")):
        done = cli("export", "latest", "--format", form, "--estimand", "mar", "--out", file)
        assert "AVAL: In the sets it does not follow the imputed outcome" in done.err
        table = imf.read_table(file)
        assert table.attrs["labels"]["CHG"] == "Change from Baseline"
        assert pd.Timestamp(table.ADT[0]) == pd.Timestamp(outcomes("cut2").ADT.iloc[0])


def test_a_name_that_does_not_fit_is_refused_and_nothing_is_written(journey):
    done = cli("export", "latest", "--format", "adam", "--out", "none/imputed_sets.xpt")
    assert done.status == 2 and "IMPUTED_SETS" in done.err and not (journey.folder / "none").exists()


def test_every_misfit_is_listed():
    frame = pd.DataFrame({"BASELINE_1": [1e-90], "NOTE": ["é" * 101], "Y": [1.0]})
    labels, kinds = ["Baseline", "Größe", "y" * 41], ["float", "text", "float"]
    variables = [Variable(*each, "Derived", "") for each in zip(frame, labels, kinds, strict=True)]
    stream = Stream("ADMI", "", "S", "", variables, lambda: iter([frame])).measured()
    with pytest.raises(imf.ImputeflowError) as caught:
        transport.require_fit(stream)
    assert str(caught.value).count("\n- ") == 6 and "202 bytes" in str(caught.value)
    assert "NOTE has text that is not ASCII" in str(caught.value)


@pytest.mark.parametrize(
    ("name", "value", "decimals", "text"),
    [
        ("estimate", 0.125, 2, "0.13"),
        ("estimate", -2.5, 0, "-3"),
        ("estimate", 0.285, 2, "0.29"),
        ("estimate", -0.004, 2, "0.00"),
        ("p.value", 0.00009, 4, "<0.0001"),
    ],
)
def test_halves_are_rounded_away_from_zero(name, value, decimals, text):
    assert str(Statistic(Place(), name, value, decimals, None, "")) == text


def test_rtf_escapes_its_own_signs_and_all_but_ascii():
    assert escaped("{a\\}χ😀") == r"\{a\\\}\u967?\u-10179?\u-8704?"
