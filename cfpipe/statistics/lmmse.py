"""Monte Carlo moments of local MMSE combining.

Only the estimates are drawn. The estimation error's share, tr(E[v vᴴ] C), is added exactly.
"""

from collections.abc import Iterable

import numpy as np

from cfpipe.core.arrays import Bools, Complexes, Floats
from cfpipe.core.simd import LANES, allocate
from cfpipe.statistics.estimation import Estimates
from cfpipe.statistics.lmmse_kernel import many_antennas, single_antenna
from cfpipe.statistics.moments import Moments, pair_traces, scatter_sharers

# Each of these sizes gets a kernel of its own. Larger matrices do not fit in the registers.
_MAX_UNROLLED_ANTENNAS = 4


def lmmse_moments(
    estimates: Estimates, serves: Bools, power_mw: Floats, draws: Iterable[Complexes]
) -> tuple[Moments, Complexes]:
    """Moments of v_kl = p_k (Σ_{i∈D_l} p_i (ĥ_il ĥ_ilᴴ + C_il) + I)⁻¹ ĥ_kl.

    `draws` yields white vectors in blocks of (batch, realization, pilot, antenna), where a
    realization of zeros is padding. Also returns each batch's part of `mean`, batch first.
    """
    aps, ues, antennas, _ = estimates.mixing.shape
    sharers = estimates.sharers
    floor = np.einsum("lk,lkx->lx", serves * power_mw, estimates.error.reshape(aps, ues, -1))
    floor = floor.reshape(aps, antennas, antennas) + np.eye(antennas)
    places = np.broadcast_to(np.arange(1, sharers.shape[1] + 1), sharers.shape)
    position = scatter_sharers(places, sharers) - 1
    serves = np.array(serves, order="C")
    inputs = estimates.mixing, floor, power_mw, estimates.pilot, position, serves

    second = np.zeros((aps, ues, ues))
    outer = np.zeros(estimates.mixing.shape, complex)
    count = 0
    for block in draws:
        if count == 0:
            parts = np.zeros((len(block), aps, *sharers.shape), complex)
        count += int(np.count_nonzero(block[..., 0, 0]))
        if antennas == 1:
            single_antenna(*inputs, _in_lanes(block), parts, second, outer)
        else:
            unrolled = (0,) * antennas if antennas <= _MAX_UNROLLED_ANTENNAS else ()
            many_antennas(unrolled, *inputs, _in_lanes(block), parts, second, outer)

    second += pair_traces(outer, estimates.error)
    second *= (power_mw**2 / count)[:, None]
    parts.view(float)[...] *= np.repeat(power_mw / count, 2 * sharers.shape[1]).reshape(ues, -1)
    norm = np.einsum("lkaa->lk", outer.real) * (power_mw**2 / count)
    return Moments(parts.sum(axis=0), second, norm, sharers), parts


def _in_lanes(block: Complexes) -> Floats:
    """The kernels' layout: (batch, group, pilot, antenna, real or imaginary, lane)."""
    batches, size, *vector = block.shape
    if size % LANES:
        block = np.concatenate([block, np.zeros((batches, -size % LANES, *vector))], axis=1)
    parts = np.ascontiguousarray(block).view(float).reshape(batches, -1, LANES, *vector, 2)
    lanes = allocate(parts.size // LANES).reshape(batches, -1, *vector, 2, LANES)
    lanes[...] = np.moveaxis(parts, 2, -1)
    return lanes
