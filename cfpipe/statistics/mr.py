"""Closed-form moments of maximum-ratio combining, v = ĥ."""

import numpy as np

from cfpipe.core.arrays import Complexes, abs2
from cfpipe.statistics.estimation import Estimates
from cfpipe.statistics.moments import Moments, pair_traces


def mr_moments(estimates: Estimates, correlation: Complexes) -> Moments:
    """mean = τp p_p tr(R_i Ψ⁻¹ R_k), second = |mean|² + tr(B_k R_i), norm = tr B_k."""
    sharers = estimates.sharers
    mixing = estimates.mixing.reshape(*correlation.shape[:2], -1)
    mean = np.zeros((len(mixing), *sharers.shape), complex)
    second = pair_traces(estimates.covariance, correlation)
    for position, others in enumerate(sharers.T):
        ues = np.flatnonzero(others >= 0)
        column = np.einsum("lkn,lkn->lk", mixing[:, ues].conj(), mixing[:, others[ues]])
        mean[:, ues, position] = column
        second[:, ues, others[ues]] += abs2(column)
    return Moments(mean, second, mean[..., 0].real.copy(), sharers)
