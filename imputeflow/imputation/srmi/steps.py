"""An iteration, planned once: what each column's update fits, on which rows, and under which rules."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

import numpy as np

from imputeflow.errors import PlanError
from imputeflow.imputation.conditional.model import Method
from imputeflow.imputation.conditional.regression import Predictors
from imputeflow.imputation.conditional.scales import Scale
from imputeflow.imputation.conditional.support import Support
from imputeflow.imputation.srmi.clusters import Clustering
from imputeflow.imputation.srmi.design import PredictorMatrix, Term
from imputeflow.imputation.srmi.evidence import Evidence
from imputeflow.imputation.srmi.options import Adjustment
from imputeflow.imputation.srmi.rules import Rule
from imputeflow.imputation.srmi.variables import CodedTable, Variable
from imputeflow.plan.expression import Expression

# Imputed values are extreme when their mean lies this many observed ranges outside the observed range. A
# heavy-tailed draw can do that once; a chain that does it for several iterations in a row has diverged.
EXTREME = 50


@dataclass(eq=False)
class Case:
    """One model for some of a column's cells. `cells` are positions among its missing rows; None is all."""

    method: Method
    terms: Sequence[Term]
    cells: np.ndarray | None = None
    fits_all_rows: bool = False
    without: tuple[str, ...] = ()
    columns: np.ndarray = field(init=False)
    columns_and_response: np.ndarray = field(init=False)
    predictors: Predictors = field(init=False)

    def place_in(self, design: PredictorMatrix, response: Term) -> None:
        self.columns, self.predictors = design.select(self.terms)
        self.columns_and_response = np.append(self.columns, response.place.start)


@dataclass(eq=False)
class Step:
    """The update of one column. `first` serves the first sweep, when later columns are not yet imputed."""

    variable: Variable
    own: Term
    scale: Scale
    method: Method
    terms: Sequence[Term]
    first: Case
    cases: Sequence[Case]
    dependents: Sequence[Term] = ()
    rules: Sequence[Rule] = ()
    adjustments: Sequence[tuple[Adjustment, Expression | None]] = ()
    # The positions of the outcome models whose likelihoods weight its draws.
    outcomes: tuple[int, ...] = ()
    # Which observed rows also have the columns that are nearly collinear with it. The second iteration learns from
    # these alone, since the first one's draws ignore a relation that is all but exact, and are slow to forget that.
    with_collinear: np.ndarray | None = None
    # The observed rows that its skip pattern asks, if it has one.
    asked: np.ndarray | None = None
    is_count: bool = False
    # Observed values that were computed from it, which weight its draws too.
    evidence: Sequence[Evidence] = ()
    # How many proposals a weighted cell gets at first.
    tries: int = 0
    # The outcome model that it is drawn from, if it is that one's response.
    response_of: int | None = None
    # The clusters within which it is constant, if it is.
    level: Clustering | None = None

    def __post_init__(self) -> None:
        variable = self.variable
        observed = variable.values[variable.observed]
        self.y = self.scale.forward(observed)
        self.least, self.most = float(observed.min()), float(observed.max())
        self.whole_numbers = variable.whole_numbers and self.scale.power is None
        self.is_number = not variable.column.is_categorical
        self.centre = float(self.own.centre[0] if self.is_number else self.y.mean())
        self.spread = float(self.own.scale[0] if self.is_number else self.y.std())
        self.every_cell = np.arange(len(variable.missing))
        only_copies = all(case.method.model_class.copies_donors for case in (self.first, *self.cases))
        self.may_stray = not only_copies or bool(self.adjustments) or self.scale.power is not None
        stays_whole = all(case.method.model_class.keeps_whole_numbers for case in (self.first, *self.cases))
        stays_whole &= not self.adjustments and (variable.integer_range or (0, np.inf))[1] > 2**32
        self.is_bounded = self.is_number and (
            variable.has_bounds
            or bool(self.scale.power)
            or (self.may_stray and variable.whole_numbers and not stays_whole)
        )
        self.is_plain = not (
            self.is_bounded
            or self.rules
            or self.outcomes
            or self.evidence
            or self.scale.power is not None
            or any(case.method.plan.round_to_observed for case in self.cases)
        )
        self.shares_products = (
            variable.condition is None
            and variable.learning_rows is None
            and self.least < self.most
            and self.level is None
            and self.response_of is None
            and all(case.method.plan.name != "random_intercept" for case in self.cases)
        )

    @cached_property
    def code_weights(self) -> np.ndarray:
        """What turns a category's standardised indicators into its standardised code."""
        return (self.distinct_values[1:] - self.distinct_values[0]) * self.own.scale / self.spread

    @cached_property
    def support(self) -> Support:
        """The values in the rows that were asked: a skipped row's `otherwise` is no value to draw."""
        variable = self.variable
        return Support(
            self.scale.forward(variable.values[variable.observed if self.asked is None else self.asked]),
            self.is_count,
        )

    @cached_property
    def distinct_values(self) -> np.ndarray:
        return np.unique(self.variable.values[self.variable.observed])


def settled_rows(steps: Sequence[Step], row_count: int) -> dict[Step, np.ndarray]:
    """After each step, which of its rows wait for no column that one of their blocks omitted."""
    if not any(case.without for step in steps for case in step.cases):
        return {}
    position = {step.variable.name: number for number, step in enumerate(steps)}
    waits_for, settled = np.zeros(row_count, dtype=np.intp), {}
    for number, step in enumerate(steps):
        for case in step.cases:
            if case.without:
                rows = step.variable.missing[case.cells]
                waits_for[rows] = np.maximum(waits_for[rows], max(position[name] for name in case.without))
        settled[step] = waits_for[step.variable.missing] <= number
    return settled


def update_order(
    table: CodedTable, targets: Sequence[Variable], declared: Sequence[str], rank: Callable[[str], int]
) -> list[Variable]:
    """The declared columns first, then the rest by `rank` and rising missing count.

    A column's gates always precede it. So do the inputs of its bounds, unless the order was declared or those bounds
    go in a circle.
    """
    key = ("imputation", "visit_order")
    by_name = {variable.name: variable for variable in targets}
    listed = [name for each in declared for name in table.named(each, key) if name in by_name]
    others = sorted(by_name, key=lambda name: (rank(name), len(by_name[name].missing)))
    wanted = list(dict.fromkeys([*listed, *others]))

    def inputs(name: str, *expressions: object) -> set[str]:
        columns = [column for each in expressions if isinstance(each, Expression) for column in each.columns]
        return (set(table.sources(columns)) & set(by_name)) - {name}

    gates = {name: inputs(name, by_name[name].condition) for name in wanted}
    try:
        TopologicalSorter(gates).prepare()
    except CycleError as error:
        circle = " -> ".join(error.args[1])
        raise PlanError(
            f"Skip patterns depend on each other in a cycle ({circle}). Remove one only_if.",
            ("data", "columns"),
        ) from None
    bounds = {
        name: set() if name in listed else inputs(name, by_name[name].low, by_name[name].high)
        for name in wanted
    }
    order: list[str] = []
    while wanted:
        waiting = set(wanted)
        ready = [name for name in wanted if waiting.isdisjoint(gates[name])]
        order.append(next((name for name in ready if waiting.isdisjoint(bounds[name])), ready[0]))
        wanted.remove(order[-1])
    if [name for name in order if name in listed] != list(dict.fromkeys(listed)):
        raise PlanError("A column comes before one that its only_if reads. Put that one first.", key)
    return [by_name[name] for name in order]
