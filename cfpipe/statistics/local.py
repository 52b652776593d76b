"""Monte Carlo moments of v_kl = p_k (Σ_{i∈D_l} p_i ĥ_il ĥ_ilᴴ + F_l)⁻¹ ĥ_kl, for any floor F.

Only the estimates are drawn. The estimation error's share, tr(E[v vᴴ] C), is added exactly.
"""

from collections.abc import Iterable

import numpy as np

from cfpipe.core.arrays import Bools, Complexes, Floats
from cfpipe.statistics.by_pilot import add_by_pilot
from cfpipe.statistics.by_ue import add_by_ue
from cfpipe.statistics.draws import Draws
from cfpipe.statistics.estimation import Estimates, summed
from cfpipe.statistics.local_kernel import many_antennas, single_antenna
from cfpipe.statistics.moments import (
    Rows,
    pack_hermitian,
    pair_traces,
    scatter_sharers,
    unpack_hermitian,
)
from cfpipe.statistics.monte_carlo import Batches
from cfpipe.statistics.precision import COMPLEX, Scaled
from cfpipe.statistics.small_matrices import unrolling

#: With fewer, the kernel beats LAPACK however few UEs an AP serves.
_MANY_ANTENNAS = 64


def local_moments(
    estimates: Estimates,
    serves: Bools,
    power_mw: Floats,
    floor: Complexes,
    draws: Iterable[Draws],
    by_batch: bool = True,
) -> tuple[Rows, Batches | None]:
    """With `by_batch` also each batch's part, which holds if every UE is served."""
    _, ues, antennas, _ = estimates.mixing.shape
    ap, ue = np.nonzero(serves)
    add = add_by_pilot if _pilots_are_cheaper(estimates, serves) else _by_pair
    if antennas >= max(_MANY_ANTENNAS, serves.sum(axis=1).max()):
        add = add_by_ue
    second, count = np.zeros((len(ue), ues)), 0
    for block in draws:
        if count == 0:
            batches = len(block.white) if by_batch or add is not _by_pair else 1
            mean = np.zeros((batches, len(ue), estimates.sharers.shape[1]), complex)
            outer = np.zeros((batches, len(ue), antennas**2))
        count += block.count
        add(estimates, np.array(serves, order="C"), power_mw, floor, block, mean, second, outer)

    scale = power_mw[ue] ** 2 / count
    whole = outer.sum(axis=0)
    products = unpack_hermitian(whole.reshape(-1, antennas, antennas))
    second += pair_traces(products, estimates.error, serves)
    second *= scale[:, None]
    mean.view(float)[...] *= (power_mw[ue] / count)[:, None]
    rows = Rows(serves, mean.sum(axis=0), second, whole[:, :: antennas + 1].sum(axis=1) * scale)

    if not by_batch:
        return rows, None
    # Δ_k[l, l] = E vᴴ (Z + what the floor leaves out) v, and vᴴ Z v = p_k vᴴ ĥ_k.
    left_out = summed(estimates.error, power_mw) + np.eye(antennas) - floor
    packed = (pack_hermitian(left_out) * (2 - np.eye(antennas))).reshape(len(floor), -1)
    received = power_mw[ue] * mean[..., 0].real + np.einsum("bnx,nx->bn", outer, packed[ap]) * scale
    return rows, Batches(mean, received)


def _pilots_are_cheaper(estimates: Estimates, serves: Bools) -> bool:
    """By the multiplications for one AP and realization, with a margin for Python's overhead."""
    _, ues, n, _ = estimates.mixing.shape
    served = serves.sum() / len(serves)
    by_pair = served * (ues - served / 2) * (4 * n + 4) + 7 * n * n * (ues - served)
    return (
        n > 1 and estimates.mean is None and 0.6 * served * estimates.pilots * n**4 + 5e3 < by_pair
    )


def _by_pair(
    estimates: Estimates,
    serves: Bools,
    power_mw: Floats,
    floor: Complexes,
    block: Draws,
    *sums: Complexes | Floats,
) -> None:
    """Each served UE against each UE, in the kernel. `sums` may have one batch for all."""
    sharers, antennas = estimates.sharers, estimates.mixing.shape[-1]
    places = np.broadcast_to(np.arange(1, sharers.shape[1] + 1), sharers.shape)
    links = estimates.pilot, np.ascontiguousarray(scatter_sharers(places, sharers) - 1), serves
    if estimates.mean is None and antennas == 1:
        block = block.merged if len(sums[0]) == 1 else block
        single_antenna(estimates.mixing, floor, power_mw, *links, block.lanes()[0], *sums)
        return
    law, load = Scaled.of(estimates, serves, power_mw, floor), serves.sum(axis=1)
    for kind, suited in (np.float32, law.single), (np.float64, ~law.single):
        if (aps := np.flatnonzero(suited & (load > 0))).size:
            matrices: list[Complexes] = [
                x.astype(COMPLEX[kind], "C") for x in (law.mixing, law.direct, floor)
            ]
            many_antennas(
                unrolling(antennas), aps, load.cumsum() - load, law.size, *matrices,
                law.heard.astype(kind), *links, *block.lanes(kind), *sums,
            )  # fmt: skip
