"""The local `Sums` for one antenna under Rayleigh fading.

Then ĥ_k = a_k z_t with a real a_k, for the pilot t of UE k, and Z is a number. So all follows from
the moments of y_t = |z_t|² / Z, of which there are τp × τp however many UEs there are.
"""

import numpy as np

from cfpipe.core.arrays import abs2
from cfpipe.statistics.draws import Draws
from cfpipe.statistics.local_sums import LocalCombining, Sums


def add_single_antenna(combining: LocalCombining, block: Draws, sums: Sums) -> None:
    """`sums` may have one batch for all of the block's."""
    estimates = combining.estimates
    pilot, pilots, batches = estimates.pilot, estimates.pilots, len(sums.mean)
    amplitude = estimates.mixing[..., 0, 0].real  # (ap, ue)
    aps = len(amplitude)
    energy = abs2(block.white[..., 0]).reshape(-1, pilots)  # (draw, pilot)

    sent = (combining.serves * combining.power_mw * amplitude**2) @ np.eye(pilots)[pilot]
    inverse = sent @ energy.T  # (ap, draw); it is large, so it becomes 1 / Z in place
    inverse += combining.regulariser[..., 0].real
    np.reciprocal(inverse, out=inverse)
    by_batch = inverse.reshape(aps, batches, -1).swapaxes(0, 1)
    first = by_batch @ energy.reshape(batches, -1, pilots)  # Σ y_t, (batch, ap, pilot)
    inverse *= inverse
    norm = by_batch @ energy.reshape(batches, -1, pilots)  # Σ y_t / Z, since `by_batch` is a view
    cross = np.empty((aps, pilots, pilots))  # Σ y_t y_s
    for t in range(pilots):
        cross[:, t, t:] = cross[:, t:, t] = inverse @ (energy[:, t, None] * energy[:, t:])

    ap, ue = np.nonzero(combining.serves)
    own = amplitude[ap, ue]
    sharers = estimates.sharers[ue]
    shared = own[:, None] * amplitude[ap[:, None], sharers] * (sharers >= 0)
    sums.mean.real += first[:, ap, pilot[ue], None] * shared
    sums.outer[..., 0] += own**2 * norm[:, ap, pilot[ue]]
    to_each_ue = cross[..., pilot] * amplitude[:, None] ** 2  # (ap, pilot, ue)
    sums.second[...] += own[:, None] ** 2 * to_each_ue[ap, pilot[ue]]
