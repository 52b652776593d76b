"""Monte Carlo moments of v_kl = p_k (Σ_{i∈D_l} p_i ĥ_il ĥ_ilᴴ + F_l)⁻¹ ĥ_kl, for any floor F.

Only the estimates are drawn. The estimation error's share, tr(E[v vᴴ] C), is added exactly.
"""

from collections.abc import Iterable
from functools import cache

import numpy as np

from cfpipe.core.arrays import Array, Bools, Complexes, Floats, Ints, abs2
from cfpipe.core.simd import aligned
from cfpipe.statistics.draws import Draws
from cfpipe.statistics.estimation import Estimates, summed
from cfpipe.statistics.local_kernel import combiner_products, many_antennas, single_antenna
from cfpipe.statistics.moments import Rows, pair_traces, scatter_sharers
from cfpipe.statistics.monte_carlo import Batches
from cfpipe.statistics.small_matrices import unrolling

SINGLE_PRECISION = True
#: The largest SNR, and the least ‖u‖², for which an AP's large product is taken in single
#: precision.
_STRONGEST, _FAINTEST = 1e4, 1e-30


def local_moments(
    estimates: Estimates, serves: Bools, power_mw: Floats, floor: Complexes, draws: Iterable[Draws]
) -> tuple[Rows, Batches]:
    """Also returns each batch's part of them, which holds only if every UE is served."""
    _, ues, antennas, _ = estimates.mixing.shape
    ap, ue = np.nonzero(serves)
    add = _by_pilot if _pilots_are_cheaper(estimates, serves) else _by_pair
    second, count = np.zeros((len(ue), ues)), 0
    for block in draws:
        if count == 0:
            mean = np.zeros((len(block.white), len(ue), estimates.sharers.shape[1]), complex)
            outer = np.zeros((len(block.white), len(ue), antennas**2))
        count += block.count
        add(estimates, np.array(serves, order="C"), power_mw, floor, block, mean, second, outer)

    unpack = _unpacking(antennas)
    scale = power_mw[ue] ** 2 / count
    whole = outer.sum(axis=0)
    second += pair_traces(whole @ unpack.T, estimates.error, serves)
    second *= scale[:, None]
    mean.view(float)[...] *= (power_mw[ue] / count)[:, None]
    rows = Rows(serves, mean.sum(axis=0), second, whole[:, :: antennas + 1].sum(axis=1) * scale)

    # Δ_k[l, l] = E vᴴ (Z + what the floor leaves out) v, and vᴴ Z v = p_k vᴴ ĥ_k.
    left_out = summed(estimates.error, power_mw) + np.eye(antennas) - floor
    packed = (left_out.reshape(len(floor), -1).conj() @ unpack).real
    received = power_mw[ue] * mean[..., 0].real + np.einsum("bnx,nx->bn", outer, packed[ap]) * scale
    return rows, Batches(mean, received)


@cache
def _unpacking(n: int) -> Complexes:
    """The matrix that turns a packed Hermitian matrix into its entries, row by row."""
    unpack = np.zeros((n, n, n, n), complex)
    for a, b in np.ndindex(n, n):
        low, high = min(a, b), max(a, b)
        unpack[a, b, low, high] = 1j * np.sign(a - b)
        unpack[a, b, high, low] = 1
    return unpack.reshape(n * n, n * n)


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
    """Each served UE against each UE, in the kernel."""
    mixing, sharers, direct = estimates.mixing, estimates.sharers, estimates.mean
    aps, _, antennas, _ = mixing.shape
    places = np.broadcast_to(np.arange(1, sharers.shape[1] + 1), sharers.shape)
    position = np.ascontiguousarray(scatter_sharers(places, sharers) - 1)
    inputs = floor, power_mw, estimates.pilot, position, serves, block.lanes[0]
    if direct is None and antennas == 1:
        single_antenna(mixing, *inputs, *sums)
        return
    if direct is None:
        direct = np.empty((aps, 0, antennas), complex)
    many_antennas(unrolling(antennas), mixing, direct, *inputs, block.lanes[1], *sums)


def _by_pilot(
    estimates: Estimates,
    serves: Bools,
    power_mw: Floats,
    floor: Complexes,
    block: Draws,
    mean: Complexes,
    second: Floats,
    outer: Floats,
) -> None:
    """Each served UE against each pilot, however many UEs share that.

    |uᴴ ĥ_i|² is linear in u uᴴ and in z zᴴ of i's pilot. So one matrix product sums their
    products over the realizations, and the UEs' own matrices come in only afterwards.
    """
    mixing, pilot, sharers = estimates.mixing, estimates.pilot, estimates.sharers
    n, white = mixing.shape[-1], block.lanes[0]
    z = np.moveaxis(white[..., 0, :] + 1j * white[..., 1, :], -1, 2).reshape(-1, *white.shape[2:4])
    pairs, unpack = z[..., None] * z[..., None, :].conj(), _unpacking(n)
    below = np.tri(n, dtype=bool)
    packed = np.where(below, pairs.real, -pairs.imag).reshape(len(z), -1)
    batches = np.repeat(np.eye(len(white)), len(z) // len(white), axis=0)  # these columns sum u uᴴ
    columns = {kind: np.hstack([packed, batches], dtype=kind) for kind in (np.float32, np.float64)}
    users = [np.flatnonzero(pilot == used) for used in range(estimates.pilots)]
    buffer, row = aligned(serves.sum(axis=1).max() * n * n * len(z)), 0
    for ap in np.flatnonzero(serves.any(axis=1)):
        order, own = np.flatnonzero(serves[ap]), mixing[ap]
        kind = np.float32 if _suits_single(own, order, power_mw, floor[ap]) else np.float64
        links, size = slice(row, row + len(order)), len(order) * n * n
        products: Array = buffer.view(kind)[: size * len(z)].reshape(size, len(z))
        cross = np.empty((len(white), len(order), n, n), complex)
        combiner_products(
            unrolling(n), own, floor[ap], power_mw, pilot, order, white, products, cross
        )
        row = links.stop
        shared = own[sharers[order]].reshape(len(order), -1, n * n)
        shared *= (sharers[order] >= 0)[..., None]
        flat = cross.reshape(len(white), len(order), -1).transpose(1, 2, 0)
        mean[:, links] += (shared @ flat).transpose(2, 0, 1)
        sums = (products @ columns[kind]).reshape(len(order), n * n, -1)
        outer[:, links] += sums[..., packed.shape[1] :].transpose(2, 0, 1)
        # Σ conj(u_a) u_b z_c conj(z_d) is met by M_ac conj(M_bd), both in their packed forms.
        both = (own[:, :, None, :, None] * own.conj()[:, None, :, None, :]).reshape(-1, n * n)
        both = (unpack.conj().T @ (both @ unpack).reshape(len(own), n * n, -1)).real
        for used, ues in enumerate(users):
            of_pilot = sums[..., used * n * n : (used + 1) * n * n].astype(float)
            met = of_pilot.reshape(len(order), -1) @ both[ues].reshape(len(ues), -1).T
            second[links, ues] += np.maximum(met, 0)


def _suits_single(mixing: Complexes, served: Ints, power_mw: Floats, floor: Complexes) -> bool:
    """For one AP. A UE that it nulls leaves a small difference of sums as large as its SNR."""
    energy = abs2(mixing).sum(axis=(1, 2))
    strongest, weakest = (
        (energy * power_mw).max(),
        energy[served][energy[served] > 0].min(initial=1),
    )
    in_range = weakest > _FAINTEST * (strongest + floor[0, 0].real) ** 2
    return SINGLE_PRECISION and bool(in_range and strongest < _STRONGEST)
