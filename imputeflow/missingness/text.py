"""The methods' sentences on what is missing."""

from collections.abc import Iterator

from imputeflow.missingness.result import Missingness
from imputeflow.number_formats import p_value
from imputeflow.plan.schema import Plan


def table_sentences(missingness: Missingness, plan: Plan) -> Iterator[str]:
    rows, complete = missingness.rows, missingness.complete_rows
    yield f"The table had {rows:,} rows{f', from the rows in which {plan.data.where}' if plan.data.where else ''}."
    shares = {name: each.fraction for name, each in missingness.incomplete.items()}
    if not shares:
        yield "No value was missing."
        return
    most = max(shares, key=shares.__getitem__)
    yield (
        f"Values were missing in {len(shares)} of {len(missingness.columns)} variables, most often in "
        f"{most} ({shares[most]:.1%}), and {complete:,} rows ({complete / rows:.1%}) were complete."
    )


def little_sentences(missingness: Missingness) -> Iterator[str]:
    if missingness.incomplete and (little := missingness.little).reason is None:
        shown = "< 0.001" if (little.p_value or 0) < 0.001 else f"= {p_value(little.p_value)}"
        yield (
            f"Little's (1988) test of missing completely at random gave χ² = {little.statistic:,.1f} on "
            f"{little.df:,} degrees of freedom (p {shown})."
        )
