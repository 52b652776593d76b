"""The search for links that hold as deployed: each is scored under the combiners that it leads to.

It maximises Σ_k U(SE_k) − price × (links + w × awake APs), by the best single change at each AP in
turn. An AP weighs only the UEs that it hears best, so its work does not grow with the network.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cfpipe.core.arrays import Bools, Floats
from cfpipe.core.randomness import Stream
from cfpipe.network.association import master_links
from cfpipe.statistics.channels import Channels
from cfpipe.statistics.draws import Draws
from cfpipe.statistics.estimation import summed
from cfpipe.statistics.monte_carlo import main_sharers

DRAWS = 128
TRACKED = 24
#: U(SE) is SE^exponent with slope one at 4 bit/s/Hz, or for the exponent 0 the logarithm.
UTILITY_EXPONENTS = {"sum": 1.0, "balanced": 0.8, "log": 0.0}


def search_links(
    channels: Channels,
    combiner: str,
    prices: Sequence[float],
    sleep_weight: float,
    data_share: float,
    utility: str = "sum",
    bounded: bool = True,
) -> Bools:
    """The links at each of these rising prices, (price, ap, ue). Each starts from the one before.

    Its draws are not those of `channels.simulate`. Without `bounded`, no candidate is skipped.
    """
    network, power_mw = channels.network, channels.power_mw["all"]
    start = master_links(network.gain) | network.serves
    search = LinkSearch(channels, combiner, next(channels.draws(DRAWS, Stream.SEARCH)), data_share)
    return search.run(start, power_mw, prices, sleep_weight, UTILITY_EXPONENTS[utility], bounded)


@dataclass(frozen=True)
class LinkSearch:
    """On one block of draws, whose number is a multiple of 64."""

    channels: Channels
    combiner: str
    draws: Draws
    data_share: float

    def run(
        self,
        start: Bools,
        power_mw: Floats,
        prices: Sequence[float],
        sleep_weight: float,
        utility: float | Floats,
        bounded: bool = True,
        allowed: Bools | bool = True,
    ) -> Bools:
        """From the links in `start`, among the `allowed` ones, at each price in turn.

        `utility` is an exponent, or each UE's target SE.
        """
        from cfpipe.solvers.search_kernel import Site, search  # these import Numba
        from cfpipe.statistics.small_matrices import unrolling

        network, law = self.channels.network, self.channels.estimates
        (aps, ues), n = network.gain.shape, network.antennas
        each, heard = np.arange(aps)[:, None], network.gain * power_mw * allowed
        start = start & (heard > 0)
        master = master_links(network.gain * start) & start
        width = min(ues, max(TRACKED, master.sum(axis=1).max()))
        tracked = np.ascontiguousarray(np.lexsort((-heard, ~start, ~master), axis=1)[:, :width])
        place = np.full((aps, ues + 1), -1)  # the sharers' padding lands in the last column
        place[each, tracked] = np.arange(width)
        sharers = np.take_along_axis(network.sharers, main_sharers(network), axis=1)

        floor, total = self.channels.combiner(self.combiner).floor, network.total_correlation
        assert floor is not None
        weight = power_mw[tracked, None, None]
        error, correlation = weight * law.error[each, tracked], weight * total[each, tracked]
        idle = floor(law.error, total, power_mw, np.zeros((aps, ues), bool))
        rest = summed(total, power_mw * (place[:, :ues] < 0)) + error.sum(axis=1) + np.eye(n)
        white, phases = (x.reshape(len(x) * x.shape[1], *x.shape[2:]) for x in self.draws.lanes())
        exponent, target = (
            (1.0, utility) if isinstance(utility, np.ndarray) else (utility, np.zeros(0))
        )
        site = Site(
            law.mixing, np.empty((aps, 0, n), complex) if law.mean is None else law.mean, law.pilot,
            power_mw, tracked, np.ascontiguousarray(place[each[..., None], sharers[tracked]]),
            heard[each, tracked], idle, floor.errors * error - floor.unserved * correlation, rest,
            white, phases, float(self.data_share), exponent, target,
        )  # fmt: skip
        settings = np.array(prices, float), float(sleep_weight), bounded
        serves = np.zeros((len(prices), aps, ues), bool)
        serves[:, each, tracked] = search(unrolling(n), site, start[each, tracked], *settings)
        return serves
