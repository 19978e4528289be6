"""The two-level model of a trial. A long table is clustered by subject, and uses the columns that the plan names."""

from dataclasses import replace

from imputeflow.errors import PlanError
from imputeflow.events import Event
from imputeflow.imputation.engine import Problem
from imputeflow.imputation.joint.cluster_design import KnownStructure
from imputeflow.imputation.joint.multilevel import CLUSTER_KEY, Multilevel, MultilevelOptions
from imputeflow.plan.formula import parse_formula
from imputeflow.trial.visits.engines.any_engine import require_every_arm, require_mar
from imputeflow.trial.visits.keys import TrialPlan, visits_of
from imputeflow.trial.visits.table.account import account_of

_NOT_NAMED = "The plan does not name it, so it is not imputed and not a predictor. See trial.auxiliary."


def no_such_strategy() -> PlanError:
    return PlanError(
        "This engine has no log scale, composite or while-on-treatment strategy. Use ante_dependence.",
        ("imputation", "engine"),
    )


class TrialMultilevel(Multilevel):
    completes = "visits"

    def __init__(self, problem: Problem, options: MultilevelOptions) -> None:
        trial = visits_of(problem.endpoint)
        account = account_of(problem.dataset, trial)
        require_mar(account)
        if trial.logged_columns or account.intercurrent.overridden.any():
            raise no_such_strategy()
        if options.fixed is None:
            require_every_arm(account)
        problem = replace(problem, dataset=account.dataset)
        unused = []
        if trial.visit is not None:
            if options.cluster not in (None, trial.subject):
                raise PlanError(
                    "The clusters of a long trial are its subjects. Remove this key.", CLUSTER_KEY
                )
            unused = _unnamed_columns(problem, trial, options)
            problem = replace(problem, exclude=(*problem.exclude, *unused))
            options = options.model_copy(update={"cluster": trial.subject})
        super().__init__(problem, options, _structure_of(trial))
        self.events = [
            *account.events,
            *(Event("outside_trial", name, _NOT_NAMED) for name in unused),
            *self.events,
        ]


def _unnamed_columns(problem: Problem, trial: TrialPlan, options: MultilevelOptions) -> list[str]:
    formulas = [f"`{trial.outcome}` ~ {text}" for text in (options.fixed, options.random) if text]
    formulas += [plan.formula for plan in problem.analyses.values() if plan.formula]
    named = {
        *trial.columns,
        *(name for text in formulas for name in parse_formula(text, ("imputation",)).columns),
    }
    return [name for name in problem.usable_columns if name not in named]


def _structure_of(trial: TrialPlan) -> KnownStructure:
    if trial.visit is None:
        terms = parse_formula(f"`{trial.outcome[0]}` ~ C(`{trial.arm}`)").terms
        return KnownStructure(terms, subgroups=[trial.arm], columns_of_rows=trial.outcome_columns)
    by_visit = " + ".join([f"C(`{trial.arm}`)", *(f"`{name}`" for name in trial.covariates)])
    return KnownStructure(
        parse_formula(f"`{trial.outcome}` ~ C(`{trial.visit}`) * ({by_visit})").terms,
        by=[trial.visit],
        subgroups=[trial.arm, trial.visit],
        columns_of_clusters=trial.all_covariates,
        columns_of_rows=trial.outcome_columns,
    )
