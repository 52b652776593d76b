"""The sums of `local_kernel` for many UEs: each served one against each pilot.

|uᴴ ĥ_i|² is linear in u uᴴ and in z zᴴ of i's pilot. So one matrix product sums their products over
the realizations, and the UEs' own matrices come in only afterwards.
"""

import numpy as np

from cfpipe.core.arrays import Array, Bools, Complexes, Floats, Ints
from cfpipe.core.simd import LANES, aligned
from cfpipe.statistics import precision
from cfpipe.statistics.draws import Draws
from cfpipe.statistics.estimation import Estimates
from cfpipe.statistics.moments import row_power
from cfpipe.statistics.pilot_kernel import add_squares, combiner_products, factorise, packed_maps
from cfpipe.statistics.small_matrices import unrolling

#: The least ‖u‖² for which an AP's large product is taken in single precision.
_FAINTEST = 1e-30


def add_by_pilot(
    estimates: Estimates,
    serves: Bools,
    power_mw: Floats,
    floor: Complexes,
    block: Draws,
    mean: Complexes,
    second: Floats,
    outer: Floats,
) -> None:
    """Where an AP serves every UE, ĥ_kᴴ Z⁻¹ ĥ_i is Hermitian, so half the pairs of pilots do."""
    pilot, sharers, (_, ues, n, _) = estimates.pilot, estimates.sharers, estimates.mixing.shape
    white, size, unrolled = block.lanes[0], n * n, unrolling(n)
    packed, batches = block.products, len(white)
    draws, sends = len(packed), pilot == np.arange(estimates.pilots)[:, None]
    ones = np.repeat(np.eye(batches), draws // batches, axis=0)  # these columns sum u uᴴ
    columns = {kind: np.hstack([packed, ones], dtype=kind) for kind in (np.float32, np.float64)}
    users, maps = sharers[sends.argmax(axis=1)], np.empty((ues, size * size))
    roots = aligned(draws // LANES, 2 * size * LANES)
    buffer, row = aligned(serves.sum(axis=1).max() * size * draws), 0
    for ap in np.flatnonzero(serves.any(axis=1)):
        served, mixing = np.flatnonzero(serves[ap]), estimates.mixing[ap]
        packed_maps(unrolled, mixing, maps.reshape(ues, n, n, n, n))
        heard = ((sends[:, served] * power_mw[served]) @ maps[served]).reshape(-1, size, size)
        factorise(unrolled, floor[ap], np.hstack([*heard]) @ packed.T, roots)
        kind = np.float32 if _suits_single(mixing, served, power_mw, floor[ap]) else np.float64
        cross = np.empty((batches, len(served), n, n), complex)
        links, everyone = slice(row, row + len(served)), len(served) == ues
        parts = [x[x >= 0] for x in users] if everyone else [np.arange(len(served))]
        for first, rows in enumerate(parts):
            products: Array = buffer.view(kind)[: len(rows) * size * draws].reshape(-1, draws)
            own = np.empty((batches, len(rows), n, n), complex)
            combiner_products(unrolled, mixing, roots, pilot, served[rows], white, products, own)
            sums = (products @ columns[kind][:, first * size :]).reshape(len(rows), size, -1)
            add_squares(sums, maps, users, rows, first, everyone, second[links])
            outer[:, row + rows] += sums[..., -batches:].transpose(2, 0, 1)
            cross[:, rows] = own
        shared = mixing.reshape(ues, size)[sharers[served]]
        met = shared @ cross.reshape(batches, -1, size).transpose(1, 2, 0)
        mean[:, links] += met.transpose(2, 0, 1) * (sharers[served] >= 0)
        row = links.stop


def _suits_single(mixing: Complexes, served: Ints, power_mw: Floats, floor: Complexes) -> bool:
    """For one AP."""
    energy = row_power(mixing.reshape(len(mixing), -1))
    strongest, weakest = (
        (energy * power_mw).max(),
        energy[served][energy[served] > 0].min(initial=1),
    )
    in_range = weakest > _FAINTEST * (strongest + floor[0, 0].real) ** 2
    return precision.SINGLE and bool(in_range and strongest < precision.STRONGEST)
