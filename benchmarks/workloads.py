"""The benchmark tables, and the accuracy check that every contender must pass."""

import io
import json
import subprocess
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

CORRELATION = 0.4
SWEEPS = 10


@dataclass(frozen=True)
class Workload:
    rows: int
    continuous: int
    binary: int = 0
    four_level: int = 0
    m: int = 5

    @property
    def label(self) -> str:
        columns = self.continuous + self.binary + self.four_level
        return f"{self.rows:,} x {columns}, {'mixed' if self.binary else 'continuous'}"

    def tables(self, seed: int = 1) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Before and after deletion. Columns are equicorrelated; all but two lose about 18%, at random given those."""
        rng = np.random.default_rng(seed)
        count = self.continuous + self.binary + self.four_level
        shared = np.sqrt(CORRELATION) * rng.standard_normal((self.rows, 1))
        latent = shared + np.sqrt(1 - CORRELATION) * rng.standard_normal((self.rows, count))
        full = pd.DataFrame(latent, columns=[f"x{j}" for j in range(count)])
        for j in range(self.continuous, count):
            cuts = [0.0] if j < self.continuous + self.binary else special.ndtri([0.25, 0.5, 0.75])
            full[f"x{j}"] = pd.Categorical.from_codes(
                np.searchsorted(cuts, latent[:, j]), list("abcd"[: len(cuts) + 1])
            )
        chance = special.expit(-1.7 + 0.5 * (latent[:, 0] + latent[:, 1]))
        deleted = rng.random(latent.shape) < chance[:, None]
        deleted[:, :2] = False
        return full, full.mask(deleted)


@dataclass(frozen=True)
class RealTable:
    """A table that comes with R or mice, with its own missing values. `call` gives it in R."""

    name: str
    call: str
    m: int = 20

    @property
    def label(self) -> str:
        return "{}, {} x {}".format(self.name, *self.tables()[1].shape)

    def tables(self) -> tuple[None, pd.DataFrame]:
        program = (
            f"d <- {self.call}; kinds <- lapply(Filter(is.factor, d), function(x) list(levels(x), is.ordered(x))); "
            "cat(jsonlite::toJSON(kinds), '\\n'); write.csv(d, row.names = FALSE, na = '')"
        )
        said = subprocess.run(["Rscript", "-e", program], capture_output=True, text=True, check=True).stdout
        kinds, text = said.split("\n", 1)
        types = {
            name: pd.CategoricalDtype(levels, *order)
            for name, (levels, order) in (json.loads(kinds) or {}).items()
        }
        return None, pd.read_csv(io.StringIO(text), dtype=dict.fromkeys(types, str)).astype(types)


_PBC = (
    "within(survival::pbc[, -1], {status <- factor(status); trt <- factor(trt); ascites <- factor(ascites); "
    "hepato <- factor(hepato); spiders <- factor(spiders); edema <- factor(edema); stage <- ordered(stage)})"
)
WORKLOADS: dict[str, Workload | RealTable] = {
    "pbc": RealTable("pbc", _PBC),
    "boys": RealTable("boys", "mice::boys"),
    "airquality": RealTable("airquality", "airquality"),
    "nhanes2": RealTable("nhanes2", "mice::nhanes2"),
    "walking": RealTable("walking", "mice::walking"),
    "lung": RealTable("lung", "survival::lung[, -1]"),
    "small": Workload(500, 20, m=20),
    "tall": Workload(100_000, 20),
    "mixed": Workload(20_000, 12, 6, 2),
    "wide": Workload(5_000, 100),
}


def as_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Levels as their positions."""
    return table.apply(lambda c: c.cat.codes.where(c.notna()) if c.dtype == "category" else c).astype(float)


def accuracy(full: pd.DataFrame, gapped: pd.DataFrame, completed: pd.DataFrame) -> dict[str, float]:
    """The fills against the deleted values, averaged over columns: bias in SDs, the ratio of SDs, and the error in
    the correlation with the rest of the row. Right fills give 0, 1 and 0; mean substitution about -0.5, 0 and -0.5."""
    truth, filled = as_numbers(full), as_numbers(completed)
    standard = (truth - truth.mean()) / truth.std()
    total, scores = standard.sum(axis=1), []
    for name in gapped.columns[gapped.isna().any()]:
        gaps = gapped[name].isna().to_numpy()
        true, drawn, rest = truth[name][gaps], filled[name][gaps], (total - standard[name])[gaps]
        bias = (drawn.mean() - true.mean()) / truth[name].std()
        scores.append((bias, drawn.std() / true.std(), drawn.corr(rest) - true.corr(rest)))
    return dict(zip(("bias", "sd_ratio", "correlation_error"), np.mean(scores, axis=0).tolist(), strict=True))


def is_accurate(scores: dict[str, float], cells: int) -> bool:
    """Within 0.02 plus four standard errors of the ideal. A real table has no truth to be held to."""
    if "bias" not in scores:
        return True
    allowed = 0.02 + 4 / np.sqrt(cells)
    return max(abs(scores["bias"]), abs(scores["sd_ratio"] - 1), abs(scores["correlation_error"])) <= allowed
