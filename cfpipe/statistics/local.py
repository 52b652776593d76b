"""Monte Carlo moments of v_kl = p_k (Σ_{i∈D_l} p_i ĥ_il ĥ_ilᴴ + F_l)⁻¹ ĥ_kl, for any regulariser F.

Only the estimates are drawn. The estimation error's share, tr(E[v vᴴ] C), is added exactly.
"""

from collections.abc import Callable, Iterable

import numpy as np

from cfpipe.core.arrays import Bools
from cfpipe.statistics.by_pair import add_by_pair
from cfpipe.statistics.by_pilot import add_by_pilot
from cfpipe.statistics.by_ue import add_by_ue
from cfpipe.statistics.draws import Draws
from cfpipe.statistics.estimation import Estimates
from cfpipe.statistics.link_moments import (
    LinkMoments,
    pack_hermitian,
    pair_traces,
    unpack_hermitian,
)
from cfpipe.statistics.local_sums import LocalCombining, Sums
from cfpipe.statistics.monte_carlo import Batches
from cfpipe.statistics.single_antenna import add_single_antenna

#: With fewer, the kernel beats LAPACK however few UEs an AP serves.
_MANY_ANTENNAS = 64


def local_moments(
    combining: LocalCombining, draws: Iterable[Draws], by_batch: bool = True
) -> tuple[LinkMoments, Batches | None]:
    """With `by_batch` also each batch's part, which holds if every UE is served."""
    estimates, serves = combining.estimates, combining.serves
    _, ues, antennas, _ = estimates.mixing.shape
    ap, ue = np.nonzero(serves)
    add = _fastest_way(estimates, serves)
    one_batch = not by_batch and add in (add_by_pair, add_single_antenna)  # the others cannot
    count = 0
    for block in draws:
        if count == 0:
            batches = 1 if one_batch else len(block.white)
            sums = Sums(
                mean=np.zeros((batches, len(ue), estimates.sharers.shape[1]), complex),
                second=np.zeros((len(ue), ues)),
                outer=np.zeros((batches, len(ue), antennas**2)),
            )
        add(combining, block, sums)
        count += block.count

    # The sums are of u, and v = p_k u. They are large, so they become the means in place.
    own_mw = combining.power_mw[ue]
    mean, second = sums.mean, sums.second
    outer = sums.outer.sum(axis=0)
    products = unpack_hermitian(outer.reshape(-1, antennas, antennas))
    second += pair_traces(products, estimates.error, serves)
    second *= (own_mw**2 / count)[:, None]
    mean.view(float)[...] *= (own_mw / count)[:, None]
    norm = outer[:, :: antennas + 1].sum(axis=1) * (own_mw**2 / count)
    stale = estimates.stale(products, serves)
    if stale is not None:
        stale *= (own_mw**2 / count)[:, None]
    moments = LinkMoments.of(
        serves, estimates.sharers, mean=mean.sum(axis=0), second=second, norm=norm, stale=stale
    )
    if not by_batch:
        return moments, None

    # Δ_k[l, l] = E vᴴ (Z + what the regulariser leaves out) v, and vᴴ Z v = p_k vᴴ ĥ_k.
    left_out = estimates.unknown(combining.power_mw) - combining.regulariser
    both_triangles = (pack_hermitian(left_out) * (2 - np.eye(antennas))).reshape(len(serves), -1)
    rest = np.einsum("bnx,nx->bn", sums.outer, both_triangles[ap]) * (own_mw**2 / count)
    return moments, Batches(mean, received=own_mw * mean[..., 0].real + rest)


def _fastest_way(
    estimates: Estimates, serves: Bools
) -> Callable[[LocalCombining, Draws, Sums], None]:
    """All four give the same sums."""
    antennas = estimates.mixing.shape[-1]
    rayleigh = estimates.mean is None
    if antennas == 1 and rayleigh:
        return add_single_antenna
    if antennas >= max(_MANY_ANTENNAS, serves.sum(axis=1).max()):
        return add_by_ue
    if rayleigh and _pilots_are_cheaper(estimates, serves):
        return add_by_pilot
    return add_by_pair


def _pilots_are_cheaper(estimates: Estimates, serves: Bools) -> bool:
    """By the multiplications for one AP and realization, with a margin for Python's overhead."""
    _, ues, n, _ = estimates.mixing.shape
    served = serves.sum() / len(serves)
    by_pair = served * (ues - served / 2) * (4 * n + 4) + 7 * n * n * (ues - served)
    return 0.6 * served * estimates.pilots * n**4 + 5e3 < by_pair
