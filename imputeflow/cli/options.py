"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter, validators

Json = Annotated[bool, Parameter(name="--json", help="Print the result alone, as JSON.", show_default=False)]
Home = Annotated[
    Path | None, Parameter(help="The workspace folder. Default: IMPUTEFLOW_HOME, or ./.imputeflow.")
]
Workers = Annotated[int, Parameter(help="Processes that draw sets.", validator=validators.Number(gte=1))]
Reason = Annotated[str | None, Parameter(help="Why this is done; kept in the ledger.")]
