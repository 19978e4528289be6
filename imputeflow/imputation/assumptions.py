"""The terms that the imputation models had. The sets carry this, so that any later analysis can be checked."""

from collections.abc import Iterable, Mapping

from pydantic import BaseModel, ConfigDict

from imputeflow.data.dataset import Dataset
from imputeflow.plan.formula import Term

# Stands for a cluster column, where replicate weights show the clusters.
REPLICATES = "(replicate weights)"


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Predictors(_Record):
    """A model's predictors: each column that it does not omit, and `terms` as `spelled` writes them."""

    omits: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()


class OutcomeModel(Predictors):
    """An analysis model whose likelihood weighted the draws of its covariates."""

    family: str
    response: tuple[str, ...]
    # As `Demand.response_in_full` writes them.
    serves: tuple[str, ...] = ()


class ColumnModel(Predictors):
    """The model that imputed one column.

    `outcomes` are the positions, in `Assumptions.outcomes`, of the outcome models that weighted its draws.
    `obstacle` says why none did.
    """

    # Terms that no analysis asked for. They were chosen from the data, and are bent or cut off in their tails.
    curves: tuple[str, ...] = ()
    finds_own_terms: bool = False
    # Whether it suits any transformation of the column itself, as a model for levels or a donor method does.
    has_any_scale: bool = False
    on_log_scale: bool = False
    cluster: str | None = None
    # The strata in which the cluster's labels start anew.
    cluster_within: tuple[str, ...] = ()
    outcomes: tuple[int, ...] = ()
    # The outcome that it was drawn from.
    response_of: int | None = None
    obstacle: str | None = None


class Assumptions(_Record):
    """What an engine's models assumed. Every effect may differ between the groups of `by`.

    A joint model imputes all its columns together. A term that it omits is logged under `code`, if that is given, with
    the `remedy`. `slopes` are its random slopes; None stands for an unstructured covariance, which contains them all.
    """

    columns: tuple[str, ...]
    categorical: tuple[str, ...]
    # The table's other columns. One that is in neither list was added to the sets later.
    left_out: tuple[str, ...]
    models: dict[str, ColumnModel]
    derived: dict[str, tuple[str, ...]] = {}
    outcomes: tuple[OutcomeModel, ...] = ()
    by: tuple[str, ...] = ()
    # Columns by which an analysis may choose rows, although they form no groups.
    subgroups: tuple[str, ...] = ()
    slopes: tuple[str, ...] | None = ()
    is_joint: bool = False
    code: str | None = None
    remedy: str = ""

    @classmethod
    def of(
        cls, dataset: Dataset, columns: Iterable[str], models: Mapping[str, ColumnModel], **more: object
    ) -> "Assumptions":
        used = dict.fromkeys(columns)
        return cls.model_validate(
            {
                "columns": [str(name) for name in used],
                "categorical": [str(name) for name in used if dataset.columns[name].is_categorical],
                "left_out": [str(name) for name in dataset.columns if name not in used],
                "models": {str(name): model for name, model in models.items()},
                **more,
            }
        )

    def in_every_group(self, others: Iterable["Assumptions"], by: Iterable[str]) -> "Assumptions":
        """The terms that the models of all groups had, for each column that was imputed in any group."""
        models, outcomes = dict(self.models), list(self.outcomes)
        for other in others:
            for name, model in other.models.items():
                # A group with nothing to impute in a column has no outcome model for it, so positions differ.
                places = tuple(range(len(outcomes), len(outcomes) + len(other.outcomes)))
                own = None if model.response_of is None else places[model.response_of]
                moved = model.model_copy(
                    update={"outcomes": tuple(places[i] for i in model.outcomes), "response_of": own}
                )
                models[name] = _in_common(models[name], moved) if name in models else moved
            outcomes += other.outcomes
        return self.model_copy(
            update={"models": models, "outcomes": tuple(outcomes), "by": tuple(map(str, by))}
        )


def _in_common(one: ColumnModel, other: ColumnModel) -> ColumnModel:
    return one.model_copy(
        update={
            "omits": tuple(dict.fromkeys([*one.omits, *other.omits])),
            "terms": tuple(term for term in one.terms if term in other.terms),
            "curves": tuple(term for term in one.curves if term in other.curves),
            "on_log_scale": one.on_log_scale and other.on_log_scale,
            "outcomes": one.outcomes if other.outcomes else (),
            "obstacle": one.obstacle or other.obstacle,
        }
    )


def spelled(term: Term) -> str:
    """A term in one spelling that a formula can read back."""
    factors = []
    for factor in term:
        text = f"`{factor.column}`" if factor.column else f"I({factor.expression.text})"
        factors.append(f"C({text})" if factor.categorical else text)
    return ":".join(sorted(factors))
