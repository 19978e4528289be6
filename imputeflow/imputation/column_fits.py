"""Each imputed column's model, fitted again to the first completed set, for the plots of how well it fits."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from imputeflow.data.dataset import Column
from imputeflow.errors import AnalysisError
from imputeflow.imputation.assumptions import ColumnModel
from imputeflow.imputation.coding import encode
from imputeflow.imputation.conditional.log import ColumnLog
from imputeflow.imputation.conditional.multinomial import LogitLikelihood
from imputeflow.imputation.conditional.posterior import Posterior
from imputeflow.imputation.conditional.regression import FitFailure, Predictors, Regression
from imputeflow.imputation.conditional.scales import Scale
from imputeflow.imputation.engine import ColumnDesign
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics import scaled
from imputeflow.numerics.design import Matrix
from imputeflow.numerics.threads import one_blas_thread

_MOST_OBSERVED = 2000
_MOST_IMPUTED = 1000
_MOST_LEVELS = 30
_FEWEST_DF = 10
_MOST_PLAIN_PREDICTORS = 100


@dataclass(frozen=True, eq=False)
class ColumnFit:
    """In a sample of the column's rows. The model is fitted to the observed ones alone.

    `values` and `fitted` are on the model's `scale`. Of a category they are one `level` and its chance.
    """

    column: Column
    values: np.ndarray
    fitted: np.ndarray
    is_imputed: np.ndarray
    scale: Scale
    level: object
    # The column that says most about it, and that column's coded values.
    predictor: tuple[Column, np.ndarray] | None
    # False where the engine could not give its terms, and the plain columns stand in for them.
    has_own_terms: bool

    @property
    def residuals(self) -> np.ndarray:
        return np.asarray(self.values - self.fitted)


class ColumnFits:
    def __init__(self, sets: ImputedSets) -> None:
        self._sets = sets
        self._assumed = assumed = sets.assumptions if sets.endpoint.follows_analyses and len(sets) else None
        models = assumed.models if assumed else {}
        drawn = [name for name, rows in sets.cells.items() if len(rows) and str(name) in models]
        # Those that a model imputed, with the most missing values first.
        self.names = sorted(drawn, key=lambda name: -len(sets.cells[name]))

    @one_blas_thread()
    def of(self, name: str) -> ColumnFit | None:
        """None where its observed values are too few for its terms or all alike, or its levels are very many."""
        if len(self._sets.dataset.columns[name].levels) > _MOST_LEVELS:
            return None
        try:
            return self._fit(name)
        except FitFailure:
            return None

    def _fit(self, name: str) -> ColumnFit | None:
        assert self._assumed is not None
        sets, model = self._sets, self._assumed.models[str(name)]
        rows, is_imputed = self._sample(name)
        others = self._predictors(name, model, rows)
        own = sets.engine.column_design(name, sets.draws[0], rows) if sets.engine else None
        design = own or self._plain_design(name, model, others, rows)
        column, level = sets.dataset.columns[name], None
        values = design.scale.forward(self._coded(name, rows))
        kept = design.is_asked & np.isfinite(values)
        values, is_imputed = values[kept], is_imputed[kept]
        if len(np.unique(values[~is_imputed])) < 2:
            return None
        if (regression := _regression(design.x[kept], values, ~is_imputed)) is None:
            return None
        if column.is_categorical:
            commonest = int(np.bincount(regression.y.astype(np.intp)).argmax())
            code = 1 if len(column.levels) == 2 else commonest
            values, level, fitted = 1.0 * (values == code), column.levels[code], _chances(regression, code)
        else:
            fitted = _means(regression, design.has_log_link)
            if design.clusters is not None:
                fitted += _cluster_effects(values - fitted, ~is_imputed, design.clusters[kept])
        predictor = _strongest(
            {each: coded[kept] for each, coded in others.items()}, values, ~is_imputed, sets
        )
        return ColumnFit(column, values, fitted, is_imputed, design.scale, level, predictor, own is not None)

    def _sample(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        rng, imputed = np.random.default_rng(0), self._sets.cells[name]
        observed = np.flatnonzero(self._sets.dataset.frame[name].notna())
        observed = rng.permutation(np.setdiff1d(observed, imputed, assume_unique=True))[:_MOST_OBSERVED]
        rows = np.append(observed, rng.permutation(imputed)[:_MOST_IMPUTED])
        return rows, np.arange(len(rows)) >= len(observed)

    def _coded(self, name: str, rows: np.ndarray) -> np.ndarray:
        sets = self._sets
        values = encode(sets.dataset.frame[name].iloc[rows], sets.dataset.columns[name]).copy()
        if len(cells := sets.cells.get(name, np.empty(0, np.intp))):
            is_filled = np.isin(rows, cells)
            values[is_filled] = sets.draws[0].fills[name][cells.searchsorted(rows[is_filled])]
        return values

    def _predictors(self, name: str, model: ColumnModel, rows: np.ndarray) -> dict[str, np.ndarray]:
        assert self._assumed is not None
        derived = (each for each, sources in self._assumed.derived.items() if str(name) in sources)
        used = {*self._assumed.columns, *self._assumed.by} - {str(name), *model.omits, *derived}
        columns = self._sets.dataset.columns
        return {
            each: self._coded(each, rows)
            for each in columns
            if str(each) in used and columns[each].type != "text"
        }

    def _plain_design(
        self, name: str, model: ColumnModel, others: dict[str, np.ndarray], rows: np.ndarray
    ) -> ColumnDesign:
        dataset = self._sets.dataset
        features = [_features(dataset.columns[each], coded) for each, coded in others.items()]
        x = np.hstack([np.empty((len(rows), 0)), *features[:_MOST_PLAIN_PREDICTORS]])
        cluster = model.cluster or self._sets.model.get("cluster")
        clusters = dataset.frame[cluster].iloc[rows].factorize()[0] if cluster in dataset.frame else None
        scale = Scale(0.0) if model.on_log_scale else Scale()
        return ColumnDesign(x, np.ones(len(rows), bool), scale, clusters=clusters)


def _features(column: Column, coded: np.ndarray) -> np.ndarray:
    """Standardised, or an indicator for each level. An empty cell counts as the mean."""
    if column.is_categorical:
        return 1.0 * (coded[:, None] == np.unique(coded[~np.isnan(coded)]))
    known = coded[np.isfinite(coded)]
    standard = (coded - known.mean()) / (known.std() or 1) if len(known) else coded
    return np.nan_to_num(standard, posinf=0, neginf=0)[:, None]


def _regression(x: np.ndarray, values: np.ndarray, is_observed: np.ndarray) -> Regression | None:
    """Fitted to the observed rows, and to predict in all."""
    x = np.column_stack([np.ones(len(values)), x])
    predictors = Predictors([str(at) for at in range(x.shape[1])], np.ones(x.shape[1]))
    regression = Regression(x[is_observed], values[is_observed], x, predictors, ColumnLog(""))
    return regression if regression.df >= _FEWEST_DF else None


def _chances(regression: Regression, code: float) -> np.ndarray:
    """Of one level, by the multinomial logit. A weak prior keeps a separated fit finite."""
    likelihood = LogitLikelihood(regression)
    chances = likelihood.probabilities(Posterior().mode(likelihood), regression.x_new)
    return np.asarray(chances[:, likelihood.classes.searchsorted(code)])


def _means(regression: Regression, has_log_link: bool) -> np.ndarray:
    """By least squares; or a log-linear mean by Poisson's equations, where they have a solution."""
    if has_log_link:
        matrix = Matrix(regression.x_fit, tuple(regression.kept_predictors.names), {})
        with suppress(AnalysisError):
            likelihood = scaled.poisson(matrix, regression.y, np.ones(len(regression.y)))
            return np.exp(regression.predict(likelihood.estimates()[0]))
    return regression.centre + regression.scale * regression.predict(regression.least_squares())


def _cluster_effects(residuals: np.ndarray, is_observed: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Each cluster's mean residual, shrunk by n t / (n t + s). The variances t and s are those of a one-way ANOVA."""
    own, seen, count = residuals[is_observed], clusters[is_observed], clusters.max() + 1
    sizes = np.bincount(seen, minlength=count)
    means = np.bincount(seen, own, count) / sizes.clip(min=1)
    if (df := len(own) - np.count_nonzero(sizes)) < 1:
        return np.zeros(len(residuals))
    within = np.sum((own - means[seen]) ** 2) / df
    between = sizes * max(np.mean(own**2) - within, 0)
    return np.asarray(
        (means * np.divide(between, between + within, out=np.zeros(count), where=between > 0))[clusters]
    )


def _strongest(
    candidates: dict[str, np.ndarray], values: np.ndarray, is_observed: np.ndarray, sets: ImputedSets
) -> tuple[Column, np.ndarray] | None:
    """By adjusted R^2 in the observed rows: of a line in a number, and of the means of a category's levels."""
    y = values[is_observed] - values[is_observed].mean()

    def explained(name: str) -> float:
        x = _features(sets.dataset.columns[name], candidates[name][is_observed])
        squares = np.sum(x**2, axis=0)
        left = y @ y - np.sum((y @ x)[squares > 0] ** 2 / squares[squares > 0])
        return float(-left / max(len(y) - max(x.shape[1], 2), 1e-9))

    name = max(candidates, key=explained, default=None)
    return None if name is None else (sets.dataset.columns[name], candidates[name])
