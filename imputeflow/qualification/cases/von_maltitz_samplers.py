"""The skew-t and strobit samplers, against answers that use no Markov chain."""

import numpy as np
from scipy import optimize, special

from imputeflow.imputation.conditional.skew_t_sampler import SkewTSampler
from imputeflow.imputation.conditional.strobit import StrobitSampler
from imputeflow.qualification.cases.case import Check, recomputed, worked_out

# Gauss-Legendre nodes on (0, 6), weighted by the half-normal density.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(60)
HALF_NORMAL_NODES = 3 * (_NODES + 1)
HALF_NORMAL_WEIGHTS = 3 * _WEIGHTS * np.sqrt(2 / np.pi) * np.exp(-(HALF_NORMAL_NODES**2) / 2)


def skew_t_sample(
    rng: np.random.Generator, rows: int, intercept: float, df: float
) -> tuple[np.ndarray, np.ndarray]:
    """a + 2x - 2|Z| + t."""
    x = np.column_stack([np.ones(rows), rng.standard_normal(rows)])
    return x, x @ [intercept, 2] - 2 * np.abs(rng.standard_normal(rows)) + rng.standard_t(df, rows)


def skew_t_against_likelihood(steps: int = 6000) -> list[Check]:
    rng = np.random.default_rng(1)
    x, y = skew_t_sample(rng, 2000, 1, 5)

    def loss(parameters: np.ndarray) -> float:
        skewness, (scale, df) = parameters[2], np.exp(parameters[3:])
        errors = ((y - x @ parameters[:2])[:, None] - skewness * HALF_NORMAL_NODES) / scale
        density = (1 + errors**2 / df) ** (-(df + 1) / 2) / (scale * np.sqrt(df) * special.beta(df / 2, 0.5))
        return float(-np.log(density @ HALF_NORMAL_WEIGHTS).sum())

    best = optimize.minimize(loss, [0, 1, -1, 0, 2], method="L-BFGS-B").x
    best[3:] = np.exp(best[3:])
    sampler, draws = SkewTSampler(), []
    sampler.attach(x, rng)
    for _ in range(1000 + steps):
        sampler.step(y, rng)
        draws.append([*sampler.coefficients, sampler.skewness, sampler.precision**-0.5, sampler.df])
    kept = np.array(draws[1000:])
    # Each is a little under half the estimate's standard error.
    tolerances = {"intercept": 0.04, "slope": 0.018, "skewness": 0.05, "scale": 0.04, "df": 0.3}
    return [
        recomputed(
            "Samplers, direct maximum likelihood",
            f"skew-t: {name}",
            worked_out(best[j], __name__),
            kept[:, j].mean(),
            tolerance,
        )
        for j, (name, tolerance) in enumerate(tolerances.items())
    ]


def strobit_against_quadrature(steps: int = 30_000) -> list[Check]:
    """Binary, with skewness -2 and 3 df fixed, so that the posterior can be summed on a grid."""
    rng = np.random.default_rng(2)
    x, latent = skew_t_sample(rng, 300, 1, 3)
    y = (latent > 0).astype(int)
    points = np.linspace(-40, 40, 2001)
    chance = special.stdtr(3, points[:, None] - 2 * HALF_NORMAL_NODES) @ HALF_NORMAL_WEIGHTS
    grid = np.stack(np.meshgrid(np.linspace(-0.5, 3, 70), np.linspace(0.5, 5, 90)), axis=-1).reshape(-1, 2)
    ones = np.interp(grid @ x.T, points, chance)
    weights = special.softmax(np.log(np.where(y, ones, 1 - ones)).sum(axis=1))
    mean = weights @ grid[:, 1]
    sampler, slopes = StrobitSampler(SkewTSampler(skewness=-2, df=3, free_precision=False)), []
    sampler.attach(x, y, rng)
    for _ in range(1000 + steps):
        sampler.step(rng)
        slopes.append(sampler.latent.coefficients[1])
    sd = np.sqrt(weights @ (grid[:, 1] - mean) ** 2)
    source, kept = "Samplers, the posterior by quadrature", np.array(slopes[1000:])
    return [
        recomputed(source, "strobit: mean slope", worked_out(mean, __name__), kept.mean(), 0.05),
        recomputed(source, "strobit: SD of the slope", worked_out(sd, __name__), kept.std(), 0.05),
    ]
