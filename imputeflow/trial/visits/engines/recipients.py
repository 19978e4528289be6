"""The assumptions that fill their cells once the imputation model has completed a set.

retrieved_dropout     a regression on the subjects of the same arm who were seen after such an event
washout               a regression on the reference arm's baseline covariates, with no earlier outcome
return_to_baseline    the MAR value, plus the mean baseline less its arm's completed mean (Qu and Dai 2022)
baseline_plus_noise   the subject's baseline, plus an error of that visit's ANCOVA
"""

from collections.abc import Mapping, Sequence

import numpy as np

from imputeflow.errors import PlanError, SubjectsError, suggest
from imputeflow.imputation.joint.panel import Panel
from imputeflow.trial.visits.engines.blocks import FEWEST_DF, Block, columns_among, with_noise
from imputeflow.trial.visits.engines.wide import WideTrial
from imputeflow.trial.visits.keys import RetrievedPlan
from imputeflow.trial.visits.table.scale import as_measure, as_values

KEY = ("imputation", "retrieved")
LAST_VALUE = "last_before_event"
_SPARE_DONORS = 5


class Regressors:
    """Builds the blocks of one panel. Two columns extend it: the reference arm's indicator, and the last value."""

    def __init__(self, wide: WideTrial, panel: Panel, onset: np.ndarray) -> None:
        self.table = table = wide.table
        self.panel, self.onset = panel, onset
        self.plan = table.plan.model_copy(update={"outcome_is": wide.modelled_as})
        self._reference, self._last = len(panel.names), len(panel.names) + 1
        self._centre, self._scale = panel.scaling[panel.sequence[0]]
        self._baseline_name = panel.sequence[0] if table.layout.first_visit else self.plan.baseline
        self._covariates = [
            *self.plan.covariates,
            *self.plan.constant_covariates,
            *panel.sequence[: table.layout.first_visit],
        ]
        before = table.observed & (np.arange(len(panel.sequence)) < onset[:, None])
        self._last_visit = (before * np.arange(1, before.shape[1] + 1)).max(axis=1) - 1

    def require_baseline(self, needed_by: str) -> None:
        if not self.plan.is_change or needed_by != "baseline_plus_noise":
            self.table.baseline(needed_by)
            if self._baseline_name not in self.panel.scaling:
                raise PlanError(
                    f"{needed_by} needs a baseline that varies between subjects.", ("trial", "baseline")
                )

    def baseline(self, matrices: np.ndarray) -> np.ndarray:
        """In each set, on the scale of the imputation."""
        if self._baseline_name not in self.panel.scaling:
            return np.full(matrices.shape[:2], np.nan)
        centre, scale = self.panel.scaling[str(self._baseline_name)]
        return centre + scale * matrices[:, :, self.panel.places[str(self._baseline_name)][0]]

    def standardised(self, outcomes: np.ndarray) -> np.ndarray:
        return (outcomes - self._centre) / self._scale

    def outcomes(self, standardised: np.ndarray) -> np.ndarray:
        return self._centre + self._scale * standardised

    def unchanged(self, matrices: np.ndarray) -> np.ndarray:
        """The standardised outcome of a subject who is at baseline."""
        baseline = self.baseline(matrices)
        return self.standardised(np.zeros_like(baseline) if self.plan.is_change else baseline)

    def extended(self, matrices: np.ndarray) -> np.ndarray:
        last = matrices[:, np.arange(len(self.onset)), self.panel.first_visit + self._last_visit]
        last = np.where(self._last_visit >= 0, last, self.unchanged(matrices))
        return np.concatenate(
            [matrices, np.stack(np.broadcast_arrays(self.panel.arm == 0, last), axis=2)], axis=2
        )

    def after_onset(self, chosen: np.ndarray, visit: int) -> tuple[np.ndarray, np.ndarray]:
        """Of these subjects, those who are past their onset and are observed; and those who are to be imputed."""
        after = chosen & (self.onset <= visit)
        return after & self.table.observed[:, visit], after & self.table.imputed[:, visit]

    def _block(
        self,
        visit: int,
        leading: Sequence[int],
        names: Sequence[str],
        donors: np.ndarray,
        recipients: np.ndarray,
    ) -> Block:
        predictors = [
            *leading,
            *columns_among(self.panel, names, donors | recipients),
            *([self._last] if LAST_VALUE in names else []),
        ]
        return Block(
            self.panel.first_visit + visit,
            np.array(predictors),
            np.flatnonzero(donors),
            np.flatnonzero(recipients),
        )

    def predictors(self, settings: RetrievedPlan) -> list[str]:
        """By the panel's names. Also refuses a `min_donors` that they make too small."""
        plan, names = self.plan, []
        known = [*plan.covariates, *plan.constant_covariates, *plan.auxiliary]
        for name in ("baseline",) if settings.predictors is None else settings.predictors:
            is_baseline = name == self._baseline_name or (
                name == "baseline" and (settings.predictors is None or name not in known)
            )
            if is_baseline or (name == LAST_VALUE and not plan.is_change):
                self.require_baseline("retrieved_dropout")
            elif name not in (*known, LAST_VALUE):
                hint = suggest(name, [*known, "baseline", LAST_VALUE])
                raise PlanError(f"The trial has no covariate '{name}'. {hint}", (*KEY, "predictors"))
            names.append(str(self._baseline_name) if is_baseline else name)
        names = list(dict.fromkeys(names))
        everyone = np.ones(len(self.onset), dtype=bool)
        fewest = len(self._block(0, [0], names, everyone, everyone).predictors) + FEWEST_DF
        if settings.min_donors is not None and settings.min_donors < fewest:
            raise PlanError(
                f"With so few donors the imputed values would have no variance. Ask for {fewest} or more.",
                (*KEY, "min_donors"),
            )
        return names

    def retrieved(
        self, chosen: np.ndarray, visit: int, settings: RetrievedPlan, pooled: bool
    ) -> list[Block] | None:
        """A regression in each arm that has recipients, or one with an intercept for each arm. None: too few donors."""
        names, arm = self.predictors(settings), self.panel.arm
        donors, recipients = self.after_onset(chosen, visit)
        needy, matrix = np.unique(arm[recipients]), self.extended(self.panel.matrix[None])[0]
        if pooled and len(needy):
            intercepts = np.append(self._reference, self.panel.arm_columns)[
                np.unique(arm[donors | recipients])
            ]
            block = self._block(visit, intercepts.tolist(), names, donors, recipients)
            has_enough = all((donors & (arm == each)).sum() >= 2 for each in needy)
            return [block] if has_enough and block.is_estimable(matrix) else None
        blocks = [
            self._block(visit, [0], names, donors & (arm == each), recipients & (arm == each))
            for each in needy
        ]
        for block in blocks:
            fewest = settings.min_donors or len(block.predictors) + _SPARE_DONORS
            if len(block.donors) < fewest or not block.is_estimable(matrix):
                return None
        return blocks

    def of_observed(self, assumption: str, chosen: np.ndarray) -> list[Block]:
        """At each visit: the reference arm's regression for washout, and else the ANCOVA of all arms."""
        blocks, is_washout = [], assumption == "washout"
        leading = [0] if is_washout else [0, *self.panel.arm_columns]
        for visit in range(len(self.panel.sequence)):
            if (recipients := self.after_onset(chosen, visit)[1]).any():
                donors = self.table.observed[:, visit] & ((self.panel.arm == 0) | (not is_washout))
                blocks.append(self._block(visit, leading, self._covariates, donors, recipients))
                if not blocks[-1].is_estimable(self.panel.matrix):
                    raise SubjectsError(
                        f"{assumption} cannot impute visit {visit + 1} of {len(self.panel.sequence)}: too few subjects"
                        f"{' of the reference arm' if is_washout else ''} are observed there, or none at a "
                        "recipient's level of a "
                        "covariate. Use fewer covariates, or merge rare levels.",
                        ("trial", "covariates"),
                        self.table.layout.named(recipients),
                    )
        return blocks


class Recipients:
    """`retrieved` says, for each visit at which it applies, whether the arms are pooled."""

    def __init__(
        self,
        regressors: Regressors,
        assumption: np.ndarray,
        retrieved: Mapping[int, bool],
        settings: RetrievedPlan,
    ) -> None:
        self._regressors = regressors
        self._regressions = [
            block
            for visit, pooled in retrieved.items()
            for block in regressors.retrieved(assumption == "retrieved_dropout", visit, settings, pooled)
            or ()
        ]
        self._regressions += regressors.of_observed(
            "washout", np.isin(assumption, ("washout", "washout_all_arms"))
        )
        for name in {"baseline_plus_noise", "return_to_baseline"} & set(assumption):
            regressors.require_baseline(name)
        self._noisy = regressors.of_observed("baseline_plus_noise", assumption == "baseline_plus_noise")
        after = np.arange(len(regressors.panel.sequence)) >= regressors.onset[:, None]
        self._returning = (assumption == "return_to_baseline")[:, None] & after & regressors.table.imputed

    def fill(
        self, matrices: np.ndarray, rngs: Sequence[np.random.Generator] | None, without: int = -1
    ) -> None:
        """In place. Without generators each cell gets its mean; the jackknife also leaves one row out."""
        regressors = self._regressors
        if self._regressions or self._noisy:
            extended = regressors.extended(matrices)
            for block, normals, chi_square in with_noise(self._regressions, rngs):
                matrices[:, block.recipients, block.target] = np.add(
                    *block.draw(extended, normals, chi_square, without)
                )
            for block, normals, chi_square in with_noise(self._noisy, rngs):
                errors = block.draw(extended, normals, chi_square, without)[1]
                matrices[:, block.recipients, block.target] = (
                    regressors.unchanged(matrices)[:, block.recipients] + errors
                )
        if self._returning.any():
            self._return(matrices, without)

    def _return(self, matrices: np.ndarray, without: int) -> None:
        regressors, first = self._regressors, self._regressors.panel.first_visit
        arm, plan, baseline = regressors.panel.arm, regressors.plan, regressors.baseline(matrices)[:, :, None]
        kept = np.arange(len(arm)) != without
        values = as_values(regressors.outcomes(matrices[:, :, first:]), baseline, plan.outcome_is)

        def mean(of: np.ndarray, rows: np.ndarray) -> np.ndarray:
            # In one memory order, so that the sum does not depend on how many sets are drawn together.
            return np.ascontiguousarray(of[:, rows].swapaxes(1, 2)).mean(axis=2)

        means = np.stack([mean(values, kept & (arm == each)) for each in range(arm.max() + 1)], axis=1)
        moved = as_measure(
            values + (mean(baseline, kept)[:, None] - means)[:, arm], baseline, plan.outcome_is
        )
        matrices[:, :, first:] = np.where(
            self._returning, regressors.standardised(moved), matrices[:, :, first:]
        )
