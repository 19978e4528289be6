"""The keys that the trial analyses share, and what follows from them before any table is read."""

from typing import Any, ClassVar

import numpy as np
from pydantic import field_validator

from imputeflow.analysis.model import Presentation
from imputeflow.endpoint import Endpoint
from imputeflow.errors import PlanError
from imputeflow.section import Key, Section, one_or_many
from imputeflow.trial.direction import Direction
from imputeflow.trial.margin import ComparisonOptions, Margin
from imputeflow.trial.subgroups import ArmsModel
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.models.subjects import LsMeans


class TrialOptions(ComparisonOptions):
    """`covariates` replaces the trial's own for this analysis."""

    covariates: tuple[str, ...] | None = None

    _listed = field_validator("covariates", mode="before")(one_or_many)


class LinearOptions(TrialOptions):
    under_null: bool = False
    lsmeans: LsMeans = "counterfactual"


class PlannedModel(ArmsModel):
    """The side of a trial's model that `lock` can ask."""

    Options: ClassVar[type[Section]] = TrialOptions
    presentation = Presentation("Difference (SE)", "LS mean (SE)", "Geometric LS mean", fits_each_visit=True)
    takes_failures: ClassVar[bool] = False

    @classmethod
    def check_plan(cls, options: Any, endpoint: Endpoint, formula: str | None, key: Key) -> None:
        """Refuse what is wrong whatever the table holds."""
        if not isinstance(trial := endpoint, TrialPlan):
            raise PlanError(
                "This model needs a `trial` section with an `outcome` at visits.", (*key, "model")
            )
        if formula is not None:
            raise PlanError("The `trial` section sets this model. Remove the formula.", (*key, "formula"))
        known = [*trial.covariates, *trial.constant_covariates, *trial.auxiliary]
        known += ["baseline"] if trial.baseline_visit is not None and not cls.is_regression else []
        for name in (name for name in getattr(options, "covariates", None) or () if name not in known):
            raise PlanError(
                f"The imputation model lacks '{name}'. List it under trial.covariates or trial.auxiliary.",
                (*key, "covariates"),
            )
        if trial.has_failures and not cls.takes_failures:
            raise PlanError(
                "A composite with `value: failure` gives no number to analyse. Assign a number, or use the model "
                "responder, cmh, rank, proportional_odds or mean_score.",
                (*key, "model"),
            )
        if trial.is_while_on_treatment and getattr(options, "visits", None):
            raise PlanError(
                "While on treatment, no visit has a result of its own. Remove this key.", (*key, "visits")
            )
        cls.check_options(options, trial, key)
        if cls.margin_of(options, trial, key) is None and (
            options.superiority or getattr(options, "under_null", False)
        ):
            raise PlanError("`superiority` and `under_null` need a margin. Give one.", (*key, "margin"))

    @classmethod
    def check_options(cls, options: Any, trial: TrialPlan, key: Key) -> None:
        """The part of `check_plan` that is a model's own."""

    @classmethod
    def direction_of(cls, options: Any, trial: TrialPlan) -> Direction:
        return trial.direction

    @classmethod
    def ratio_of(cls, options: Any, trial: TrialPlan) -> str | None:
        return "geometric mean ratio" if trial.logged_columns and not trial.has_failures else None

    @classmethod
    def margin_of(cls, options: Any, trial: TrialPlan, key: Key, widest: float = np.inf) -> Margin | None:
        if options.margin is None:
            return None
        favours, ratio = cls.direction_of(options, trial).require("A margin"), cls.ratio_of(options, trial)
        return Margin.of(options.margin, options.superiority, ratio, favours, widest, (*key, "margin"))
