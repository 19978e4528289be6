"""Proportional-odds regression at a visit."""

from typing import Any

import numpy as np

from imputeflow.analysis.categorical import cumulative_logit
from imputeflow.analysis.model import Presentation, Request
from imputeflow.errors import AnalysisError
from imputeflow.numerics.design import Matrix
from imputeflow.numerics.solve import Basis
from imputeflow.pooling.fit import Fit
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.models.model import apart
from imputeflow.trial.visits.models.options import TrialOptions
from imputeflow.trial.visits.models.ordered import AtVisitsOptions, OrderedModel
from imputeflow.trial.visits.models.subjects import Subjects

_MOST_LEVELS = 30


class ProportionalOddsOptions(TrialOptions, AtVisitsOptions):
    pass


class ProportionalOdds(OrderedModel):
    """logit P(Y > k) = x'b - a_k, over the levels that a set has (McCullagh 1980).

    An effect is the log odds ratio of a higher level. Its variance is from the observed information, on n less the
    number of all parameters df.
    """

    Options = ProportionalOddsOptions
    presentation = Presentation(fits_each_visit=True)
    interaction_note = " That model is of proportional odds, so the test is of equal odds ratios."
    has_normal_limits = True

    @classmethod
    def ratio_of(cls, options: Any, trial: TrialPlan) -> str:
        return "odds ratio"

    def __init__(self, request: Request, options: ProportionalOddsOptions) -> None:
        super().__init__(request, options)
        self.settle(
            "proportional-odds logistic regression on arm",
            *self.clauses(),
            "giving the odds ratio of a higher level",
        )

    def fit_subjects(self, subjects: Subjects, cache: dict[object, Any]) -> Fit:
        fits = (self._fit_visit(subjects, y) for y in self.at_each_visit(subjects))
        estimates, blocks, df, sizes = zip(*fits, strict=True)
        return self.assemble(np.ravel(estimates), apart(blocks), np.repeat(df, len(blocks[0])), max(sizes))

    def _fit_visit(self, subjects: Subjects, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, int, int]:
        rows = ~np.isnan(y)
        x, names = subjects.design(rows)
        levels, ranks = np.unique(y[rows], return_inverse=True)
        if len(levels) > _MOST_LEVELS:
            raise AnalysisError(
                f"The outcome has {len(levels)} values, and this model takes {_MOST_LEVELS}. Declare its `levels`, or "
                "use `model: rank` or `ancova`."
            )
        if len(levels) < 2:
            raise AnalysisError("All subjects have the same outcome at a visit. Choose other `visits`.")
        Basis(x, names)  # Its own error names a covariate that repeats others.
        numbers = [str(number) for number in range(len(levels))]
        likelihood = cumulative_logit(Matrix(x, tuple(names), {}), ranks, numbers, np.ones(len(x)))
        try:
            parameters, inverse = likelihood.maximise()
        except AnalysisError:
            raise AnalysisError(
                "The arms or the covariates separate the levels, so an odds ratio is 0 or infinite. Use "
                "`model: mean_score`, or fewer covariates."
            ) from None
        # The thresholds stand for the intercept, and follow the slopes.
        weights = subjects.comparisons(x, names)[: len(self.terms) // len(self.term_visits), 1:]
        gradient = weights @ likelihood.back[: len(names) - 1]
        return gradient @ parameters, gradient @ inverse @ gradient.T, len(x) - len(parameters), len(x)
