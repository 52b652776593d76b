"""The search for links that hold as deployed: each is scored under the combiners that it leads to.

It maximises Σ_k U(SE_k) − price × (links + w × awake APs), by the best single change at each AP in
turn. An AP weighs only the UEs that it hears best, so its work does not grow with the network.
"""

from collections.abc import Sequence

import numpy as np

from cfpipe.core.arrays import Bools
from cfpipe.core.randomness import Stream
from cfpipe.network.association import master_links
from cfpipe.statistics.channels import Channels
from cfpipe.statistics.estimation import summed
from cfpipe.statistics.monte_carlo import main_sharers

DRAWS = 128
_TRACKED = 24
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
    from cfpipe.solvers.search_kernel import Site, search  # these import Numba
    from cfpipe.statistics.small_matrices import in_lanes, unrolling

    network, law, power_mw = channels.network, channels.estimates, channels.power_mw["all"]
    (aps, ues), n, each = (
        network.gain.shape,
        network.antennas,
        np.arange(len(network.gain))[:, None],
    )
    heard = network.gain * power_mw
    master = master_links(network.gain) & (heard > 0)
    start = master | network.serves & (heard > 0)
    width = min(ues, max(_TRACKED, master.sum(axis=1).max()))
    tracked = np.ascontiguousarray(np.lexsort((-heard, ~start, ~master), axis=1)[:, :width])
    place = np.full((aps, ues + 1), -1)  # the sharers' padding lands in the last column
    place[each, tracked] = np.arange(width)
    sharers = np.take_along_axis(network.sharers, main_sharers(network), axis=1)

    floor, total = channels.combiner(combiner).floor, network.total_correlation
    assert floor is not None
    weight = power_mw[tracked, None, None]
    error, correlation = weight * law.error[each, tracked], weight * total[each, tracked]
    idle = floor(law.error, total, power_mw, np.zeros((aps, ues), bool))
    rest = summed(total, power_mw * (place[:, :ues] < 0)) + error.sum(axis=1) + np.eye(n)
    white, phases = next(channels.draws(DRAWS, Stream.SEARCH))
    phases = white[..., :0, 0] if phases is None else phases
    lanes = [in_lanes(x.reshape(1, DRAWS, *x.shape[2:]))[0] for x in (white, phases)]
    site = Site(
        law.mixing, np.empty((aps, 0, n), complex) if law.mean is None else law.mean, law.pilot,
        power_mw, tracked, np.ascontiguousarray(place[each[..., None], sharers[tracked]]),
        heard[each, tracked], idle, floor.errors * error - floor.unserved * correlation, rest,
        lanes[0], lanes[1],
        float(data_share), UTILITY_EXPONENTS[utility],
    )  # fmt: skip
    chosen = search(
        unrolling(n), site, start[each, tracked], np.array(prices, float), sleep_weight, bounded
    )
    serves = np.zeros((len(prices), aps, ues), bool)
    serves[:, each, tracked] = chosen
    return serves
