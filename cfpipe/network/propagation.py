"""Path loss and correlated shadowing."""

import numpy as np

from cfpipe.config.schema import Propagation
from cfpipe.core.arrays import Floats
from cfpipe.core.randomness import Stream, generator

_THERMAL_NOISE_DBM_PER_HZ = -174
_UES_PER_STREAM = 32


def gain_over_noise_db(distance_m: Floats, shadowing: Floats, keys: Propagation) -> Floats:
    """β in dB over the noise power in mW, from 3-D distances and unit-variance shadowing."""
    noise_dbm = (
        _THERMAL_NOISE_DBM_PER_HZ + 10 * np.log10(keys.bandwidth_mhz * 1e6) + keys.noise_figure_db
    )
    path_gain = keys.gain_at_1m_db - 10 * keys.path_loss_exponent * np.log10(distance_m)
    return path_gain + keys.shadowing_db * shadowing - noise_dbm


def unit_shadowing(
    aps: int, ue_distance_m: Floats, decorrelation_m: float, seed: int, setup: int
) -> Floats:
    """Standard normals, (ap, ue), with correlation 2^(−δ / decorrelation_m) between UEs δ apart.

    More APs or UEs leave the values of the earlier ones as they were.
    """
    ues = len(ue_distance_m)
    white = np.hstack(
        [
            generator(seed, setup, Stream.SHADOWING, first).standard_normal((aps, _UES_PER_STREAM))
            for first in range(0, ues, _UES_PER_STREAM)
        ]
    )
    return white[:, :ues] @ _semidefinite_cholesky(2.0 ** (-ue_distance_m / decorrelation_m)).T


def _semidefinite_cholesky(correlation: Floats) -> Floats:
    """A triangular root with unit rows. LAPACK's fails when two UEs stand on one spot."""
    root = np.zeros_like(correlation)
    for k in range(len(root)):
        column = correlation[k:, k] - root[k:, :k] @ root[k, :k]
        if column[0] > 1e-12:
            root[k:, k] = column / np.sqrt(column[0])
    # On a torus hardly wider than the decorrelation distance, the matrix can be indefinite.
    return root / np.linalg.norm(root, axis=1, keepdims=True)
