"""Gaussian fields with a correlation that falls exponentially with the distance."""

import numpy as np

from cfpipe.core.arrays import Floats
from cfpipe.core.randomness import Stream, generator

_UES_PER_STREAM = 32


def white_field(aps: int, ues: int, seed: int, setup: int, stream: Stream) -> Floats:
    """Standard normals, (ap, ue). More APs or UEs leave the earlier values as they were."""
    blocks = [
        generator(seed, setup, stream, first).standard_normal((aps, _UES_PER_STREAM))
        for first in range(0, ues, _UES_PER_STREAM)
    ]
    return np.hstack(blocks)[:, :ues]


def correlated(white: Floats, apart_m: Floats, decorrelation_m: float) -> Floats:
    """Along the last axis, with correlation 2^(−δ / decorrelation_m) between places δ apart.

    A decorrelation of zero leaves them independent, even on one spot.
    """
    if decorrelation_m == 0:
        return white
    return white @ _semidefinite_cholesky(2.0 ** (-apart_m / decorrelation_m)).T


def unit_shadowing(
    aps: int, ue_distance_m: Floats, decorrelation_m: float, seed: int, setup: int
) -> Floats:
    """Standard normals, (ap, ue), independent between the APs and correlated between the UEs."""
    white = white_field(aps, len(ue_distance_m), seed, setup, Stream.SHADOWING)
    return correlated(white, ue_distance_m, decorrelation_m)


def _semidefinite_cholesky(correlation: Floats) -> Floats:
    """A triangular root with unit rows. LAPACK's fails when two UEs stand on one spot."""
    root = np.zeros_like(correlation)
    for k in range(len(root)):
        column = correlation[k:, k] - root[k:, :k] @ root[k, :k]
        if column[0] > 1e-12:
            root[k:, k] = column / np.sqrt(column[0])
    # On a torus hardly wider than the decorrelation distance, the matrix can be indefinite.
    return root / np.linalg.norm(root, axis=1, keepdims=True)
