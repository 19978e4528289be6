"""Multiple imputation of missing data, as Prefect flows with an audit trail.

Names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from pathlib import Path
from typing import Any

__version__ = "0.2.0"

# In a checkout's own folder Python finds this source before an installed copy, and flows/ and tasks/ lie beside it.
if ((_checkout := Path(__file__).parents[1]) / "flows" / "deployed.py").exists():
    __path__.append(str(_checkout))

_HOME_OF = {
    "ImputeflowError": "errors",
    "read_table": "data.read",
    "little_test": "missingness.little",
    "impute": "api",
    "analyse": "api",
    "table_one": "api",
    "ante_dependence_orders": "api",
    "Imputer": "transformer",
    "pool": "analysis.pool",
    "adjust": "pooling.multiplicity",
    "fill": "classical.fill",
    "ampute": "comparison.ampute",
    "moments": "classical.moments",
    "nonresponse_proportion": "classical.nonresponse",
    "censored_mean": "classical.nonresponse",
    "run": "flows.launch",
    "load_run": "record.audit.opening",
}

__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'imputeflow' has no attribute {name!r}")
    from imputeflow.importing import collecting_seldom

    with collecting_seldom():
        return getattr(import_module(f"imputeflow.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
