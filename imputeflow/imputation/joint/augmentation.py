"""Data augmentation (Tanner and Wong 1987) for a chain of regressions, many chains at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce

import numpy as np

from imputeflow.errors import DataError, ImputationError, name_some
from imputeflow.events import Event
from imputeflow.imputation.joint.gaps import transposed
from imputeflow.imputation.joint.regressions import MaximumLikelihood, Parameters, Regressions

_FEWEST_ITERATIONS, _MOST_ITERATIONS = 20, 2000
_MOST_CELLS = 1000


@contextmanager
def singular_as(error: type[Exception], names: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError:
        raise error(
            f"The covariance of {name_some(names)} became singular: too few rows observe some of them "
            "together. Use fewer columns or a lower `order`, or `engine: srmi`."
        ) from None


@dataclass(frozen=True, eq=False)
class Chains:
    """The last draw of each chain. `traces` holds the residual SDs by chain, equation and iteration."""

    parameters: Parameters
    rows: np.ndarray
    traces: np.ndarray


class Sampler:
    """Each chain starts at the ML fit. With nothing to iterate over, one step is an exact draw."""

    def __init__(self, regressions: Regressions, iterations: int | None, where: str = "") -> None:
        self.regressions, panel = regressions, regressions.panel
        self.events = regressions.check(where)
        self._levels = _Levels(regressions) if panel.incomplete_categorical else None
        with singular_as(DataError, panel.sequence):
            self.start = regressions.maximise(tolerance=1e-4)
        self.is_exact = not len(regressions.moving) and not len(panel.constant)
        # A chain forgets its start at about the rate at which EM converges (Schafer 1997, 4.4.4).
        needed = max(2 * self.start.steps, _FEWEST_ITERATIONS * (2 if self._levels else 1))
        self.iterations = 1 if self.is_exact else iterations or min(needed, _MOST_ITERATIONS)
        if not self.is_exact and self.iterations < self.start.steps:
            message = (
                f"EM needed {self.start.steps} steps{where}, and a chain mixes about as slowly, but it runs for "
                f"{self.iterations}. Raise `iterations`, or use a smaller model."
            )
            self.events.append(Event("slow_mixing", None, message))
        count, width = len(regressions.equations), panel.matrix.shape[1]
        self._per_iteration = regressions.normals + regressions.gaps.count
        self.work = regressions.gaps.work + count * width**2 + self.iterations * 4 * count
        self._span = max(1, min(self.iterations, 2000 // self._per_iteration))

    def run(self, rngs: Sequence[np.random.Generator]) -> Chains:
        regressions, start = self.regressions, self.start
        rows = np.tile(start.rows, (len(rngs), 1, 1))
        parameters = _repeated(start, len(rngs))
        traces = np.empty((len(rngs), len(regressions.equations), self.iterations))
        levels = self._levels.first(len(rngs)) if self._levels else None
        for step in range(self.iterations):
            if step % self._span == 0:
                # Drawing several iterations' numbers at once saves a call per chain and iteration.
                normals = np.array([rng.standard_normal((self._span, self._per_iteration)) for rng in rngs])
                chi_squares = np.array(
                    [rng.chisquare(regressions.df, (self._span, len(regressions.df))) for rng in rngs]
                )
            for_gaps, for_slopes = np.split(normals[:, step % self._span], [regressions.gaps.count], axis=1)
            regressions.gaps.draw(rows, parameters.standardised, for_gaps)
            if self._levels and levels is not None:
                self._levels.draw(rows, levels, parameters.standardised, rngs)
            grams = regressions.grams(rows)
            parameters = regressions.regress(
                grams, parameters.slopes, chi_squares[:, step % self._span], for_slopes
            )
            traces[:, :, step] = np.sqrt(parameters.variances)
        return Chains(parameters, rows, traces)


def _repeated(start: MaximumLikelihood, chains: int) -> Parameters:
    fitted = start.parameters
    return Parameters(
        *(np.repeat(each, chains, axis=0) for each in (fitted.residuals, fitted.variances, fitted.slopes))
    )


class _Levels:
    """Draws incomplete categorical covariates: the general location model (Olkin and Tate 1961).

    Their joint cell is multinomial within each stratum of the arm and the complete categorical covariates.
    Its Dirichlet prior weighs two rows, spread as the observed levels are.
    """

    def __init__(self, regressions: Regressions) -> None:
        panel = regressions.panel
        self.depth, names = regressions.gaps.depth, panel.incomplete_categorical
        self.places = [panel.places[name] for name in names]
        self.shape = tuple(len(places) + 1 for places in self.places)
        if np.prod(self.shape, dtype=float) > _MOST_CELLS:
            raise DataError(
                f"The incomplete categorical columns {name_some(names)} have too many combinations for a "
                "joint model. Use `engine: srmi`."
            )
        # A column per covariate: the level's number, or -1.
        codes = np.column_stack(
            [np.nan_to_num(panel.matrix[:, at] @ np.arange(1, len(at) + 1), nan=-1) for at in self.places]
        ).astype(np.intp)
        complete = [panel.columns.values[name] for name in panel.categorical if name not in names]
        strata = np.unique(np.column_stack([panel.arm, *complete]), axis=0, return_inverse=True)[1].ravel()
        shares = [np.bincount(column[column >= 0]) / (column >= 0).sum() for column in codes.T]
        self.counts = np.tile(2 * reduce(np.multiply.outer, shares), (strata.max() + 1, *[1] * len(names)))
        fixed = np.setdiff1d(regressions.rows, regressions.moving)
        np.add.at(self.counts, (strata[fixed], *codes[fixed].T), 1)
        self.codes, self.strata = codes[regressions.moving], strata[regressions.moving]

    def first(self, chains: int) -> np.ndarray:
        return np.tile(np.maximum(self.codes, 0), (chains, 1, 1))

    def draw(
        self, rows: np.ndarray, levels: np.ndarray, model: np.ndarray, rngs: Sequence[np.random.Generator]
    ) -> None:
        for own_rows, own_levels, own_model, rng in zip(rows, levels, model, rngs, strict=True):
            counts = self.counts.copy()
            np.add.at(counts, (self.strata, *own_levels.T), 1)
            log_chances = np.log(np.maximum(rng.standard_gamma(counts), 1e-300))
            for at, places in enumerate(self.places):
                gaps = np.flatnonzero(self.codes[:, at] < 0)
                indicators = np.eye(len(places) + 1)[:, 1:]
                candidates = np.repeat(own_rows[None, gaps], len(indicators), axis=0)
                candidates[:, :, places] = indicators[:, None]
                entered = np.arange(len(own_model)) < self.depth[gaps, None]
                scores = -0.5 * np.sum((candidates @ transposed(own_model) * entered) ** 2, axis=2)
                cell = list(own_levels[gaps].T)
                cell[at] = np.arange(len(indicators))[:, None]
                scores += log_chances[(self.strata[gaps], *cell)]
                if not np.isfinite(scores).all():
                    raise ImputationError("A chain diverged. Use fewer covariates, or `engine: srmi`.")
                own_levels[gaps, at] = np.argmax(scores + rng.gumbel(size=scores.shape), axis=0)
                own_rows[gaps[:, None], places] = indicators[own_levels[gaps, at]]
