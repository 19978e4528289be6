"""Analysis of covariance at each visit, and of the average over the visits."""

from dataclasses import replace
from typing import Any

import numpy as np

from imputeflow.analysis.model import Comparators, Request, SecondFitInput
from imputeflow.errors import AnalysisError
from imputeflow.imputation.engine import Problem
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.solve import Basis
from imputeflow.numerics.table import Table
from imputeflow.pooling.fit import Fit
from imputeflow.trial.visits.assumptions import NEEDS_ENGINE
from imputeflow.trial.visits.engines.ante_dependence import TrialAnteDependence, TrialAnteDependenceOptions
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.models.model import TrialModel, apart
from imputeflow.trial.visits.models.options import LinearOptions
from imputeflow.trial.visits.models.subjects import LsMeans, Subjects
from imputeflow.trial.visits.table.assigned import assigned_values


def augmentation_options(sets: ImputedSets) -> dict[str, object]:
    """What it takes to build the sets' engine again."""
    if (
        not isinstance(sets.endpoint, TrialPlan)
        or sets.model.get("engine") != "ante_dependence"
        or sets.model["options"]["method"] != "augmentation"
    ):
        raise AnalysisError(NEEDS_ENGINE)
    return dict(sets.model["options"])


class AncovaOptions(LinearOptions):
    conditional_mean: bool = False


class _LeastSquares:
    """One factorised design, against which any number of responses are solved."""

    def __init__(
        self, subjects: Subjects, rows: np.ndarray, lsmeans: LsMeans, weights: np.ndarray | None = None
    ) -> None:
        x, names = subjects.design(rows)
        basis = Basis(x, names, weights)
        self.rows, self.df = rows, len(x) - len(names)
        self.roots = np.ones((len(x), 1)) if weights is None else np.sqrt(weights)[:, None]
        self.orthonormal = self.roots * basis.centred @ basis.whitener
        self.comparisons = subjects.comparisons(x, names, lsmeans) @ basis.back
        self.unscaled = self.comparisons @ self.comparisons.T

    def solve(self, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The comparisons, a row for each response, and the responses' residual covariance."""
        weighted = responses[self.rows] * self.roots
        coefficients = self.orthonormal.T @ weighted
        residuals = weighted - self.orthonormal @ coefficients
        return (self.comparisons @ coefficients).T, residuals.T @ residuals / self.df


class Ancova(TrialModel):
    """The outcome on arm and covariates. Least-squares means are at the covariates' means over subjects.

    Where outcomes are missing, as in the complete-case fit, each visit uses the subjects seen at it, and the
    average is of each subject's observed visits, weighted by their number (Zhang 2001, 8.3).
    """

    Options = AncovaOptions

    def __init__(self, request: Request, options: AncovaOptions) -> None:
        super().__init__(request, options)
        self.require_numbers()
        on_treatment = self.trial.is_while_on_treatment
        visits = [None, "last"] if on_treatment else [self.visits[at] for at in self.reported]
        count = len(visits)
        self._averages = count > 1 and not on_treatment and not self.apart_by
        self.name_terms(
            [*visits, None] if self._averages else [*visits], "log_mean" if self.ratio else "identity"
        )
        self._to_responses = np.hstack([np.eye(count), np.full((count, int(self._averages)), 1 / count)])
        where = "at each visit" if count == len(self.visits) else f"at visit {', '.join(map(str, visits))}"
        self.settle(
            "analysis of covariance" + ("" if on_treatment else f" {where}"),
            "on each subject's mean and last value while on treatment" if on_treatment else "",
        )

    def _balanced(self, subjects: Subjects, y: np.ndarray, cache: dict[object, Any]) -> _LeastSquares | None:
        """The design, where each subject has all of `y` or none. It is kept while the covariates stay the same."""
        seen = ~np.isnan(y)
        if (seen != seen[:, :1]).any():
            return None
        identity = [
            seen[:, 0],
            *subjects.covariates.values(),
            *([subjects.modifier.codes] if subjects.modifier else ()),
        ]
        kept, solver = cache.get(_LeastSquares, ((), None))
        if solver is None or not all(map(_same, identity, kept)):
            solver = _LeastSquares(subjects, seen[:, 0], self.options.lsmeans)
            cache[_LeastSquares] = identity, solver
        return solver

    def second_fit(self, table: Table) -> SecondFitInput:
        """The differences at the last visit."""
        subjects = self.subjects(table)
        y, arms = self.responses(subjects.y), list(range(1, len(self.layout.arms)))
        rows = ~np.isnan(y[:, -1])
        return SecondFitInput(
            "linear", {"y": y[rows, -1], "x": subjects.design(rows)[0]}, arms, (y.shape[1] - 1) * len(arms)
        )

    def fit_subjects(self, subjects: Subjects, cache: dict[object, Any]) -> Fit:
        y, lsmeans = self.responses(subjects.y), self.options.lsmeans
        if solver := self._balanced(subjects, y, cache):
            estimates, residual = solver.solve(y @ self._to_responses)
            covariance = (residual[:, None, :, None] * solver.unscaled[:, None]).reshape(estimates.size, -1)
            return self.assemble(estimates.ravel(), covariance, solver.df, int(solver.rows.sum()))
        seen = ~np.isnan(y)
        counts = seen.sum(axis=1)
        solvers, responses = [_LeastSquares(subjects, rows, lsmeans) for rows in seen.T], list(y.T)
        if self._averages:
            solvers.append(_LeastSquares(subjects, counts > 0, lsmeans, counts[counts > 0]))
            responses.append(np.nansum(y, axis=1) / np.maximum(counts, 1))
        solved = [solver.solve(each[:, None]) for solver, each in zip(solvers, responses, strict=True)]
        blocks = [residual * solver.unscaled for solver, (_, residual) in zip(solvers, solved, strict=True)]
        df = np.repeat([solver.df for solver in solvers], len(blocks[0]))
        return self.assemble(
            np.ravel([each for each, _ in solved]), apart(blocks), df, int((counts > 0).sum())
        )

    def shifted(
        self, table: Table, shifts: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float] | None:
        """For outcomes y + sum_a d_a shifts[a], and with d_0 = 1: each combination `weights` of the terms
        is sum_a d_a E[a], with variance sum_ab d_a d_b V[a, b]. Returns E, V and the df.
        """
        subjects = self.subjects(table)
        y = self.responses(subjects.y)
        solver = self._balanced(subjects, y, table.cache)
        if solver is None:
            return None
        shifts = np.where(np.isnan(subjects.y), np.nan, shifts[:, :, subjects.layout.first_visit :])
        stacked = np.array([y, *map(self.responses, shifts)]) @ self._to_responses
        ways, n, count = stacked.shape
        estimates, residual = solver.solve(stacked.transpose(1, 0, 2).reshape(n, -1))
        by_visit = weights[:, np.argsort(self.order)].reshape(len(weights), count, -1)
        spread = (by_visit @ solver.unscaled @ by_visit.swapaxes(1, 2)).reshape(len(weights), -1)
        blocks = residual.reshape(ways, count, ways, count).swapaxes(1, 2).reshape(ways, ways, -1)
        return (
            estimates.reshape(ways, -1) @ by_visit.reshape(len(weights), -1).T,
            blocks @ spread.T,
            solver.df,
        )

    def comparators(self, observed: Table, sets: ImputedSets) -> Comparators:
        return super().comparators(observed, sets) | {
            "conditional_mean": lambda: self._jackknife(observed, sets)
        }

    def _jackknife(self, observed: Table, sets: ImputedSets) -> Fit:
        """Conditional-mean imputation (Wolbers et al. 2022): V = (n - 1) / n sum (Q_(-i) - their mean)^2."""
        options = TrialAnteDependenceOptions.model_validate(
            augmentation_options(sets) | {"order": sets.model["order"]}
        )
        engine, subjects = (
            TrialAnteDependence(Problem(sets.dataset, endpoint=self.trial), options),
            self.subjects(observed),
        )
        panel, layout = engine.chained.panel, subjects.layout
        if np.isnan(panel.matrix[:, : panel.first_visit + layout.first_visit]).any():
            raise AnalysisError("Conditional means need complete baseline covariates. Use the pooled result.")
        if observed.undecided:
            raise AnalysisError("Conditional means need a `where` that reads complete columns only.")
        selected, estimates = subjects.selected, []
        for left_out, means in enumerate(engine.conditional_means(), -1):
            assigned = assigned_values(self.cells, None if left_out < 0 else left_out)
            y = np.where(np.isnan(assigned), means, np.log(assigned) if self.logged else assigned)
            kept = selected & (np.arange(len(means)) != left_out)[:, None]
            y = np.where(kept, self.under_null(y)[:, layout.first_visit :], np.nan)
            fit = self.fit_subjects(replace(subjects, y=y), {})
            estimates.append(fit.estimates)
        deviations = estimates[1:] - np.mean(estimates[1:], axis=0)
        covariance = deviations.T @ deviations * (1 - 1 / len(deviations))
        n = int(selected.any(axis=1).sum())
        return replace(
            fit, estimates=estimates[0], covariance=covariance, df=np.full(len(fit.terms), np.inf), n=n
        )


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return one is other or np.array_equal(one, other, equal_nan=True)
