"""An estimand's attributes, as every kind of endpoint shows them."""

from collections.abc import Mapping

from imputeflow.tables import ResultColumn, ResultTable


def estimand_table(attributes: Mapping[str, object]) -> ResultTable:
    names = [name.replace("_", " ").capitalize() for name in attributes]
    columns = [ResultColumn("Attribute", names), ResultColumn("As planned", list(attributes.values()))]
    return ResultTable("Estimand", columns, in_terminal=False)
