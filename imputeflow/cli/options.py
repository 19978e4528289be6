"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter, validators

Json = Annotated[bool, Parameter(name="--json", help="Print the result alone, as JSON.", show_default=False)]
Home = Annotated[
    Path | None, Parameter(help="The workspace folder. Default: IMPUTEFLOW_HOME, or ./.imputeflow.")
]
Workers = Annotated[
    int | None,
    Parameter(
        help="Sets to draw at once. Default: one, or all cores for a long job.",
        validator=validators.Number(gte=1),
    ),
]
Reason = Annotated[str | None, Parameter(help="Why this is done; kept in the ledger.")]
Out = Annotated[Path | None, Parameter(help="A folder for results.json, report.html and the completed sets.")]
Force = Annotated[
    bool, Parameter(help="Run, and draw every set, even if nothing has changed.", show_default=False)
]
Runner = Annotated[str, Parameter(help="Where sets are drawn: local, dask, or a Dask scheduler's address.")]
RunName = Annotated[str, Parameter(help="A run's id, a unique prefix, latest, or an exported zip.")]
