"""The plan's `mnar`, checked against the columns and their methods."""

from collections.abc import Mapping

from imputeflow.errors import PlanError
from imputeflow.imputation.conditional.model import Method
from imputeflow.imputation.srmi.options import Adjustment, SrmiOptions
from imputeflow.imputation.srmi.variables import CodedTable
from imputeflow.plan.expression import Expression


def read_adjustments(
    options: SrmiOptions, table: CodedTable, methods: Mapping[str, Method]
) -> dict[str, list[tuple[Adjustment, Expression | None]]]:
    found = {}
    for given, adjustments in options.mnar.items():
        key = ("imputation", "mnar", given)
        names = [name for name in table.named(given, key) if name in methods]
        if not names:
            raise PlanError("Nothing is drawn for this column, so the adjustment would do nothing.", key)
        for name in names:
            column = table.variables[name].column
            is_ordered = column.type != "nominal" and not methods[name].model_class.copies_donors
            if column.is_categorical and (not is_ordered or any(each.scale != 1 for each in adjustments)):
                raise PlanError(
                    "A category takes only a shift of log odds, in a binary or ordinal model.", key
                )
            found[name] = [(a, table.parse(a.where, key) if a.where else None) for a in adjustments]
    return found
