"""The sums of `local_kernel` for more antennas than served UEs, with a row for each UE.

With the floor whitened away, y = W ĥ and Z⁻¹ Ĥ = Wᴴ Y (I + P Yᴴ Y)⁻¹. All else is matrix products.
"""

import itertools

import numpy as np

from cfpipe.core.arrays import Bools, Complexes, Floats, abs2, adjoint
from cfpipe.statistics.draws import Draws
from cfpipe.statistics.estimation import Estimates, whiteners
from cfpipe.statistics.moments import pack_hermitian

_DRAWS_AT_ONCE = 128


def add_by_ue(
    estimates: Estimates,
    serves: Bools,
    power_mw: Floats,
    floor: Complexes,
    block: Draws,
    mean: Complexes,
    second: Floats,
    outer: Floats,
) -> None:
    size, row = block.white.shape[1], 0
    for ap in np.flatnonzero(serves.any(axis=1)):
        served, whitener = np.flatnonzero(serves[ap]), whiteners(floor[ap])
        links, sharers = slice(row, row + len(served)), estimates.sharers[served]
        mixing, row = (whitener @ estimates.mixing[ap]).swapaxes(1, 2), links.stop
        for batch, first in itertools.product(range(len(mean)), range(0, size, _DRAWS_AT_ONCE)):
            draws = batch, slice(first, first + _DRAWS_AT_ONCE)
            y = block.white[draws].swapaxes(0, 1)[estimates.pilot] @ mixing  # (ue, draw, antenna)
            if estimates.mean is not None and block.phases is not None:
                y += block.phases[draws].T[..., None] * (estimates.mean[ap] @ whitener.T)[:, None]
            own = y[served].swapaxes(0, 1)
            gram = own.conj() @ y.transpose(1, 2, 0)
            mix = np.linalg.inv(np.eye(len(served)) + gram[..., served] * power_mw[served])
            gains = mix @ gram
            second[links] += abs2(gains).sum(axis=0)
            mean[batch, links] += np.take_along_axis(gains.sum(axis=0), sharers, 1) * (sharers >= 0)
            u = (mix.conj() @ own).swapaxes(0, 1) @ whitener.conj()  # (link, draw, antenna)
            products = (adjoint(u) @ u).conj()  # Σ u uᴴ
            outer[batch, links] += pack_hermitian(products).reshape(len(u), -1)
