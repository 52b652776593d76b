"""Closed-form moments of maximum-ratio combining, v = ĥ."""

from dataclasses import replace

import numpy as np

from cfpipe.core.arrays import Bools, abs2
from cfpipe.statistics.estimation import COMPILED_ANTENNAS, Estimates
from cfpipe.statistics.link_moments import LinkMoments, pair_traces

#: From this many traces of densely served links on, matrix products beat the kernel.
_TRACES_FOR_BLAS = 100_000


def mr_moments(estimates: Estimates, serves: Bools) -> LinkMoments:
    moments = _while_fresh(estimates, serves)
    if not estimates.ages:
        return moments
    return replace(moments, stale=estimates.stale(estimates.covariance[serves], serves))


def _while_fresh(estimates: Estimates, serves: Bools) -> LinkMoments:
    """With t = τp p_p tr(R_i Ψ⁻¹ R_k) on a shared pilot, and the Rician mean h̄:

    mean = t + ‖h̄_k‖² if i = k, and else t. norm is that for i = k.
    second = |mean|² + tr((B_k + h̄_k h̄_kᴴ)(R_i + h̄_i h̄_iᴴ)), less ‖h̄_k‖⁴ if i = k.
    """
    antennas = estimates.mixing.shape[-1]
    if antennas == 1 and estimates.mean is None:
        return _of_one_antenna(estimates, serves)
    few = serves.sum() * serves.shape[1] < _TRACES_FOR_BLAS or serves.mean() < 0.25
    if few and antennas in COMPILED_ANTENNAS and estimates.mean is None:
        from cfpipe.statistics.small_kernels import mr_rows  # imports Numba

        correlation = np.require(estimates.network.correlation, complex, ["C", "W"])
        mean, second, norm = mr_rows(
            unrolled=(0,) * antennas,
            mixing=estimates.mixing,
            correlation=correlation.reshape(*serves.shape, -1).view(float),
            sharers=estimates.sharers,
            links=np.flatnonzero(serves),
        )
        return LinkMoments.of(serves, estimates.sharers, mean=mean, second=second, norm=norm)
    ap, ue = np.nonzero(serves)
    sharers, each = estimates.sharers[ue], np.arange(len(ue))
    mixing = estimates.mixing.reshape(*serves.shape, -1)
    known, own = estimates.covariance[ap, ue], mixing[ap, ue].conj()
    mean = np.zeros(sharers.shape, complex)
    if serves.all() and not few:  # one matrix product for each AP and pilot
        by_link = mean.reshape(*serves.shape, -1)
        for used in range(estimates.pilots):
            users = np.flatnonzero(estimates.pilot == used)
            gram = mixing[:, users].conj() @ mixing[:, users].swapaxes(1, 2)
            place = np.searchsorted(users, estimates.sharers[users, : len(users)])
            by_link[:, users, : len(users)] = np.take_along_axis(gram, place[None], axis=2)
    else:
        for position, others in enumerate(sharers.T):
            links = np.flatnonzero(others >= 0)
            mean[links, position] = np.einsum(
                "nx,nx->n", own[links], mixing[ap[links], others[links]]
            )
    if estimates.mean is not None:
        direct = estimates.mean[ap, ue]
        known = known + direct[..., None] * direct[:, None].conj()
    second = pair_traces(known, estimates.network.total_correlation, serves)
    if estimates.mean is not None:
        power = abs2(direct).sum(axis=1)
        mean[:, 0] += power
        second[each, ue] -= power**2
    shared = np.nonzero(sharers >= 0)
    second[shared[0], sharers[shared]] += abs2(mean[shared])
    norm = mean[:, 0].real.copy()
    return LinkMoments.of(serves, estimates.sharers, mean=mean, second=second, norm=norm)


def _of_one_antenna(estimates: Estimates, serves: Bools) -> LinkMoments:
    """Under Rayleigh fading every matrix is then a real number, and a trace is a product."""
    links = np.flatnonzero(serves)
    ues = serves.shape[1]
    ap = links // ues
    sharers = estimates.sharers.take(links - ap * ues, axis=0)
    amplitude = estimates.mixing.real.ravel()  # by (ap, ue), as are the `links`
    own = amplitude[links]
    mean = own[:, None] * amplitude[ap[:, None] * ues + sharers] * (sharers >= 0)
    second = estimates.network.correlation[..., 0, 0].real.take(ap, axis=0)
    second *= own[:, None] ** 2
    for others, shared in zip(sharers.T, mean.T, strict=True):  # the padding adds zeros
        second[np.arange(len(links)), others] += shared**2
    return LinkMoments.of(serves, estimates.sharers, mean=mean, second=second, norm=own**2)
