"""A finished run, in the terminal."""

from pathlib import Path

from imputeflow.cli.terminal import print_events, print_json, print_result_table, say
from imputeflow.record.store.ledger import Ledger, runs_in
from imputeflow.record.store.load import Run
from imputeflow.record.store.plans import lock_statement
from imputeflow.record.store.shared import merged, shared_ledgers
from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking.tracker import DEFAULT_UI, run_link
from imputeflow.servers.access import Door
from imputeflow.study.pooled import FMI_NOTE, shows_fmi
from imputeflow.study.primary import leads_with_primary, primary_table
from imputeflow.study.results import Results
from imputeflow.study.steps import results_by_step
from imputeflow.system import make_output_private, quoted
from imputeflow.tables import ResultTable


def print_run(run: Run, out: Path | None, json: bool) -> None:
    if run.skipped:
        say(
            f"Nothing has changed since run {run.run_id}, so it is skipped. --force runs it again.",
            aside=json,
        )
        entries = merged([Ledger(run.workspace), *shared_ledgers(run.workspace)])
        if runs_in(entries)[-1]["run_id"] != run.run_id:
            say("Other runs came after it, so `latest` does not name it.", aside=json)
    if json:
        print_json(run.results)
        return
    results = run.parsed_results
    assert results.data and results.verdict
    drawn = (
        f"{len(results.estimands)} estimands, seed {results.seed}" if results.estimands else _sets_of(results)
    )
    say(f"\n{results.name} ({run.summary['cut']}): {results.data.rows} rows, {drawn}")
    if missing := results.missing:
        say(f"Missing: {missing.number:,} of {missing.total:,} {missing.unit} ({missing.share:.1%})")
    say()
    if leads_with_primary(run.plan, results):
        print_result_table(primary_table(results.primary))
    printed = []
    for name, part in results.estimands.items():
        reused = f", reused from run {part.sets_reused_from}" if part.sets_reused_from else ""
        say(f"== Estimand {name}: {_sets_of(part)}{reused}\n")
        printed += _print_tables(part)
    if shows_fmi([*printed, *_print_tables(results)]):
        say(FMI_NOTE + "\n")
    in_verdict = {(each["column"], each["problem"]) for each in results.verdict.findings}
    print_events(event for event in results.events if (event.column, event.message) not in in_verdict)
    for each in results.verdict.findings:
        say(f"Check: {each['column'] + ': ' if each['column'] else ''}{each['problem']} {each['remedy']}")
    resumed = sum(
        each.get("sets_resumed", 0) for each in (run.manifest, *run.manifest.get("estimands", {}).values())
    )
    if results.sets_reused_from:
        say(f"The sets were reused from run {results.sets_reused_from}.")
    elif resumed and not run.skipped:
        say(f"Resumed from {resumed} sets of a run that did not finish.")
    if run.manifest["lock"]:
        say(lock_statement(run.manifest["lock"]))
    say(f"Verdict: {results.verdict.status}")
    say(f"Run:     {run.run_id}")
    say(f"Report:  {out / 'report.html' if out else run.report}")
    say(f"MLflow:  {_how_to_open(run)}")
    if results.primary and (cuts := _link(run, None)):
        say(f"Cuts:    {cuts}")


def _sets_of(results: Results) -> str:
    if not results.m:
        return "no imputation was needed"
    return f"{results.imputed_cells} imputed values, {results.m} sets, seed {results.seed}"


def _print_tables(results: Results) -> list[ResultTable]:
    steps = results_by_step(results).values()
    tables = [table for result in steps for table in result.to_tables() if table.in_terminal]
    for table in tables:
        print_result_table(table)
    return tables


def _link(run: Run, run_id: str | None) -> str | None:
    """With the secret only while the port is known to be `up`'s."""
    tracked, ui = run.manifest["mlflow"], run.workspace.servers().get("mlflow")
    if ui and not tracked["address"]:
        make_output_private()
        ui = Door(run.workspace.secret()).link(ui)
    return run_link(ui or DEFAULT_UI, tracked["address"], tracked["experiment_id"], run_id)


def _how_to_open(run: Run) -> str:
    workspace, tracked, link = run.workspace, run.manifest["mlflow"], _link(run, run.run_id)
    running = workspace.servers().get("mlflow")
    if tracked["address"] or running:
        return link or f"run {run.run_id} in {tracked['address']}"
    home = "" if workspace == Workspace.at() else f" --home {quoted(workspace.home)}"
    return f"start `imputeflow up{home}` and open its MLflow link, then {link}"
