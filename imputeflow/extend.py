"""What another package needs to add an engine, a conditional model or an analysis model."""

from imputeflow.analysis.model import AnalysisModel, Fit
from imputeflow.events import Event
from imputeflow.imputation.coding import encode
from imputeflow.imputation.conditional.model import ConditionalModel
from imputeflow.imputation.conditional.predictive import Sampled
from imputeflow.imputation.engine import Draw, Engine
from imputeflow.plan.section import Section

__all__ = [
    "AnalysisModel",
    "ConditionalModel",
    "Draw",
    "Engine",
    "Event",
    "Fit",
    "Sampled",
    "Section",
    "encode",
]
