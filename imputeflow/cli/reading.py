"""Options that say how to read a table which is given without a plan."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from imputeflow.errors import PlanError

if TYPE_CHECKING:
    from imputeflow.plan.data import DataPlan


@Parameter(name="*", group="Reading the table (the plan's data keys)")
@dataclass(frozen=True, kw_only=True)
class Reading:
    where: Annotated[str | None, Parameter(help='The rows to keep, such as "age >= 18".')] = None
    sheet: Annotated[str | None, Parameter(help="The workbook's sheet.")] = None
    encoding: Annotated[str | None, Parameter(help="Such as cp1252.")] = None
    delimiter: Annotated[str | None, Parameter(help="One character, or tab.")] = None
    decimal: Annotated[Literal[".", ","] | None, Parameter(help="The decimal mark.")] = None
    header_row: Annotated[
        list[int] | None, Parameter(help="The line with the column names; repeat it for headings to skip.")
    ] = None
    date_order: Annotated[Literal["dmy", "mdy"] | None, Parameter(help="Day or month first.")] = None
    na_values: Annotated[
        list[str] | None, Parameter(help="A code for missing; may be repeated.", allow_leading_hyphen=True)
    ] = None
    query: Annotated[str | None, Parameter(help="The SQL query, for a database.")] = None

    def keys(self) -> dict[str, object]:
        keys = {name: value for name, value in vars(self).items() if value is not None}
        return (
            keys | {"header_row": self.header_row[0]}
            if self.header_row and len(self.header_row) == 1
            else keys
        )

    def plan(self, path: Path) -> "DataPlan":
        from imputeflow.plan.data import DataPlan
        from imputeflow.section import parse_section

        # A path loses one of the two slashes, and a password would stay in the shell's history.
        is_address = re.match(r"[\w+]{2,}:[/\\]", str(path)) and not path.exists()
        written = path.as_posix().replace(":/", "://", 1) if is_address else str(path)
        plan = parse_section(DataPlan, {"path": written, **self.keys()}, ("data",))
        if is_address and (not plan.is_url or re.search("[@?]", written)):
            raise PlanError("Put the database's URL in an environment variable, and give env:ITS_NAME here.")
        return plan
