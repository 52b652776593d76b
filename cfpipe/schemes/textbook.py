"""Uplink baselines on the heuristic association.

From Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO".
"""

from functools import partial

import numpy as np

from cfpipe.core.arrays import Bools
from cfpipe.core.randomness import Stream, generator
from cfpipe.network.access import master_links, neighbours
from cfpipe.schemes.context import Statistics
from cfpipe.schemes.registry import Decoded, scheme
from cfpipe.statistics.centralized import centralized_sinr

_instantaneous = partial(scheme, association="dcc", returns="decoded", own_combiner=True, uses=())


def _centralized(stats: Statistics, serves: Bools, counted: Bools | None = None) -> Decoded:
    power_mw = stats.channels.power_mw["dcc"]
    if counted is None:
        counted = np.ones((len(power_mw), len(power_mw)), bool)
    rng = generator(stats.config.seed, stats.network.setup, Stream.JOINT_CHANNELS)
    estimates, realizations = stats.channels.estimates, stats.config.realizations
    return Decoded(
        centralized_sinr(estimates, serves, power_mw, counted, realizations, rng), serves
    )


@_instantaneous("C-MMSE", has_power_model=False)
def centralized_mmse(stats: Statistics) -> Decoded:
    """One combiner across a UE's APs, which suppresses every UE."""
    return _centralized(stats, stats.network.serves)


@_instantaneous("P-MMSE", has_power_model=False)
def partial_mmse(stats: Statistics) -> Decoded:
    """The same, suppressing only the UEs that share an AP with it."""
    return _centralized(stats, stats.network.serves, neighbours(stats.network.serves))


@_instantaneous("small-cell")
def small_cell(stats: Statistics) -> Decoded:
    """MMSE combining at the master AP alone."""
    return _centralized(stats, master_links(stats.network.gain))


@scheme("no-LSFD", association="dcc", closed_form=True, uses=())
def equal_weights(stats: Statistics) -> Bools:
    """The plain sum of the local estimates."""
    return stats.network.serves
