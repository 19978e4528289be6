"""The sampler of von Maltitz's (2015) ordered strobit, against importance sampling."""

import numpy as np
from scipy import interpolate, special, stats

from imputeflow.imputation.conditional.skew_t_sampler import SkewTSampler
from imputeflow.imputation.conditional.strobit import StrobitSampler
from imputeflow.qualification.cases.case import Check, recomputed, worked_out
from imputeflow.qualification.cases.von_maltitz_samplers import (
    HALF_NORMAL_NODES,
    HALF_NORMAL_WEIGHTS,
    skew_t_sample,
)


def ordered_strobit_against_weighting(rows: int = 3000, steps: int = 10_000) -> list[Check]:
    """The df are compared as 1 / df, since their own posterior reaches into the hundreds."""
    rng = np.random.default_rng(3)
    x, latent = skew_t_sample(rng, rows, 2, 5)
    y = np.searchsorted([0, 2], latent)
    sampler, draws = (
        StrobitSampler(SkewTSampler(free_precision=False, slope_variance=100, skew_variance=1)),
        [],
    )
    sampler.attach(x, y, rng)
    for _ in range(2000 + steps):
        sampler.step(rng)
        draws.append(
            [*sampler.latent.coefficients, sampler.latent.skewness, 1 / sampler.latent.df, sampler.cuts[2]]
        )
    names = ("intercept", "slope", "skewness", "1 / df", "second cut point")
    source = "Samplers, the posterior by importance sampling"
    note = (
        "The chain is worth about 30 independent draws, so its mean may be off by 4 / sqrt(30) posterior SDs."
    )
    return [
        recomputed(
            source, f"ordered strobit: {name}", worked_out(mean, __name__), ours, 4 * sd / 30**0.5, note
        )
        for name, mean, sd, ours in zip(
            names, *_ordered_posterior(x, y), np.mean(draws[2000:], axis=0), strict=True
        )
    ]


def _ordered_posterior(x: np.ndarray, y: np.ndarray, draws: int = 3000) -> tuple[np.ndarray, np.ndarray]:
    """The means and SDs of (intercept, slope, skewness, 1 / df, cut), with the latent values integrated out."""
    points = np.linspace(-20, 20, 161)

    def log_density(parameters: np.ndarray) -> float:
        skewness, inverse_df, cut = parameters[2:]
        if not (1 / 1000 < inverse_df < 1 / 2.1 and cut > 0):
            return -np.inf
        df, linear = 1 / inverse_df, x @ parameters[:2]
        log_below = np.log(
            special.stdtr(df, points[:, None] - skewness * HALF_NORMAL_NODES) @ HALF_NORMAL_WEIGHTS + 1e-300
        )
        below = np.exp(interpolate.CubicSpline(points, log_below)([-linear, cut - linear]))
        chances = np.choose(y, [below[0], below[1] - below[0], 1 - below[1]])
        information = (
            special.polygamma(1, df / 2)
            - special.polygamma(1, (df + 1) / 2)
            - 2 * (df + 3) / (df * (df + 1) ** 2)
        )
        jeffreys = np.log(information * df / (df + 3)) / 2 + 2 * np.log(df)
        return float(
            np.log(chances.clip(1e-300)).sum()
            - (parameters[:2] ** 2).sum() / 200
            - skewness**2 / 2
            + jeffreys
        )

    rng = np.random.default_rng(4)
    mean, covariance = np.array([2, 2, -2, 0.2, 2]), np.diag([0.1, 0.1, 0.1, 0.03, 0.1]) ** 2
    # Each round's proposal is a wide-tailed copy of the last round's answer.
    for size in (*[draws // 6] * 6, draws):
        proposal = stats.multivariate_t(mean, covariance, df=5)
        sample = proposal.rvs(size, rng)
        weights = special.softmax([log_density(each) for each in sample] - proposal.logpdf(sample))
        mean, covariance = weights @ sample, np.cov(sample.T, aweights=weights)
    if 1 / (weights @ weights) < draws / 10:
        raise ArithmeticError("Too few of the weighted draws count.")
    return mean, np.sqrt(np.diag(covariance))
