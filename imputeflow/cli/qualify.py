"""`imputeflow qualify`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from imputeflow.cli.options import Json
from imputeflow.cli.terminal import print_json, print_table, progress_bars, say


def qualify(
    *,
    full: Annotated[bool, Parameter(help="Add the cases that draw 1,000 sets.", show_default=False)] = False,
    out: Annotated[Path, Parameter(help="The folder for the dated report.")] = Path(),
    json: Json = False,
) -> int:
    """Check this installation against published and recomputed results, and write a validation report."""
    from imputeflow.flows.launch import usable_folder
    from imputeflow.qualification import suite as qualification
    from imputeflow.qualification.cases.case import failures
    from imputeflow.record.store.environment import code_version, describe_environment
    from imputeflow.record.store.files import utc_now, write_json, write_text
    from imputeflow.report.qualification import FIGURES, figures, qualification_markdown, render_qualification
    from imputeflow.system import current_user

    folder = usable_folder(out)
    time, user, versions = utc_now(), current_user(), code_version()
    with progress_bars() as progress:
        found = qualification.qualify(full, progress)
    environment, title = describe_environment(), f"imputeflow {versions['imputeflow']}"
    installation = {
        "Run by": user,
        "Platform": environment["platform"],
        "Python": environment["python"],
        "BLAS": environment["blas"],
        **versions,
    }
    results = found.to_json() | {"time": time, "user": user, "versions": versions, "environment": environment}
    report = folder / f"qualification-{time.replace(':', '')}.html"
    write_text(report, render_qualification(found, title, time, installation))
    write_text(report.with_suffix(".md"), qualification_markdown(found, title, time, installation))
    write_json(report.with_suffix(".json"), results)
    failed = failures(found.checks)
    if json:
        print_json(results)
    else:
        if failed:
            rows = [(each.source, each.quantity, *figures(each)) for each in failed]
            print_table("Failed", ["Source", "Quantity", *FIGURES], rows, text_columns=2)
        say(found.summary)
        say(f"Report: {report}")
    return 1 if failed else 0
