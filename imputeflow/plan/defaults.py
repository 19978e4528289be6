"""The method that a column gets where the plan names none. A lock holds these."""

from imputeflow.plan.data import ColumnType

# The engines that take a method for each column.
CHAINED_ENGINES = ("srmi", "block_srmi")
DEFAULT_METHODS: dict[ColumnType, str] = {
    "continuous": "matched_residual",
    "count": "matched_residual",
    "date": "pmm",
    "semicontinuous": "two_part",
    "binary": "logistic",
    "nominal": "multinomial",
    "ordinal": "ordinal",
}
