"""The heuristic association: which APs serve each UE, from the gains alone."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Bools, Floats, Ints
from cfpipe.core.registry import Function, Kind, registering


@dataclass(frozen=True)
class Unserved:
    """What an association gets.

    Attributes
    ----------
    gain : (ap, ue) float
        Large-scale fading over the noise power in mW, linear.
    pilot : (ue,) int
        From 0.
    start : (ap, ue) bool or None
        A network file's own links.
    ap_position_m, ue_position_m : (ap, 2) and (ue, 2) float
        In metres, or NaN where a file gave none.
    rng : numpy.random.Generator
        Seeded for this network. Draw from it alone.
    config : Model
        Every key. Those that the function reads are noted, and a change to one runs it again.

    Examples
    --------
    >>> @association("Best")
    ... def best(network: Unserved):
    ...     return network.gain == network.gain.max(axis=0)
    """

    config: Model
    gain: Floats
    pilot: Ints
    start: Bools | None
    ap_position_m: Floats
    ue_position_m: Floats
    rng: np.random.Generator = field(repr=False)


def association(name: str, *, uses: Iterable[str] = ()) -> Callable[[Function], Function]:
    """Register a function of `Unserved`, which returns the served links: (ap, ue) bool.

    Parameters
    ----------
    name : str
        By which `access.association` chooses it.
    uses : list of str, optional
        Config keys that count for its results, even in a run that does not read them.

    Examples
    --------
    >>> @association("Within")
    ... def within(network, margin_db=10):
    ...     return network.gain >= network.gain.max(axis=0) / 10 ** (margin_db / 10)
    """
    return registering(Kind.ASSOCIATION, name, uses)


def master_links(gain: Floats) -> Bools:
    """The link from each UE to its master AP, the one with its largest gain."""
    return np.arange(len(gain))[:, None] == gain.argmax(axis=0)


def neighbours(serves: Bools) -> Bools:
    """P_k as a (ue, ue) mask: the UEs that share an AP with k."""
    links = serves.astype(np.float32)
    return links.T @ links > 0


def heuristic_association(gain: Floats, pilot: Ints) -> Bools:
    """DCC. A link with no gain at all is never served."""
    serves = master_links(gain)
    for used in np.unique(pilot):
        users = np.flatnonzero(pilot == used)
        serves[np.arange(len(gain)), users[gain[:, users].argmax(axis=1)]] = True
    return serves & (gain > 0)


@association("dcc")
def dcc(network: Unserved) -> Bools:
    """A UE's master AP, and each AP's strongest UE on each pilot; or a file's own links."""
    if network.start is not None:
        return network.start
    return heuristic_association(network.gain, network.pilot)


@association("dcc-threshold")
def dcc_with_threshold(network: Unserved, dcc_threshold_db: float = 40.0) -> Bools:
    """The master AP; and on a pilot of none of its own UEs, an AP's strongest within 40 dB."""
    gain, serves = network.gain, master_links(network.gain)
    near, aps = gain >= gain.max(axis=0) / 10 ** (dcc_threshold_db / 10), np.arange(len(gain))
    for used in np.unique(network.pilot):
        users = np.flatnonzero(network.pilot == used)
        strongest = users[gain[:, users].argmax(axis=1)]
        serves[aps, strongest] |= near[aps, strongest] & ~serves[:, users].any(axis=1)
    return serves & (gain > 0)


@association("all")
def everyone(network: Unserved) -> Bools:
    """Every AP serves every UE that it hears."""
    return network.gain > 0


def _first(gain: Floats, count: Ints | int) -> Bools:
    rank = np.argsort(np.argsort(-gain, axis=0, kind="stable"), axis=0)
    return (rank < count) & (gain > 0)


@association("strongest")
def strongest(network: Unserved, n: int = 4) -> Bools:
    """Each UE's n APs with the largest gain."""
    if n < 1 or n % 1:
        raise ValueError(f"parameters.n is {n}; give a whole number of APs, from 1")
    return _first(network.gain, n)


@association("gain-share")
def gain_share(network: Unserved, share: float = 0.95) -> Bools:
    """Each UE's fewest strongest APs that hold a share of its total gain."""
    if not 0 < share <= 1:
        raise ValueError(f"parameters.share is {share}; give a share above 0 and at most 1")
    held = np.cumsum(-np.sort(-network.gain, axis=0), axis=0)
    return _first(network.gain, 1 + (held < share * held[-1]).sum(axis=0))
