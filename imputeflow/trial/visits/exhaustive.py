"""Every way for the missing responses to fall (Yan, Lee and Li 2009)."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from imputeflow.analysis.fits import Analysis
from imputeflow.errors import PlanError, SubjectsError
from imputeflow.imputation.sets import ImputedSets
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.formula import parse_formula_expression
from imputeflow.pooling.fit import Term
from imputeflow.results import plain
from imputeflow.trial.sensitivity.responder_grid import ResponderGrid
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.models.cmh import Cmh, wilson_hilferty
from imputeflow.trial.visits.models.counts import Counts

_KEY = ("sensitivity", "responders")
_MOST_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class _Arm:
    """By stratum, the subjects and the settled responders; and the unsettled subjects, with their strata."""

    sizes: np.ndarray
    responders: np.ndarray
    unsettled: np.ndarray
    strata: np.ndarray

    def totals(self, rng: np.random.Generator) -> np.ndarray:
        """By stratum, the responders when the first 0, 1, 2, ... of the shuffled subjects join them."""
        joining = np.eye(len(self.sizes))[rng.permutation(self.strata)]
        return self.responders + np.cumsum(np.vstack([np.zeros(len(self.sizes)), joining]), axis=0)


class _Running:
    """Rubin's rules, for grids that come one set at a time."""

    def __init__(self) -> None:
        self.m = 0

    def add(self, estimate: np.ndarray, variance: np.ndarray | float = 1.0) -> None:
        if not self.m:
            self.first, self.sums = estimate, np.zeros((3, *estimate.shape))
        offset, self.m = estimate - self.first, self.m + 1
        self.sums += (offset, offset**2, np.broadcast_to(variance, offset.shape))

    @property
    def mean(self) -> np.ndarray:
        return self.first + self.sums[0] / self.m

    @property
    def between(self) -> np.ndarray:
        squares = self.sums[1] - self.sums[0] ** 2 / self.m
        return (1 + 1 / self.m) * np.where(squares > 1e-20, squares, 0) / max(self.m - 1, 1)

    def below(self, null: float, sign: np.ndarray | int) -> np.ndarray:
        """The chance that t lies below sign x (mean - null) / SE."""
        total = self.sums[2] / self.m + self.between
        df = np.where(self.between > 0, (self.m - 1) * (total / self.between) ** 2, np.inf)
        return stdtr(df, sign * (self.mean - null) / np.sqrt(total))

    def two_sided(self) -> np.ndarray:
        return 2 * self.below(0, -np.sign(self.mean))


def check_responders(plan: AnalysisPlan, trial: TrialPlan) -> None:
    if plan.model != "cmh":
        raise PlanError(
            "This repeats an analysis with `model: cmh`. Name one under sensitivity.analysis.", _KEY
        )
    if (trial.direction.failure and not plan.options.get("responder")) or trial.is_while_on_treatment:
        raise PlanError(
            "This needs a response that is good, at a planned visit. State it with `responder`.", _KEY
        )
    if plan.where and set(parse_formula_expression(plan.where, _KEY).columns) & set(trial.outcome_columns):
        raise PlanError("The analysis chooses its subjects by their outcomes. Remove its `where`.", _KEY)


def responder_grids(
    sets: ImputedSets, analysis: Analysis, terms: Sequence[Term], alpha: float
) -> Iterator[ResponderGrid]:
    """With strata, each set shuffles the unsettled subjects, the first i and j respond, and the sets are pooled."""
    model, observed = analysis.model, analysis.observed()
    assert isinstance(model, Cmh)
    layout, cells, subjects = model.layout, model.cells, model.subjects(observed)
    stratum = model.stratum_of(subjects, {})
    settled = np.where(cells.intercurrent.failed, 0, model.by_condition(observed, layout))
    imputed = np.array([model.by_condition(table, layout) == 1 for table in analysis.tables(sets)])
    imputed = imputed.reshape(len(sets), *settled.shape)
    if stratum.any() and len(sets) < 2:
        raise PlanError("With strata the grid is pooled, so it needs two sets or more from `impute`.", _KEY)
    for term in terms:
        if not model.is_comparison(term):
            raise PlanError(
                f"'{term.label}' is not an arm against the reference. Name one.", ("sensitivity", "terms")
            )
        visit, pair = layout.visits.index(str(term.visit)), (layout.arms.index(str(term.arm)), 0)
        chosen, unknown = subjects.selected[:, visit - layout.first_visit], cells.imputed[:, visit]
        if (undecided := chosen & ~unknown & np.isnan(settled[:, visit])).any():
            problem = "The condition reads a missing value beside an observed outcome. Supply that value."
            raise SubjectsError(problem, _KEY, layout.named(undecided))
        members = [chosen & (layout.arm == arm) for arm in pair]
        shared = np.intersect1d(*(stratum[rows] for rows in members))
        arms = []
        for rows in members:
            rows, places = rows & np.isin(stratum, shared), np.searchsorted(shared, stratum)
            sizes, responders = (
                np.bincount(places[each], minlength=len(shared)).astype(float)
                for each in (rows, rows & ~unknown & (settled[:, visit] == 1))
            )
            arms.append(_Arm(sizes, responders, np.flatnonzero(rows & unknown), places[rows & unknown]))
        reached = Counter(
            zip(*(imputed[:, arm.unsettled, visit].sum(axis=1).tolist() for arm in arms), strict=True)
        )
        yield _grid(model, term, arms, sets, reached, alpha)


def _grid(
    model: Cmh,
    term: Term,
    arms: Sequence[_Arm],
    sets: ImputedSets,
    reached: Counter[tuple[int, ...]],
    alpha: float,
) -> ResponderGrid:
    treated, reference = arms
    if (len(treated.unsettled) + 1) * (len(reference.unsettled) + 1) * len(treated.sizes) > _MOST_CELLS:
        raise PlanError(
            f"The grid has over {_MOST_CELLS:,} cells in all its strata. Use fewer strata, or `deltas`.", _KEY
        )
    margin, test = model.margin, model.options.test
    effect, deviate, transformed = _Running(), _Running(), _Running()
    with np.errstate(divide="ignore", invalid="ignore"):
        for number in range(len(sets) if len(treated.sizes) > 1 else 1):
            rng = np.random.default_rng(np.random.SeedSequence(sets.seed, spawn_key=(number, 1)))
            counts = Counts(
                treated.totals(rng)[:, None], treated.sizes, reference.totals(rng), reference.sizes
            )
            estimate, variance = model.measure(counts)
            effect.add(
                estimate,
                counts.score_variance(margin.value) if margin and model.has_score_limits else variance,
            )
            deviate.add(z := counts.deviate())
            if test == "wilson_hilferty":
                transformed.add(wilson_hilferty(z))
        p = effect.two_sided() if test == "wald" else deviate.two_sided()
        if test == "wilson_hilferty":
            p = np.where(deviate.between > 0, transformed.below(0, -1), p)
        p = effect.below(margin.value, -1) if margin else p
    holds = p < alpha / 2 if margin else (p < alpha) & (deviate.mean > 0)
    return ResponderGrid(
        term=term.label,
        arms=(term.arm, model.layout.arms[0]),
        subjects=[arm.sizes.sum() for arm in arms],
        responders=[arm.responders.sum() for arm in arms],
        missing=[len(arm.unsettled) for arm in arms],
        cells=holds.size,
        significant=holds.sum(),
        share=holds.mean(),
        p_none_respond=p[0, 0],
        p_worst_case=p[0, -1],
        fewest=[int(column.argmax()) if column.any() else None for column in holds.T],
        reached=[(*cell, count) for cell, count in sorted(reached.items())],
        estimates=plain(effect.mean),
        p_values=plain(p),
        holds=holds.tolist(),
    )
