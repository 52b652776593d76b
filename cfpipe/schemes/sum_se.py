"""Powers that maximise the sum SE locally, by weighted-MMSE steps. Arrays have a batch axis first.

No step lowers the sum. Each entry of the batch stops by itself, whatever the others do.
"""

from collections.abc import Iterator

import numpy as np

from cfpipe.core.arrays import Floats, ratio
from cfpipe.statistics.coupling import Coupling

_TOLERANCE = 1e-8
_MAX_STEPS = 3000
_PRICE_STEPS = 8


def _surrogate(coupling: Coupling, power_mw: Floats) -> tuple[Floats, Floats]:
    """a and d of Σ_k 2 √(a_k p_k) − d_k p_k, which less a constant touches the sum from below."""
    disturbance = (coupling.interference @ power_mw[..., None])[..., 0] + coupling.noise
    sinr = ratio(coupling.signal * power_mw, disturbance)
    weight = ratio(sinr, coupling.signal * power_mw + disturbance)
    own = coupling.signal * weight
    return (1 + sinr) * own, own + (weight[:, None] @ coupling.interference)[:, 0]


def _rate(coupling: Coupling, power_mw: Floats) -> Floats:
    return np.log1p(coupling.sinr(power_mw)).sum(axis=1)


def uplink_steps(coupling: Coupling, max_power_mw: float) -> Iterator[Floats]:
    """From full power, each UE within its own limit."""
    power_mw = np.where(coupling.signal > 0, max_power_mw, 0.0)
    rate, going = _rate(coupling, power_mw), np.ones(len(power_mw), bool)
    for _ in range(_MAX_STEPS):
        yield power_mw
        if not going.any():
            return
        gain, cost = _surrogate(coupling, power_mw)
        trial = np.minimum(ratio(gain, cost**2), max_power_mw)
        reached = _rate(coupling, trial)
        power_mw = np.where((going & (reached >= rate))[:, None], trial, power_mw)
        going &= reached > rate * (1 + _TOLERANCE)
        rate = reached


def downlink_steps(coupling: Coupling, limits: Floats) -> Iterator[Floats]:
    """From equal powers, within limits @ p ≤ 1. `limits` is (batch, ap, ue).

    With a price μ on each AP's load, the step is p = a / (d + μ @ limits)². The prices follow the
    loads, and a step counts only if it is no worse after scaling it into the limits.
    """

    def load(power_mw: Floats) -> Floats:
        return (limits @ power_mw[..., None])[..., 0]

    def filled(power_mw: Floats) -> Floats:  # more of every power raises every SINR
        return ratio(power_mw, load(power_mw).max(axis=1, keepdims=True))

    power_mw = filled((coupling.signal > 0).astype(float))
    rate, idle = _rate(coupling, power_mw), np.zeros(len(power_mw), int)
    price = np.full(limits.shape[:2], 1e-3)
    for _ in range(_MAX_STEPS):
        yield power_mw
        if not (going := idle < 20).any():
            return
        gain, cost = _surrogate(coupling, power_mw)
        for _ in range(_PRICE_STEPS):
            charge = (price[:, None] @ limits)[:, 0]
            inverse = ratio(1.0, cost + charge)
            trial = gain * inverse**2
            # How the load answers to a common change of the prices sets the length of the step.
            used = load(trial)
            answer = 2 * ratio(load(trial * charge * inverse), used)
            change = np.log(np.maximum(used, 1e-9)) / np.maximum(answer, 1e-9)
            price = np.maximum(price * np.exp(np.clip(change, -1, 1)), 1e-12)
        trial = filled(trial)
        reached = _rate(coupling, trial)
        power_mw = np.where((going & (reached >= rate))[:, None], trial, power_mw)
        idle = np.where(going & (reached > rate * (1 + _TOLERANCE)), 0, idle + 1)
        rate = np.maximum(rate, reached)
