"""The mixed model for repeated measures."""

from collections.abc import Collection, Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator

from imputeflow.analysis.further import Covariance, FailedStructure
from imputeflow.analysis.model import Comparators, Request
from imputeflow.errors import AnalysisError, PlanError
from imputeflow.events import Event
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.solve import Basis
from imputeflow.numerics.table import Table
from imputeflow.pooling.fit import Fit
from imputeflow.section import Key, one_or_many
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.models.ancova import Ancova, AncovaOptions
from imputeflow.trial.visits.models.model import TrialModel
from imputeflow.trial.visits.models.options import LinearOptions
from imputeflow.trial.visits.models.reml import CovarianceError, Reml
from imputeflow.trial.visits.models.structures import StructureName, in_words, structure_of
from imputeflow.trial.visits.models.subjects import Subjects

Inference = Literal["satterthwaite", "kenward_roger", "kenward_roger_linear", "sandwich"]
_INFERENCE = {
    "satterthwaite": "Satterthwaite df",
    "kenward_roger": "Kenward-Roger errors and df",
    "kenward_roger_linear": "linear Kenward-Roger errors and df",
    "sandwich": "sandwich errors",
}
_REMEDY = (
    "List a simpler structure after it under `covariance`, leave out a sparse visit, or use `model: ancova`."
)


class MmrmOptions(LinearOptions):
    imputed: bool = True
    covariance: tuple[StructureName, ...] = Field(default=("unstructured",), min_length=1)
    covariance_by_arm: bool = False
    inference: Inference = "satterthwaite"
    fallback_inference: Inference | None = None

    _structures_listed = field_validator("covariance", mode="before")(one_or_many)


class Mmrm(TrialModel):
    """Arm and `trial.covariates` have effects at each visit; `trial.constant_covariates` have one each.

    The sandwich has as many df as subjects, less the columns of one visit's design.
    """

    Options = MmrmOptions
    presentation = replace(TrialModel.presentation, fits_each_visit=False, holds_under_mar=True)

    def __init__(self, request: Request, options: MmrmOptions) -> None:
        super().__init__(request, options)
        self.require_numbers()
        self.needs_sets = options.imputed
        named = set(self.filling.assumptions if self.filling else ())
        if not options.imputed:
            named |= self.cells.intercurrent.named_assumptions("mar")
        self.check_assumptions(named, options.imputed, self.apart_by, self.key)
        self.name_terms(
            [*self.visits, None] if len(self.visits) > 1 else self.visits,
            "log_mean" if self.ratio else "identity",
        )
        self._use([])

    @classmethod
    def check_options(cls, options: MmrmOptions, trial: TrialPlan, key: Key) -> None:
        if trial.is_while_on_treatment:
            raise PlanError(
                "While on treatment, no visit has a result of its own. Use `model: ancova`.", (*key, "model")
            )
        if options.fallback_inference and len(options.covariance) < 2:
            raise PlanError(
                "List the structures to fall back on under `covariance`.", (*key, "fallback_inference")
            )

    @staticmethod
    def check_assumptions(named: Collection[str], is_imputed: bool, apart_by: str | None, key: Key) -> None:
        """`named` are those other than MAR, and `apart_by` is one that imputes each visit separately."""
        if named and not is_imputed:
            raise PlanError(
                f"A fit to the observed data assumes mar, but the plan assumes {', '.join(sorted(named))}. Give this "
                "analysis an estimand of its own, or fit it to the imputed sets.",
                (*key, "imputed"),
            )
        if apart_by:
            raise PlanError(
                f"{apart_by} imputes each visit separately, so its sets have no covariance to model. Use "
                "`model: ancova`.",
                (*key, "model"),
            )

    def adjuster(self, name: str) -> str:
        if len(self.visits) < 2:
            return super().adjuster(name)
        slopes = "one effect for all visits" if name in self.trial.constant_covariates else "by visit"
        return f"{super().adjuster(name)} ({slopes})"

    def _use(self, failures: list[FailedStructure]) -> None:
        """Takes the first structure after those that failed."""
        options, self.failures = self.options, failures
        self.structure = options.covariance[len(failures)]
        self.inference = (failures and options.fallback_inference) or options.inference
        self.interaction_note = (
            " It has Satterthwaite's df, and no adjusted variance." if "kenward" in self.inference else ""
        )
        self.notes = [
            Event(
                "covariance_fallback",
                None,
                f"The {in_words(each.structure)} covariance failed: {each.reason}.",
            )
            for each in failures
        ]
        covariance = f"{in_words(self.structure)} covariance"
        if options.covariance_by_arm:
            covariance += " for each arm"
        failed = " and the ".join(in_words(each.structure) for each in failures)
        self.settle(
            f"a mixed model for repeated measures (REML, {covariance}, {_INFERENCE[self.inference]})"
            + (" on the arm, the visit and their interaction" if len(self.visits) > 1 else ""),
            f"since the {failed} covariance could not be estimated" if failures else "",
        )

    def fallback(self, error: AnalysisError) -> Self | None:
        if not isinstance(error, CovarianceError) or len(self.failures) + 1 == len(self.options.covariance):
            return None
        simpler = copy(self)
        simpler._use([*self.failures, FailedStructure(structure=self.structure, reason=error.reason)])
        return simpler

    def check_joint_test(self, key: Key) -> None:
        if {self.inference, self.options.fallback_inference} & {"kenward_roger", "kenward_roger_linear"}:
            raise PlanError(
                "Kenward and Roger's F test is not offered. For a joint test use `inference: satterthwaite`.",
                key,
            )

    def modified_by(self, column: str) -> Self:
        """Its joint test takes Satterthwaite's df in place of Kenward and Roger's."""
        variant = super().modified_by(column)
        changed = {
            key: "satterthwaite"
            for key in ("inference", "fallback_inference")
            if "kenward" in str(getattr(self.options, key))
        }
        variant.options = self.options.model_copy(update=changed)
        variant._use(self.failures)
        return variant

    def covariance(self, fits: Sequence[Fit]) -> Covariance:
        return Covariance(
            structure=self.structure,
            by_arm=self.options.covariance_by_arm,
            inference=self.inference,
            deviance=np.mean([fit.deviance for fit in fits]),
            failures=self.failures,
        )

    def as_ancova(self) -> Ancova | None:
        """On completed sets, one unstructured covariance with every effect free at each visit gives the ANCOVA."""
        options = self.options
        is_plain = (
            self.structure == "unstructured"
            and self.inference != "sandwich"
            and not options.covariance_by_arm
        )
        if not is_plain or set(self.covariates) & set(self.trial.constant_covariates):
            return None
        return Ancova(
            self.request, AncovaOptions(**options.model_dump(include=set(LinearOptions.model_fields)))
        )

    def fit_subjects(self, subjects: Subjects, cache: dict[object, Any]) -> Fit:
        rows = ~np.isnan(subjects.y).all(axis=1)
        (x, names), y = subjects.design(rows), subjects.y[rows]
        (n, q), p = x.shape, y.shape[1]
        is_constant = np.isin(
            names, [name for name in self.covariates if name in self.trial.constant_covariates]
        )
        Basis(x, names)
        for seen in {each.tobytes(): each for each in ~np.isnan(y).T}.values():
            subjects.arms(np.flatnonzero(rows)[seen])
            Basis(x[seen][:, ~is_constant], np.array(names)[~is_constant].tolist())

        centres, scales = x.mean(axis=0) * (np.arange(q) > 0), np.append(1, x[:, 1:].std(axis=0))
        levels = np.nanmean(y, axis=0)
        unit = float(np.nanstd(y - levels)) or 1.0
        spread = np.hstack(
            [np.kron(np.eye(p), np.eye(q)[:, ~is_constant]), np.tile(np.eye(q)[:, is_constant], (p, 1))]
        )
        group = subjects.layout.arm[rows] * self.options.covariance_by_arm
        try:
            reml = Reml(
                (x - centres) / scales, (y - levels) / unit, spread, structure_of(self.structure, p), group
            )
        except CovarianceError as error:
            earlier = "".join(
                f"The {in_words(each.structure)} covariance failed: {each.reason}. " for each in self.failures
            )
            error.args = (
                f"{earlier}The {in_words(self.structure)} covariance cannot be estimated: {error.reason}. {_REMEDY}",
            )
            raise

        comparisons = subjects.comparisons(x, names, self.options.lsmeans, (~np.isnan(y)).sum(axis=1))
        by_visit = np.vstack([np.eye(p), np.full((int(p > 1), p), 1 / p)])
        contrasts = np.kron(by_visit, (comparisons - np.outer(comparisons[:, 0], centres)) / scales) @ spread
        is_sandwich = self.inference == "sandwich"
        rescaled = (reml.observations - spread.shape[1]) * np.log(unit) + np.where(
            is_constant, 1, p
        ) @ np.log(scales)
        return self.assemble(
            unit * contrasts @ reml.coefficients + np.kron(by_visit @ levels, comparisons[:, 0]),
            unit**2 * contrasts @ self._variance(reml) @ contrasts.T,
            n - q if is_sandwich else reml.df(contrasts),
            n,
            variance_components=self._components(reml.sigmas * unit**2),
            deviance=float(reml.deviance + 2 * rescaled),
            contrast_df=None if is_sandwich else lambda weights, _: reml.df(weights @ contrasts[self.order]),
        )

    def _variance(self, reml: Reml) -> np.ndarray:
        if self.inference == "satterthwaite":
            return reml.covariance
        return (
            reml.sandwich()
            if self.inference == "sandwich"
            else reml.kenward_roger(self.inference != "kenward_roger")
        )

    def _components(self, sigmas: np.ndarray) -> dict[str, float]:
        groups = [f"{arm}: " for arm in self.layout.arms] if self.options.covariance_by_arm else [""]
        return {
            group + (self.visits[j] if i == j else f"{self.visits[j]}, {self.visits[i]}"): float(sigma[i, j])
            for group, sigma in zip(groups, sigmas, strict=True)
            for j, i in zip(*np.triu_indices(len(self.visits)), strict=True)
        }

    def losses(self, table: Table, subjects: Subjects, lost: np.ndarray) -> Iterator[Event]:
        if self.needs_sets:
            yield from super().losses(table, subjects, lost)
            return
        lacking = np.zeros(len(lost), dtype=bool)
        for values in subjects.covariates.values():
            lacking |= np.isnan(values) & lost.any(axis=1)
        if lacking.any():
            message = (
                f"{lacking.sum()} subjects lack a covariate, and were left out. Supply it, or fit the "
                "imputed sets."
            )
            yield Event("rows_dropped", None, message)
        if count := (np.isnan(subjects.y).all(axis=1) & lost.any(axis=1) & ~lacking).sum():
            yield Event(
                "no_outcome", None, f"{count} subjects have no outcome to analyse, and are not counted in n."
            )

    def comparators(self, observed: Table, sets: ImputedSets) -> Comparators:
        def completers() -> Fit:
            subjects = self.subjects(observed)
            lacking = (np.isnan(subjects.y) & subjects.selected).any(axis=1, keepdims=True)
            return self.fit_subjects(replace(subjects, y=np.where(lacking, np.nan, subjects.y)), {})

        return {"complete_case": completers, "direct_likelihood": lambda: self.fit(observed)}
