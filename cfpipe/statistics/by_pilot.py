"""The sums of `local_kernel` for many UEs: each served one against each pilot.

|uᴴ ĥ_i|² is linear in u uᴴ and in z zᴴ of i's pilot. So one matrix product sums their products over
the realizations, and the UEs' own matrices come in only afterwards.
"""

import numpy as np

from cfpipe.core.arrays import Array, Bools, Complexes, Floats
from cfpipe.core.simd import aligned
from cfpipe.statistics.draws import Draws
from cfpipe.statistics.estimation import Estimates
from cfpipe.statistics.pilot_kernel import add_squares, combiner_products, factorise, packed_maps
from cfpipe.statistics.precision import COMPLEX, Scaled
from cfpipe.statistics.small_matrices import unrolling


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
    law, size, unrolled = Scaled.of(estimates, serves, power_mw, floor), n * n, unrolling(n)
    batches, sends = len(block.white), pilot == np.arange(estimates.pilots)[:, None]
    users, maps = sharers[sends.argmax(axis=1)], np.empty((ues, size * size))
    padded = block.lanes(np.float32)[0][:, :, 0, 0, 0].size
    roots, row = aligned(2 * size * padded), 0
    buffer = aligned((users.shape[1] if serves.all() else serves.sum(axis=1).max()) * size * padded)
    for ap in np.flatnonzero(serves.any(axis=1)):
        served, mixing = np.flatnonzero(serves[ap]), estimates.mixing[ap]
        kind = np.float32 if law.single[ap] else np.float64
        white, columns = block.lanes(kind)[0], block.products(kind)
        packed_maps(unrolled, mixing, maps.reshape(ues, n, n, n, n))
        sent = sends[:, served] * (power_mw * (law.heard[ap] > 0))[served]
        heard: Array = np.hstack([*(sent @ maps[served]).reshape(-1, size, size)], dtype=kind)
        factorise(unrolled, floor[ap], heard @ columns[:, :-batches].T, roots.view(kind))
        unit = law.mixing[ap].astype(COMPLEX[kind])
        cross = np.empty((batches, len(served), n, n), complex)
        links, everyone = slice(row, row + len(served)), len(served) == ues
        parts = [x[x >= 0] for x in users] if everyone else [np.arange(len(served))]
        for first, rows in enumerate(parts):
            products: Array = buffer.view(kind)[: len(rows) * size * len(columns)]
            combiner_products(
                unrolled, unit, roots.view(kind), pilot, served, rows, white, products, cross
            )
            sums = products.reshape(-1, len(columns)) @ columns[:, first * size :]
            sums, energy = sums.reshape(len(rows), size, -1), law.size[ap, served[rows]] ** 2
            add_squares(sums, energy, maps, users, rows, first, everyone, second[links])
            outer[:, row + rows] += sums[..., -batches:].transpose(2, 0, 1) * energy[:, None]
        shared = mixing.reshape(ues, size)[sharers[served]]
        met = shared @ cross.reshape(batches, -1, size).transpose(1, 2, 0)
        scale = (sharers[served] >= 0) * law.size[ap, served, None]
        mean[:, links] += met.transpose(2, 0, 1) * scale
        row = links.stop
