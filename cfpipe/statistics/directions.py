"""What each direction makes of a combiner's moments.

The combiners' own moments are simulated once, and stored. Every use of them passes through
`for_direction`, so an effect that changes one direction's moments belongs here. Only the link
search does not: it simulates its own candidates, always as an uplink.
"""

from dataclasses import replace
from typing import Literal

from cfpipe.core.arrays import Floats
from cfpipe.network.topology import Network
from cfpipe.statistics.link_moments import LinkMoments

Direction = Literal["uplink", "downlink"]
DIRECTIONS: tuple[Direction, ...] = ("uplink", "downlink")


def for_direction(
    moments: LinkMoments, direction: Direction, network: Network, power_mw: Floats
) -> LinkMoments:
    """`power_mw` has the uplink powers that the combiners were built for.

    A power rule may then choose other powers. So noise that grows with a UE's power must go into
    `second`, and not into `noise`, to stay right under them.
    """
    if direction == "uplink":
        noise_level = network.noise_level(power_mw)
        return replace(moments, noise=noise_level[moments.ap] * moments.norm)
    # The downlink's noise is at the UEs, where it is one. By duality, that is also the noise of
    # the virtual uplink's APs, whatever the real ones have.
    return replace(moments, noise=moments.norm)
