"""Type I error and coverage of each assumption and pooled test. Run: python -m simulations.estimands [NAME ...]

Each design makes its assumption true. A trial has a baseline, two visits and three arms of 100. One arm is no better
than placebo, and gives the type I error; the other is, and gives the bias and the coverage.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr
from threadpoolctl import threadpool_limits

from imputeflow.analysis.fits import Analysis
from imputeflow.analysis.pool import Pooled, pool
from imputeflow.data.dataset import Column, Dataset
from imputeflow.imputation.imputer import prepare
from imputeflow.imputation.sets import ImputedSets, unimputed
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.trial.visits.endpoint import VisitsEndpoint

N, M, EFFECT, STOPPING = 300, 10, -0.4, 0.3
ARM, ARMS = np.arange(N) % 3, (0, 1, 2)
TRIAL = {"subject": "id", "outcome": ["v1", "v2"], "arm": "arm", "reference": 0, "covariates": ["base"]}
TRIAL |= {"baseline": "base", "outcome_is": "change", "better": "lower"}
COLUMNS = {name: Column(name, "continuous") for name in ("base", "v1", "v2")}
COLUMNS |= {
    "id": Column("id", "text"),
    "arm": Column("arm", "nominal", ARMS),
    "site": Column("site", "binary", (0, 1)),
}
# A name, p where there is no effect, the row of the arm that has one, and its true effect.
Found = Iterator[tuple[str, float, pd.Series | None, float]]


class Trial:
    """Changes from baseline, of SD 1 about -0.3 x base. Arm 2 has half its effect at the first visit."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.base = rng, rng.normal(size=N)
        errors = rng.multivariate_normal([0, 0], [[0.91, 0.55], [0.55, 0.91]], N)
        self.untreated = errors - 0.3 * self.base[:, None]
        self.y = self.untreated + np.outer(ARM == 2, [EFFECT / 2, EFFECT])
        self.stopped = rng.random(N) < STOPPING

    def table(self, lost: np.ndarray, gaps: np.ndarray | bool = False) -> Dataset:
        columns = {"id": range(N), "arm": ARM, "base": self.base, "site": np.arange(N) % 2}
        columns |= {"v1": np.where(gaps, np.nan, self.y[:, 0]), "v2": np.where(lost, np.nan, self.y[:, 1])}
        return Dataset(pd.DataFrame(columns), COLUMNS)

    def lost_at_random(self) -> np.ndarray:
        """About 30%, and more of those who do badly."""
        return self.rng.random(N) < expit(self.y[:, 0] - 1)

    def events(self, early: np.ndarray | None = None) -> dict:
        visits = np.full(N, "v2") if early is None else np.where(early, "v1", "v2")
        rows = [
            {"id": at, "visit": str(visits[at]), "event": "stop"}
            for at in np.flatnonzero(self.stopped).tolist()
        ]
        return {"intercurrent_events": rows}

    def imputed(self, table: Dataset, trial: dict | None = None, **keys) -> ImputedSets:
        plan = ImputationPlan(**{"engine": "ante_dependence", "seed": int(self.rng.integers(2**31))} | keys)
        imputer = prepare(table, plan, endpoint=VisitsEndpoint(**TRIAL | (trial or {})))
        return imputer.sets(imputer.draw(range(M)))


def pooled(sets: ImputedSets, **keys) -> Pooled:
    return pool(Analysis.of(sets, AnalysisPlan(**{"model": "ancova"} | keys)).fit_each(sets))


def rows(sets: ImputedSets, at: str = "v2", **keys) -> tuple[float, pd.Series]:
    table = pooled(sets, **keys).table
    return table.p_value[f"1 - 0 @ {at}"], table.loc[f"2 - 0 @ {at}"]


def retrieved(trial: Trial) -> Found:
    """Those who stop lose the effect, and half of them are seen again. For the shifts by visit, half stop early."""
    trial.y[trial.stopped, 1] = trial.untreated[trial.stopped, 1]
    lost, keys = trial.stopped & (trial.rng.random(N) < 0.5), {"after_dropout": "retrieved_dropout"}
    table, events, truth = trial.table(lost), trial.events(), (1 - STOPPING) * EFFECT
    for name, settings in (
        ("retrieved_dropout", {"fallback": "pooled_arms"}),
        ("pooled_arms", {"min_donors": 99, "fallback": "pooled_arms"}),
        ("shift", {"model": "shift"}),
    ):
        yield name, *rows(trial.imputed(table, events, retrieved=settings, **keys)), truth
    early = trial.stopped & (trial.rng.random(N) < 0.5)
    trial.y[early, 0] = trial.untreated[early, 0]
    sets = trial.imputed(
        trial.table(lost), trial.events(early), retrieved={"model": "shift_by_visit"}, **keys
    )
    yield "shift_by_visit", *rows(sets), truth


def baseline(trial: Trial) -> Found:
    """Nobody who stops is seen again. Their mean change is 0, as in the reference arm, so each assumption holds."""
    table = trial.table(trial.stopped)
    for name in ("washout", "washout_all_arms", "return_to_baseline", "baseline_plus_noise"):
        yield name, *rows(trial.imputed(table, after_dropout=name)), (1 - STOPPING) * EFFECT


def pooled_tests(trial: Trial) -> Found:
    """Dropout depends on the first visit. A responder's change is below -0.5."""
    sets = trial.imputed(trial.table(trial.lost_at_random()), {"auxiliary": "site"})
    difference, responder = ndtr(-0.5 - EFFECT) - ndtr(-0.5), {"responder": "outcome < -0.5"}
    cmh = {"model": "cmh", "strata": "site"} | responder
    yield "cmh: signed_root, score limits", *rows(sets, **cmh, interval="miettinen_nurminen"), difference
    yield "cmh: wilson_hilferty, Sato", *rows(sets, **cmh, test="wilson_hilferty"), difference
    robust = {"model": "responder", "measure": "risk_difference", "variance": "robust"} | responder
    yield "responder: robust", *rows(sets, **robust), difference
    yield "rank: Quade in strata", *rows(sets, model="rank", strata="site", covariates="base"), EFFECT


def interaction(trial: Trial) -> Found:
    """The effects are the same at both sites, and the arms are imputed apart."""
    sets = trial.imputed(trial.table(trial.lost_at_random()), {"auxiliary": "site"}, arms="separate")
    yield "interaction: D1", pooled(sets, subgroups="site").by_subgroup.interactions[1].p_value, None, np.nan


def two_steps(trial: Trial) -> Found:
    """A twentieth miss the first visit alone. To copy the reference keeps 0.55 / 0.91 of the first visit's effect."""
    for name, lost, after_dropout, kept in (
        ("mcmc_monotone", trial.lost_at_random(), "mar", 1),
        ("mcmc_monotone: copy_reference", trial.stopped, "copy_reference", 0.55 / 0.91 / 2),
    ):
        table = trial.table(lost, ~lost & (trial.rng.random(N) < 0.05))
        sets = trial.imputed(table, engine="mcmc_monotone", after_dropout=after_dropout)
        yield name, *rows(sets), (1 - STOPPING * (1 - kept)) * EFFECT


def on_treatment(trial: Trial) -> Found:
    keys = trial.events() | {"on_event": {"stop": {"strategy": "while_on_treatment"}}}
    sets = trial.imputed(trial.table(trial.lost_at_random()), keys)
    yield "while_on_treatment", *rows(sets, "average"), EFFECT * (STOPPING * 0.5 + (1 - STOPPING) * 0.75)


def margin(trial: Trial) -> Found:
    """Arm 1 is worse by the margin. Its p is twice the margin's, so a true test rejects 2.5%."""
    trial.y += np.outer(ARM == 1, [0.15, 0.3])
    sets = trial.imputed(trial.table(trial.lost_at_random()))
    for name, keys in (("margin", {}), ("margin: under_null", {"under_null": True})):
        yield name, 2 * pooled(sets, margin=0.3, **keys).table.p_margin["1 - 0 @ v2"], None, np.nan


def mmrm(trial: Trial) -> Found:
    sets = unimputed(trial.table(trial.lost_at_random()), VisitsEndpoint(**TRIAL))
    for inference in ("kenward_roger", "sandwich"):
        yield f"mmrm: {inference}", *rows(sets, model="mmrm", imputed=False, inference=inference), EFFECT


DESIGNS = (retrieved, baseline, pooled_tests, two_steps, on_treatment, margin, mmrm, interaction)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(each.__name__ for each in DESIGNS)}")
    parser.add_argument("--runs", type=int, default=2000)
    arguments = parser.parse_args()
    print("| Method | Type I error | Bias | SD | Mean SE | Coverage |")
    for design in (each for each in DESIGNS if each.__name__ in arguments.names or not arguments.names):
        rng, rejected, estimated = np.random.default_rng(1), defaultdict(list), defaultdict(list)
        for _ in range(arguments.runs):
            for name, p, row, truth in design(Trial(rng)):
                rejected[name].append(p < 0.05)
                if row is not None:
                    estimated[name].append(
                        (row.estimate - truth, row.std_error, row.ci_low <= truth <= row.ci_high)
                    )
        for name, each in rejected.items():
            figures = "| | | |"
            if name in estimated:
                errors, sizes, covered = np.array(estimated[name]).T
                figures = (
                    f"{errors.mean():+.3f} | {errors.std(ddof=1):.3f} | {sizes.mean():.3f} | "
                    f"{covered.mean():.1%} |"
                )
            print(f"| {name} | {np.mean(each):.1%} | {figures}", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
