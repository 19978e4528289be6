"""Each set's own stream of random numbers."""

import numpy as np


def generator(seed: int, index: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))


def set_number(rng: np.random.Generator) -> int:
    """The index that this generator, or the one that spawned it, was made for. Any other counts as set 0."""
    spawn_key = getattr(rng.bit_generator.seed_seq, "spawn_key", ())
    return int(spawn_key[0]) if spawn_key else 0
