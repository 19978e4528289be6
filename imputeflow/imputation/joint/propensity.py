"""The propensity-score method (Lavori, Dawson and Shera 1995; Zhang 2001, chapter 4)."""

import numpy as np
from pydantic import Field

from imputeflow.events import Event
from imputeflow.imputation.engine import Draw, Engine, Problem
from imputeflow.imputation.joint.columns import JointColumns
from imputeflow.imputation.joint.panel import Panel
from imputeflow.imputation.joint.stepwise import ignored_values
from imputeflow.numerics.likelihoods.logit import Logit
from imputeflow.numerics.maximiser import Penalised, Search, maximise
from imputeflow.section import Section

# The scores only rank the rows, so a light ridge costs nothing and keeps them finite under separation.
_RIDGE = 1e-2


class PropensityOptions(Section):
    strata: int = Field(default=5, ge=1)


class PropensityScore(Engine):
    """In the table's order: rank rows by their chance of being observed, given the complete columns and those
    before; cut the ranks into strata; and in each draw all fills from one bootstrap sample of its donors.
    """

    Options = PropensityOptions

    def __init__(self, problem: Problem, options: PropensityOptions) -> None:
        columns = JointColumns(problem.dataset, problem.usable_columns)
        self._panel, self._strata = Panel(columns, list(columns.values), []), options.strata
        self.dataset, self.cells = problem.dataset, columns.cells
        missing = np.isnan(
            np.array([columns.values[name] for name in self.cells])
            .reshape(len(self.cells), len(self._panel.arm))
            .T
        )
        message = (
            "The propensity-score method keeps each column's distribution but weakens its relations with "
            "others. Use it as a sensitivity analysis, not for a regression."
        )
        self.events = [
            *columns.events,
            *ignored_values(missing),
            Event("weakens_correlations", None, message),
        ]
        self.model = {
            "engine": "propensity_score",
            "methods": dict.fromkeys(self.cells, "propensity_score"),
            "text": f"Each incomplete column was imputed in turn by the approximate Bayesian bootstrap within "
            f"{options.strata} strata of its propensity to be observed (Lavori, Dawson and Shera 1995).",
        }

    def draw(self, rng: np.random.Generator) -> Draw:
        panel = self._panel
        matrix, drawn, merges = panel.matrix.copy(), {}, []
        for name, rows in self.cells.items():
            seen = ~np.isnan(panel.columns.values[name])
            scores = _log_odds(matrix[:, ~np.isnan(matrix).any(axis=0)], seen)
            cuts = np.quantile(scores, np.arange(1, self._strata) / self._strata)
            strata, merged = _with_donors(np.searchsorted(cuts, scores), seen)
            donors = np.arange(len(seen))
            for stratum in np.unique(strata[rows]):
                own, takers = np.flatnonzero(seen & (strata == stratum)), rows[strata[rows] == stratum]
                donors[takers] = rng.choice(rng.choice(own, len(own)), len(takers))
            matrix[:, panel.places[name]] = matrix[donors[:, None], panel.places[name]]
            drawn[name] = panel.columns.values[name][donors[rows]]
            if merged:
                message = "A stratum with under two donors was merged with its neighbour."
                merges.append(Event("strata_merged", name, message, merged))
        fills, events = panel.columns.finish(drawn)
        return Draw(fills, (*events, *merges))


def _log_odds(x: np.ndarray, seen: np.ndarray) -> np.ndarray:
    logit = Logit(x, seen[None, :].astype(float), np.ones(len(x)))
    penalised = Penalised(logit, np.full(x.shape[1], _RIDGE))
    theta = maximise(penalised, np.zeros(x.shape[1]), Search(shortest_step=1e-6, longest_step=2)).parameters
    return (x * theta).sum(axis=1)


def _with_donors(strata: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, int]:
    """Merge each stratum that has under two donors into the next, or the last into the one before."""
    merged = 0
    while True:
        strata = np.unique(strata, return_inverse=True)[1]
        poor = np.flatnonzero(np.bincount(strata, weights=seen) < 2)
        if not len(poor):
            return strata, merged
        strata[strata == poor[0]] += 1 if poor[0] < strata.max() else -1
        merged += 1
