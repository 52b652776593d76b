"""White vectors for the L-MMSE moments, from randomised Sobol points.

The realizations are split into batches, each with a digital shift of its own. That makes every
batch unbiased and independent of the others, so their spread measures the error.
"""

import copy
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from cfpipe.core.arrays import Complexes, Ints
from cfpipe.core.randomness import Stream, generator

_BATCHES = 8
_BLOCK = 128
_BITS = 30
_MAX_SOBOL_DIMENSIONS = 21201


def batch_sizes(realizations: int) -> Ints:
    """How many realizations each batch gets."""
    batches = min(_BATCHES, realizations)
    return realizations // batches + (np.arange(batches) < realizations % batches)


def white_blocks(
    seed: int, setup: int, realizations: int, pilots: int, antennas: int
) -> Iterator[Complexes]:
    """Blocks of CN(0, I) vectors, (batch, realization, pilot, antenna), padded with zeros.

    Each entry takes one coordinate for its power and one for its phase: the moments are far
    smoother in these than in real and imaginary parts. They do not depend on a vector's common
    phase, so the first antenna needs none.
    """
    sizes = batch_sizes(realizations)
    dimensions = (2 * antennas - 1) * pilots
    rng = generator(seed, setup, Stream.CHANNELS)
    shifts = rng.integers(2**_BITS, size=(len(sizes), 1, dimensions))
    blocks = _sobol_blocks(seed, min(dimensions, _MAX_SOBOL_DIMENSIONS))
    for first in range(0, sizes[0], _BLOCK):
        points = next(blocks)[: sizes[0] - first]
        if (missing := dimensions - points.shape[1]) > 0:
            extra = rng.integers(2**_BITS, size=(len(sizes), len(points), missing))
            points = np.dstack([np.broadcast_to(points, (len(sizes), *points.shape)), extra])
        uniform = ((points ^ shifts) + 0.5) / 2**_BITS
        uniform = uniform.reshape(len(sizes), -1, 2 * antennas - 1, pilots)
        white = np.sqrt(-np.log(uniform[:, :, :antennas])).astype(complex)
        white[:, :, 1:] *= np.exp(2j * np.pi * uniform[:, :, antennas:])
        white[first + np.arange(white.shape[1]) >= sizes[:, None]] = 0
        yield white.swapaxes(2, 3)


def _sobol_blocks(seed: int, dimensions: int) -> Iterator[Ints]:
    points, sobol = _first_block(seed, dimensions)
    yield points
    sobol = copy.deepcopy(sobol)
    while True:
        yield _next_block(sobol)


@lru_cache(maxsize=2)
def _first_block(seed: int, dimensions: int) -> tuple[Ints, Any]:
    """The points that every network starts with, and the generator after them."""
    from scipy.stats import qmc  # takes over half a second, and only this stage needs it

    sobol = qmc.Sobol(dimensions, bits=_BITS, rng=generator(seed, 0, Stream.CHANNELS, part=1))
    return _next_block(sobol), sobol


def _next_block(sobol: Any) -> Ints:
    return (sobol.random(_BLOCK) * 2**_BITS).astype(np.int64)
