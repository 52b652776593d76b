"""The Monte Carlo error of one network's SE."""

import numpy as np

from cfpipe.core.arrays import Complexes, Floats, Ints, ratio
from cfpipe.solvers.certified import optimal_weights
from cfpipe.statistics.moments import Quadratic, row_power


def rate_error(
    parts: Complexes, sizes: Ints, sharers: Ints, power_mw: Floats
) -> tuple[Floats, float]:
    """The standard error of log2(1 + SINR) under O-LSFD: for each UE, and for their mean.

    It is a jackknife over the batches, from their `parts` of the L-MMSE mean with every UE served.
    No other moment is needed, because that combiner has Δ_k[l, l] = p_k mean[l, k, k].
    """
    batches = len(sizes)
    if batches == 1:
        return np.full(len(power_mw), np.nan), np.nan
    whole, amplitude = parts.sum(axis=0), np.sqrt(power_mw)
    rates = np.empty((batches, len(power_mw)))
    for batch, part in enumerate(parts):
        factor = (whole - part) * (amplitude[sharers] / (1 - sizes[batch] / sizes.sum()))
        received = amplitude * factor[..., 0].real
        diagonal = np.maximum(received - row_power(factor), 1e-12 * received)
        weights = optimal_weights(Quadratic(diagonal, factor, power_mw))
        captured = np.einsum("lk,lk->k", weights.conj(), factor[..., 0]).real
        rates[batch] = -np.log2(np.maximum(1 - ratio(captured, amplitude), 1e-16))
    spread = np.sqrt(batches - 1)
    return spread * rates.std(axis=0), float(spread * rates.mean(axis=1).std())
