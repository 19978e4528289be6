"""What another package needs to add an engine, a conditional model or an analysis model."""

from typing import Any, ClassVar

import numpy as np

from imputeflow.analysis import model
from imputeflow.analysis.model import Request
from imputeflow.errors import AnalysisError, ImputationError, require_columns
from imputeflow.events import Event
from imputeflow.imputation import engine
from imputeflow.imputation.coding import encode
from imputeflow.imputation.conditional import model as conditional
from imputeflow.imputation.conditional.predictive import Sampled
from imputeflow.imputation.engine import Draw, Problem
from imputeflow.plan.formula import parse_formula
from imputeflow.pooling.fit import Fit
from imputeflow.section import Section

__all__ = [
    "AnalysisError",
    "AnalysisModel",
    "ConditionalModel",
    "Draw",
    "Engine",
    "Event",
    "Fit",
    "ImputationError",
    "Problem",
    "Request",
    "Sampled",
    "Section",
    "encode",
]


class ConditionalModel(conditional.ConditionalModel):
    """Implement `fit`."""

    title = "a method from another package"


class Engine(engine.Engine):
    """Implement `draw`. It fills `cells`: by default every missing cell of the columns that may be imputed."""

    title: ClassVar[str] = ""

    def __init__(self, problem: Problem, options: Any) -> None:
        self.dataset, self.options = problem.dataset, options
        missing = {name: np.flatnonzero(self.dataset.frame[name].isna()) for name in problem.usable_columns}
        self.cells = {name: rows for name, rows in missing.items() if len(rows)}
        title = self.title or type(self).__name__
        self.model = {"methods": dict.fromkeys(self.cells, title), "text": f"Values were imputed by {title}."}


class AnalysisModel(model.AnalysisModel):
    """Implement `fit`. By default it is given the formula's columns, or every column where there is no formula."""

    def __init__(self, request: Request, options: Any) -> None:
        key, known = (*request.key, "formula"), list(request.dataset.frame.columns)
        self.formula, self.options = request.formula, options
        self.columns = parse_formula(request.formula, key).columns if request.formula else known
        require_columns(self.columns, known, key)
        self.text = getattr(self, "text", type(self).__name__)
