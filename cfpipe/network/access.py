"""Pilot assignment, the heuristic association (DCC) and fractional uplink power."""

import numpy as np

from cfpipe.config.schema import Uplink
from cfpipe.core.arrays import Bools, Floats, Ints, ratio


def assign_pilots(gain: Floats, pilots: int) -> Ints:
    """The pilot of each UE: a fresh one, or else the one least contaminated at its master AP."""
    pilot = np.arange(gain.shape[1])
    master = gain.argmax(axis=0)
    for k in range(pilots, len(pilot)):
        pilot[k] = np.bincount(pilot[:k], gain[master[k], :k]).argmin()
    return pilot


def master_links(gain: Floats) -> Bools:
    """The link from each UE to its master AP, the one with its largest gain."""
    return np.arange(len(gain))[:, None] == gain.argmax(axis=0)


def heuristic_association(gain: Floats, pilot: Ints) -> Bools:
    """DCC: each UE's master AP serves it, and each AP serves its strongest UE on each pilot."""
    serves = master_links(gain)
    for used in np.unique(pilot):
        users = np.flatnonzero(pilot == used)
        serves[np.arange(len(gain)), users[gain[:, users].argmax(axis=1)]] = True
    return serves


def neighbours(serves: Bools) -> Bools:
    """P_k as a (ue, ue) mask: the UEs that share an AP with k."""
    links = serves.astype(float)
    return links.T @ links > 0


def pilot_sharers(pilot: Ints) -> Ints:
    """For each UE, itself and then the other users of its pilot: (ue, sharer), padded with −1."""
    sharers = np.full((len(pilot), np.bincount(pilot).max()), -1)
    groups: dict[int, list[int]] = {}
    for k, used in enumerate(pilot.tolist()):
        groups.setdefault(used, []).append(k)
    for users in groups.values():
        for position, k in enumerate(users):
            sharers[k, : len(users)] = [k, *users[:position], *users[position + 1 :]]
    return sharers


def fractional_power(gain: Floats, serves: Bools, keys: Uplink) -> Floats:
    """Uplink power of each UE in mW: p_k ∝ (Σ_l β_kl)^−θ over its serving APs.

    A positive θ favours weak UEs. A UE that no AP hears stays silent.
    """
    heard = (gain * serves).sum(axis=0)
    share = np.power(heard, -keys.theta, out=np.zeros_like(heard), where=heard > 0)
    rivals = neighbours(serves) if keys.power_reference == "neighbours" else True
    return keys.max_power_mw * ratio(share, (share * rivals).max(axis=-1, keepdims=True).ravel())
