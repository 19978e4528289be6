"""Linear mixed models with one grouping."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Literal

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import expit

from imputeflow.analysis.glm import Logistic, Poisson
from imputeflow.analysis.margins import SCALES, MarginPlan, MarginScale
from imputeflow.analysis.model import Comparators, Presentation, Request, SecondFitInput
from imputeflow.analysis.predictors import LinearPredictor, Prediction, Predictor
from imputeflow.analysis.regression import FormulaModel
from imputeflow.errors import AnalysisError, DataError, PlanError
from imputeflow.events import Event
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics import scaled
from imputeflow.numerics.design import INTERCEPT, Coding, Design, Matrix
from imputeflow.numerics.likelihoods.random_intercept import RandomInterceptLikelihood
from imputeflow.numerics.random_effects import RandomEffects
from imputeflow.numerics.solve import Basis, satterthwaite
from imputeflow.numerics.table import Table
from imputeflow.plan.formula import parse_formula_expression
from imputeflow.pooling.fit import Fit
from imputeflow.section import Section


class MixedOptions(Section):
    reml: bool = True
    family: Literal["gaussian", "binomial", "poisson"] = "gaussian"
    margins: dict[str, MarginPlan] = {}


# The trapezoid rule over a standard normal. Its error is below 1e-6 for a logit whose intercepts have an SD up to 5.
_NODES = np.linspace(-8, 8, 65)
_NODE_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


@dataclass(eq=False)
class _OverClusters(Predictor):
    """The mean of h(x'b + s z) over z ~ N(0, 1), which is exp(x'b + s^2 / 2) for a count. `parameters` are b and s."""

    coding: Coding
    parameters: np.ndarray
    is_count: bool
    covariance: np.ndarray | None = None
    clusters: np.ndarray | None = None

    def predicted(self, rows: pd.DataFrame, time: float | None) -> Prediction:
        x, offset = self.coding(rows)
        linear, sd = x @ self.parameters[:-1] + offset, self.parameters[-1]
        if self.is_count:
            means = by_linear = np.exp(linear + sd**2 / 2)
            by_sd = sd * means
        else:
            means, by_linear, by_sd = np.zeros((3, len(x)))
            for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
                risks = expit(linear + sd * node)
                means += weight * risks
                by_linear += weight * risks * (1 - risks)
                by_sd += weight * node * risks * (1 - risks)
        return Prediction(means, lambda weights: np.append((weights * by_linear) @ x, weights @ by_sd))


class Mixed(FormulaModel):
    """Each term's complete-data df are Satterthwaite's, 2 v^2 / (g'Ag) (Giesbrecht and Burns 1985).

    With a `family` they are the clusters less the terms that are constant within them, or else the rows less the
    clusters and the other terms (Pinheiro and Bates 2000).
    """

    Options = MixedOptions
    presentation = Presentation(holds_under_mar=True)
    title = "a linear mixed model"
    example = "y ~ x + (1 | group)"
    allows = ("random", "offset")
    has_margins = True

    def __init__(self, request: Request, options: MixedOptions) -> None:
        super().__init__(request, options)
        random = self.formula.random
        assert random is not None
        self.group = self.factor_of(parse_formula_expression(f"`{random.group}`"), categorical=True)
        self.sides["random"] = [(), *random.terms] if random.intercept else list(random.terms)
        if not self.sides["random"]:
            raise PlanError(f"Name a random effect, as in '{self.example}'.", (*self.key, "formula"))
        self.others.append(self.group)
        if options.family == "gaussian":
            self.text += f" ({'REML' if options.reml else 'ML'}, Satterthwaite df)"
            return
        if random.terms:
            raise PlanError(
                "With a `family`, only the intercept can be random: (1 | group).", (*self.key, "formula")
            )
        # A prediction for a cluster with no effect is not the mean over the clusters.
        self.link, self.ratio = None, (Logistic if options.family == "binomial" else Poisson).ratio
        kind = "logistic" if options.family == "binomial" else "Poisson"
        self.text = f"a {kind} model with a random intercept (ML, by adaptive quadrature at 25 points)"

    @property
    def margin_scale(self) -> MarginScale:
        return SCALES[{"gaussian": "identity", "binomial": "logit", "poisson": "log"}[self.options.family]]

    def outcome(self, design: Design) -> np.ndarray:
        if self.options.family == "binomial":
            return self.indicator(design, self.response[0])
        y = self.numbers(design, self.response[0])
        if self.options.family == "poisson" and ((y < 0) | (y % 1 != 0)).any():
            raise DataError(f"'{self.response[0].name}' is not a count. Declare it as `type: count`.")
        return y

    def second_fit_input(self, design: Design) -> SecondFitInput | None:
        more = {
            "groups": design.values[self.group],
            "z": design.matrices["random"].values,
            "reml": self.options.reml,
        }
        return self.twin_of(design, "mixed", offset=self.offset(design), **more) if self.link else None

    def _fit_by_quadrature(self, design: Design, x: Matrix) -> tuple[Fit, Predictor]:
        y, groups, clusters = self.outcome(design), design.values[self.group], len(design.levels[self.group])
        is_count, offset = self.options.family == "poisson", self.offset(design)
        if clusters < 2 or (clusters == len(y) and not is_count):
            raise AnalysisError(f"'{self.group.name}' needs two groups or more, and several rows in some.")
        plain = (scaled.poisson if is_count else scaled.logistic)(x, y, np.ones(len(y)), offset)
        likelihood = RandomInterceptLikelihood(plain.family.x, y, groups, clusters, offset, is_count)
        theta, inverse = likelihood.maximise(np.append(plain.maximise()[0], 0.7))
        is_between = (x.values == x.values[np.unique(groups, return_index=True)[1]][groups]).all(axis=0)
        df = np.where(is_between, clusters - is_between.sum(), len(y) - clusters - (~is_between).sum())
        message = "The clusters' variance is 0, so this is the fit without them."
        fit = self.result(
            design,
            plain.back @ theta[:-1],
            plain.back @ inverse[:-1, :-1] @ plain.back.T,
            np.maximum(df, 1 if clusters < len(y) else len(y) - len(x.names)),
            events=(Event("singular_fit", self.group.name, message),) if abs(theta[-1]) < 1e-3 else (),
            variance_components={f"{INTERCEPT} | {self.group.name}": float(theta[-1] ** 2)},
        )
        back = block_diag(plain.back, 1)
        coding = design.coding(self.offsets)
        return fit, _OverClusters(coding, back @ theta, is_count, back @ inverse @ back.T, groups)

    def fit_design(self, design: Design, x: Matrix) -> Fit:
        return self.fit_with_predictor(design)[0]

    def fit_with_predictor(self, design: Design) -> tuple[Fit, Predictor]:
        if self.options.family != "gaussian":
            return self._fit_by_quadrature(design, design.matrices["fixed"])
        fit = self._fit_linear(design, design.matrices["fixed"])
        return fit, LinearPredictor(fit, clusters=design.values[self.group])

    def _fit_linear(self, design: Design, x: Matrix) -> Fit:
        z, group, clusters = design.matrices["random"], self.group.name, len(design.levels[self.group])
        if clusters < 2 or clusters * len(z.names) >= len(design.rows):
            raise AnalysisError(
                f"{len(design.rows)} rows in {clusters} groups of '{group}' cannot tell {len(z.names)} random "
                "effect(s) from the residual. It takes two groups or more, and more rows than effects in them."
            )
        fixed, back = Basis(x.values, x.names).standardised()
        random, random_back = Basis(z.values, z.names).standardised()
        y = self.outcome(design) - self.offset(design)
        model = RandomEffects(fixed, random, y, design.values[self.group], self.options.reml)
        profile, uncertainty = model.maximise()
        covariance = profile.variance * back @ profile.unscaled @ back.T
        steps = [
            (up.variance * up.unscaled - down.variance * down.unscaled, width)
            for up, down, width in model.around(profile)
        ]

        def df_of(rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
            slopes = np.array([np.sum(rows @ step * rows, axis=1) / width for step, width in steps])
            return satterthwaite(variances, slopes, uncertainty)

        between, names = random_back @ profile.between @ random_back.T, z.names
        components = {f"{name} | {group}": between[at, at] for at, name in enumerate(names)}
        components |= {
            f"{names[i]}, {names[j]} | {group}": between[i, j] for i, j in combinations(range(len(names)), 2)
        }
        components["Residual"] = profile.variance
        if names == (INTERCEPT,):
            components["ICC"] = between[0, 0] / (between[0, 0] + profile.variance)
        events = []
        if np.linalg.svd(profile.root, compute_uv=False)[-1] < 1e-3:
            message = (
                "A random effect has variance 0, or two are perfectly correlated. Consider fewer of them."
            )
            events.append(Event("singular_fit", group, message))
        if np.isin(self.outcome(design), (0, 1)).all():
            message = (
                "The response is binary and the model linear, so its effects are differences in probability. For "
                "odds ratios add `family: binomial`."
            )
            events.append(Event("linear_probability", self.response[0].column, message))
        return self.result(
            design,
            back @ profile.coefficients,
            covariance,
            df_of(back, covariance.diagonal()),
            events=tuple(events),
            variance_components={name: float(value) for name, value in components.items()},
            contrast_df=lambda weights, variances: df_of(weights @ back, variances),
        )

    def comparators(self, observed: Table, sets: ImputedSets) -> Comparators:
        """Direct likelihood drops the incomplete rows; the complete cases are the groups that have none."""

        def whole_groups() -> Fit:
            lacking = observed.selected.copy()
            lacking[self.design(observed).rows] = False
            groups = pd.Series(observed.values[self.group.name])
            selected = observed.selected & ~groups.isin(groups[lacking]).to_numpy()
            if not selected.any():
                raise AnalysisError(f"No group of '{self.group.name}' is complete.")
            return self.fit_some(replace(observed, selected=selected, cache={}), observed)

        return {"complete_case": whole_groups, "direct_likelihood": lambda: self.fit_some(observed, observed)}
