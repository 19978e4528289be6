"""Joint imputation of clustered data: pupils in schools, patients in sites, visits in subjects."""

import numpy as np
import pandas as pd
from pydantic import field_validator
from scipy.linalg import block_diag

from imputeflow.errors import AnalysisError, DataError, ImputationError, PlanError, name_rows, require_columns
from imputeflow.imputation.engine import Draw, Engine, Problem
from imputeflow.imputation.joint.augmentation import singular_as
from imputeflow.imputation.joint.cluster_design import ClusterDesign, KnownStructure, Named, independent
from imputeflow.imputation.joint.cluster_level import by_level, cluster_level_event, cluster_rows, less_means
from imputeflow.imputation.joint.columns import JointColumns
from imputeflow.imputation.joint.level import Level
from imputeflow.imputation.joint.two_level import State, TwoLevelSampler
from imputeflow.imputation.random_effects import covariance_traces, effect_names
from imputeflow.numerics.random_effects import RandomEffects
from imputeflow.plan.limits import Iterations
from imputeflow.section import Section

CLUSTER_KEY = ("imputation", "cluster")
_NOTHING_KNOWN = KnownStructure()


class MultilevelOptions(Section):
    cluster: str | None = None
    fixed: str | None = None
    random: str | None = None
    iterations: Iterations = 200

    @field_validator("fixed", "random", mode="before")
    @classmethod
    def _a_list_is_a_sum(cls, given: object) -> object:
        return (
            " + ".join(map(str, given)) or "1"
            if isinstance(given, list | tuple)
            else "1"
            if given == 1
            else given
        )


class Multilevel(Engine):
    """Every incomplete column is a response. One that never varies within a cluster gets one fill per cluster."""

    Options = MultilevelOptions

    def __init__(
        self, problem: Problem, options: MultilevelOptions, known: KnownStructure = _NOTHING_KNOWN
    ) -> None:
        if (name := options.cluster) is None:
            raise PlanError(
                "This key is required: name the column that says which cluster a row is in.", CLUSTER_KEY
            )
        require_columns([name], problem.dataset.columns, CLUSTER_KEY)
        self.dataset, self._iterations = problem.dataset, options.iterations
        cluster = _cluster_codes(problem, name)
        self._columns = columns = JointColumns(
            self.dataset, [each for each in problem.usable_columns if each != name]
        )
        self.cells = columns.cells
        design = ClusterDesign(problem, columns, name, options.fixed, options.random, known)
        self.events = [*columns.events, *design.slopes_lost()]
        self.assumptions = design.assumptions()

        order, sizes = np.argsort(cluster, kind="stable"), np.bincount(cluster)
        held = {
            each: at for each in self.cells if (at := cluster_rows(columns.values[each], cluster)) is not None
        }
        self.events += [cluster_level_event(each, columns, cluster, known) for each in held]
        means: Named = [
            (f"mean({each})", np.bincount(cluster, values) / sizes) for each, values in design.fixed
        ]
        added = [(each, values[cluster]) for each, values in means] if options.fixed is None else []
        (x, fixed), (z, random) = independent([*design.fixed, *added]), independent(design.random)
        u, t = independent(means)[0] if held else np.ones((len(sizes), 1)), np.empty((len(order), 0))
        if sizes.min() < sizes.max():
            u, t = by_level(design.fixed, cluster)
        rows = Level(columns, {each: order for each in self.cells if each not in held}, len(order))
        clusters = Level(columns, held, len(sizes), lead=rows.width * z.shape[1] + t.shape[1])
        x, z, t = x[order], z[order], t[order]
        _require_estimable(rows, x)
        _require_estimable(clusters, u, t.shape[1])
        guesses = _guesses(rows, clusters, (x, z, t), cluster[order])
        self._sampler = TwoLevelSampler((x, z, u, t), cluster[order], (rows, clusters), guesses)
        self._sources = {
            each: (cluster if each in held else np.argsort(order))[at] for each, at in self.cells.items()
        }
        self._known = {each: columns.values[each][at][self._sources[each]] for each, at in held.items()}

        slopes = [
            each if random.count(each) == 1 else f"{each}[{random[: at + 1].count(each)}]"
            for at, each in enumerate(random)
        ][1:]
        fixed, random = (
            [each.replace("`", "") for each in dict.fromkeys(names)] for names in (fixed, random)
        )
        self._cluster = name
        self._effects = [
            effect
            for each, places in rows.places.items()
            for number in range(1, len(places) + 1)
            for effect in effect_names(str(each) if len(places) == 1 else f"{each}[{number}]", slopes)
        ]
        self.model = {
            "engine": "multilevel",
            "methods": {
                each: "multilevel (cluster level)" if each in held else "multilevel" for each in self.cells
            },
            "cluster": name,
            "fixed": fixed,
            "random": random,
            "iterations": options.iterations,
            "prior": "inverse Wishart with the fewest df, scaled by each column's own ML fit",
            "text": "Imputed values were drawn from a two-level multivariate normal model (Schafer "
            "and Yucel 2002) for "
            f"{len(sizes)} clusters of {name}, with fixed effects {', '.join(fixed)} and random effects "
            f"{', '.join(random)}. Each set came from its own Gibbs sampler of {options.iterations} cycles.",
        }

    def draw(self, rng: np.random.Generator) -> Draw:
        if not self.cells:
            return Draw({})
        numeric = [name for name in self.cells if not self._columns.is_categorical(name)]
        traces = {
            name: {"mean": np.empty(self._iterations), "sd": np.empty(self._iterations)} for name in numeric
        }
        count = len(self._effects)
        covariances = np.empty((self._iterations, count, count))
        with singular_as(ImputationError, list(self.cells)):
            for step, state in enumerate(self._sampler.run(rng, self._iterations)):
                for name, trace in traces.items():
                    values = self._fills(name, state)
                    trace["mean"][step], trace["sd"][step] = values.mean(), values.std()
                root = np.linalg.inv(state.between_root)[:count]
                covariances[step] = root @ root.T
        if count:
            traces[self._cluster] = covariance_traces(covariances, self._effects)
        fills, events = self._columns.finish({name: self._fills(name, state) for name in self.cells})
        return Draw(fills, events, traces)

    def _fills(self, name: str, state: State) -> np.ndarray:
        if name not in self._known:
            return self._sampler.rows.decode(name, state.rows[self._sources[name]])
        drawn = self._sampler.clusters.decode(name, state.clusters[self._sources[name]])
        return np.where(np.isnan(self._known[name]), drawn, self._known[name])


def _cluster_codes(problem: Problem, name: str) -> np.ndarray:
    codes = pd.factorize(problem.dataset.frame[name])[0]
    if (codes < 0).any():
        raise DataError(
            f"The cluster '{name}' is missing in {name_rows(np.flatnonzero(codes < 0))}. Fill it in, or leave "
            "those rows out with data.where."
        )
    if not 1 < codes.max() + 1 < len(codes):
        raise PlanError(
            f"'{name}' must make two clusters or more, some with several rows. Name another column, or use "
            "`engine: joint_normal`.",
            CLUSTER_KEY,
        )
    return np.asarray(codes)


def _require_estimable(level: Level, x: np.ndarray, latent_means: int = 0) -> None:
    for name, places in level.places.items():
        seen = x[~np.isnan(level.observed[:, places[0]])]
        if (
            len(seen) <= (size := x.shape[1] + latent_means) + 1
            or np.linalg.matrix_rank(seen, rtol=1e-7) < x.shape[1]
        ):
            raise DataError(
                f"The observed values of '{name}' cannot determine its {size} fixed effects: there are too "
                "few, or none in some level. List fewer terms under imputation.fixed, or exclude a column."
            )
    numeric = level.observed[:, [level.places[name][0] for name in level.scaling]]
    together = ~np.isnan(numeric).any(axis=1)
    if together.sum() > 2 * (x.shape[1] + numeric.shape[1]):
        candidates = [
            *(("", each) for each in x[together].T),
            *zip(level.scaling, numeric[together].T, strict=True),
        ]
        for name in level.scaling.keys() - set(independent(candidates)[1]):
            raise DataError(
                f"'{name}' is a linear combination of other columns. List it under imputation.exclude."
            )


def _guesses(
    rows: Level, clusters: Level, designs: tuple[np.ndarray, np.ndarray, np.ndarray], cluster: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The priors' scales, from an ML fit to each column alone, so that they do not depend on its units."""
    x, z, t = designs
    within, between = np.ones(rows.width), [0.2 * np.eye(z.shape[1])] * rows.width
    for name in rows.scaling:
        at = int(rows.places[name][0])
        seen = ~np.isnan(rows.observed[:, at])
        try:
            profile = RandomEffects(
                x[seen], z[seen], rows.observed[seen, at], cluster[seen], reml=False
            ).maximise()[0]
        except AnalysisError as error:
            raise DataError(f"The two-level model for '{name}' cannot be fitted. {error}") from None
        # An ML estimate can be singular, and a prior there would hold the chain at 0.
        within[at], between[at] = (
            profile.variance,
            profile.between + 0.01 * profile.variance * np.eye(z.shape[1]),
        )
    squares = [values @ less_means(values, cluster) / (len(values) - cluster.max() - 1) for values in t.T]
    latent = np.diag(np.maximum(1 - np.array(squares), 0.01))
    return np.diag(within), block_diag(np.empty((0, 0)), *between, latent, np.eye(clusters.width))
