"""From a user's seed to independent random streams. All is done on the host, so nothing compiles."""

import numpy as np

from ..errors import check_count

# A stream is seeded by its position here, so a new one goes at the end.
STREAMS = ("posterior", "imputation", "delta", "resample", "simulation", "gaps", "regression")
LARGEST_SEED = 2**63 - 1  # the largest integer that a TOML plan holds


def check_seed(seed: object) -> None:
    """Refuse all but a whole number from 0 to LARGEST_SEED."""
    check_count("seed", seed, 0, LARGEST_SEED)


def generator(seed: int, stream: str) -> np.random.Generator:
    """Return NumPy's generator for one of the STREAMS."""
    check_seed(seed)
    return np.random.Generator(np.random.PCG64([seed, STREAMS.index(stream)]))


def keys(seed: int, stream: str, count: int) -> np.ndarray:
    """Return the bits of `count` JAX keys. Key i does not depend on `count`, so neither does draw i."""
    words = generator(seed, stream).bit_generator.random_raw(count)  # of 64 bits; a key is two halves of one
    return words.view(np.uint32).reshape(count, 2)
