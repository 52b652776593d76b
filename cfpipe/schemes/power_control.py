"""Transmit powers for fixed weights. Every array has a batch axis first."""

import numpy as np

from cfpipe.config.schema import Downlink
from cfpipe.core.arrays import Floats, ratio
from cfpipe.statistics.coupling import Coupling


def central_power(gain: Floats, shares: Floats, keys: Downlink) -> Floats:
    """ρ_k in mW by the paper's rule: ρ_k ∝ (Σ_l β_kl^ϑ)^κ ϖ_k^−μ, scaled to the largest AP load.

    `shares` is |ω_kl|², (batch, ap, ue), and ϖ_k its largest entry.
    """
    serves = (shares > 0).astype(float)
    shaped = np.power(gain, keys.vartheta, out=np.zeros_like(gain), where=gain > 0)
    strength, peak = np.einsum("blk,lk->bk", serves, shaped), shares.max(axis=1)
    served = strength > 0
    weight = np.zeros_like(strength)
    weight[served] = strength[served] ** keys.kappa * peak[served] ** -keys.mu
    load = serves @ (weight * peak)[..., None]
    largest = (load * serves if keys.power_reference == "serving" else load).max(axis=1)
    return keys.max_power_mw * ratio(weight, largest)


def power_for_sinr(coupling: Coupling, sinr: Floats) -> Floats:
    """The powers at which each UE has exactly this SINR. Some are negative if none exist."""
    need = ratio(sinr, coupling.signal)
    system = np.eye(need.shape[1]) - need[..., None] * coupling.interference
    return np.linalg.solve(system, (need * coupling.noise)[..., None])[..., 0] * (need > 0)


def duality_power(virtual: Coupling, virtual_power_mw: Floats) -> Floats:
    """The ρ_k of the duality lemma, at which each downlink SINR equals the virtual uplink's.

    `virtual` is for unit-norm weights on normalised combiners. Then Σρ ≤ Σq, but an AP may
    exceed its own limit.
    """
    return power_for_sinr(virtual.dual(), virtual.sinr(virtual_power_mw))


def max_min_power(coupling: Coupling, limits: Floats) -> Floats:
    """The powers that maximise the least SINR of the served UEs, subject to limits @ p ≤ 1.

    `limits` is (batch, limit, ue). At the optimum all these SINRs are equal, and the powers for a
    common SINR rise with it, so bisection on that SINR finds it.
    """
    served = coupling.signal > 0
    equal = ratio(served, (limits @ served[..., None]).max(axis=1))
    alone = ratio(coupling.signal, coupling.noise * limits.max(axis=1))
    idle = ~served.any(axis=1)
    low = np.where(served, coupling.sinr(equal), np.inf).min(axis=1)
    high = np.where(served, alone, np.inf).min(axis=1)
    low[idle] = high[idle] = 0
    best = equal
    for _ in range(50):
        middle = np.sqrt(low * high)
        power = power_for_sinr(coupling, middle[:, None] * served)
        feasible = (power >= 0).all(axis=1) & ((limits @ power[..., None]).max(axis=(1, 2)) <= 1)
        best = np.where(feasible[:, None], power, best)
        low, high = np.where(feasible, middle, low), np.where(feasible, high, middle)
    return best
