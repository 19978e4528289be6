"""The latent values after dropout or an event, under each subject's assumption (Cro et al. 2025).

Those before it stand for an observed continuous outcome. With own means m, the reference arm's r, and the onset k:

    mar                 m_j
    jump_to_reference   m_j before k, and r_j from k on
    copy_reference      r_j throughout
    copy_increments     m_j before k, and m_(k-1) + r_j - r_(k-1) from k on

Arrays have the sets on their first axis, then visits, then subjects.
"""

from collections.abc import Sequence

import numpy as np

from imputeflow.trial.visits.engines.latent_chain import (
    LatentChains,
    Seen,
    TruncatedNormal,
    given_the_others,
)

_SWEEPS_WITH_KEPT_OUTCOMES = 50


class LatentDropout:
    """Outcomes that are kept after a reference-based event inform no parameter, so `in_chain` lacks them."""

    def __init__(self, codes: np.ndarray, levels: int, assumption: np.ndarray, onset: np.ndarray) -> None:
        self._assumption = assumption
        self._onset = onset
        visits = np.arange(len(codes))[:, None]
        self._is_assumed = (assumption != "mar") & (visits >= onset)
        self.in_chain = Seen(np.where(self._is_assumed, -1, codes), levels)
        self._is_after_last_seen = visits >= (~self.in_chain.is_missing * (visits + 1)).max(axis=0)
        self._keeping = np.flatnonzero((self._is_assumed & (codes >= 0)).any(axis=0))
        self._kept = Seen(codes[:, self._keeping], levels)

    def completed(
        self,
        chains: LatentChains,
        own: np.ndarray,
        reference: np.ndarray,
        rngs: Sequence[np.random.Generator],
    ) -> np.ndarray:
        """The same noise serves every assumption, so that two differ by no chance."""
        noise = np.array([rng.standard_normal(own.shape[1:]) for rng in rngs])
        root, assumed = np.linalg.cholesky(chains.correlation), self._assumed_means(own, reference)
        latent = _continued(chains.latent, own, root, noise, self._is_after_last_seen)
        latent = _continued(latent, assumed, root, noise, self._is_assumed)
        if len(self._keeping):
            latent[:, :, self._keeping] = self._with_kept_outcomes(latent, assumed, chains, rngs)
        return latent

    def _assumed_means(self, own: np.ndarray, reference: np.ndarray) -> np.ndarray:
        subjects, last = np.arange(own.shape[2]), np.maximum(self._onset - 1, 0)
        keeps_gain = (self._assumption == "copy_increments") & (self._onset > 0)
        gain = np.where(keeps_gain, (own - reference)[:, last, subjects], 0)
        means = np.where(self._is_assumed, reference + gain[:, None], own)
        return np.where(self._assumption == "copy_reference", reference, means)

    def _with_kept_outcomes(
        self, latent: np.ndarray, means: np.ndarray, chains: LatentChains, rngs: Sequence[np.random.Generator]
    ) -> np.ndarray:
        """Gibbs sweeps from the onset on, in which each kept outcome holds its latent value within its level."""
        latent, means = latent.take(self._keeping, axis=2), means.take(self._keeping, axis=2)
        precision, edges, kept = np.linalg.inv(chains.correlation), chains.edges(), self._kept
        for _ in range(_SWEEPS_WITH_KEPT_OUTCOMES):
            shares = np.array([rng.random(latent.shape[1:]) for rng in rngs])
            for visit, is_drawn in enumerate(self._is_assumed[:, self._keeping]):
                low, high = edges[:, visit, kept.below[visit]], edges[:, visit, kept.above[visit]]
                within = TruncatedNormal(*given_the_others(latent, means, precision, visit), low, high)
                latent[:, visit] = np.where(is_drawn, within.quantile(shares[:, visit]), latent[:, visit])
        return latent


def _continued(
    latent: np.ndarray, means: np.ndarray, root: np.ndarray, noise: np.ndarray, is_later: np.ndarray
) -> np.ndarray:
    """Each subject's later values, given the earlier ones: with R = L L', Z - means = L e, and the later e are new."""
    innovations = np.where(is_later, noise, np.linalg.inv(root) @ (latent - means))
    return np.where(is_later, means + root @ innovations, latent)
