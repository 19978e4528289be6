"""Runs every reference case on this installation."""

import math
import pkgutil
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from imputeflow.numerics.threads import one_blas_thread
from imputeflow.qualification import cases
from imputeflow.qualification.cases.case import Check

Progress = Callable[[str, int, int], None]


@dataclass(frozen=True)
class Qualification:
    """`full` holds the cases that `--full` adds, and is None where they were not run."""

    quick: list[Check]
    full: list[Check] | None

    @property
    def checks(self) -> list[Check]:
        return [*self.quick, *(self.full or ())]

    def count(self, status: str, basis: str | None = None) -> int:
        return sum(check.status == status and basis in (None, check.basis) for check in self.checks)

    @property
    def summary(self) -> str:
        return (
            f"{self.count('pass', 'published')} checks passed against a published figure and "
            f"{self.count('pass', 'recomputed')} against a recomputed one; {self.count('fail')} failed. "
            f"Not counted: {self.count('input')} checks of the input data and {self.count('differs')} "
            "figures shown without being judged."
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "format": 1,
            "full": self.full is not None,
            "passed": not self.count("fail"),
            "counts": {status: self.count(status) for status in ("pass", "fail", "differs", "input")},
            "passes": {basis: self.count("pass", basis) for basis in ("published", "recomputed")},
            "checks": [
                {
                    "source": check.source,
                    "quantity": check.quantity,
                    "published": _finite(check.published),
                    "ours": _finite(check.ours),
                    "tolerance": _finite(check.tolerance),
                    "interval": check.interval and [_finite(end) for end in check.interval],
                    "note": check.note,
                    "expected": check.expected and check.expected.value,
                    "program": check.expected and check.expected.program,
                    "basis": check.basis,
                    "status": check.status,
                    "only_in_full": position >= len(self.quick),
                }
                for position, check in enumerate(self.checks)
            ],
        }


def case_names(part: str = "quick") -> list[str]:
    """The modules that offer this part."""
    modules = (
        import_module(f"{cases.__name__}.{each.name}") for each in pkgutil.iter_modules(cases.__path__)
    )
    return [module.__name__.rpartition(".")[2] for module in modules if hasattr(module, part)]


def qualify(full: bool, progress: Progress = lambda step, done, total: None) -> Qualification:
    """Nothing is cached: each figure of ours is computed now."""
    checks: dict[str, list[Check]] = {"quick": [], "full": []} if full else {"quick": []}
    parts = [(name, part) for part in checks for name in case_names(part)]
    for done, (name, part) in enumerate(parts):
        progress("Run the reference cases", done, len(parts))
        checks[part].extend(_run(name, part))
    return Qualification(checks["quick"], checks.get("full"))


def _run(name: str, part: str) -> list[Check]:
    """A case that cannot run has failed, and must not keep the others from being reported."""
    try:
        # Some cases impute as their source did, in a way that does not suit the analysis.
        with one_blas_thread(), warnings.catch_warnings(action="ignore", category=UserWarning):
            return list(getattr(import_module(f"{cases.__name__}.{name}"), part)())
    except Exception as error:
        return [
            Check(name, f"The {part} cases run", None, math.nan, None, f"{type(error).__name__}: {error}")
        ]


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
