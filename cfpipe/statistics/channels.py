"""All the statistics of one network, each computed when it is first asked for."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Bools, Complexes, Floats
from cfpipe.network.access import fractional_power
from cfpipe.network.topology import Network
from cfpipe.statistics.draws import white_blocks
from cfpipe.statistics.estimation import Estimates, estimate
from cfpipe.statistics.lmmse import lmmse_moments
from cfpipe.statistics.moments import Moments
from cfpipe.statistics.mr import mr_moments

Association = Literal["all", "dcc"]
ASSOCIATIONS: tuple[Association, ...] = ("all", "dcc")

_DEPLOYED_CACHE_BYTES = 200e6


class Channels:
    """`stored` supplies the L-MMSE moments of an association, in place of simulating them."""

    def __init__(
        self, network: Network, model: Model, stored: Callable[[Association], Moments] | None = None
    ) -> None:
        self.network = network
        self.model = model
        self._stored = stored
        self._moments: dict[tuple[str, Association], Moments] = {}
        self._deployed: dict[bytes, Moments] = {}

    @cached_property
    def estimates(self) -> Estimates:
        return estimate(self.network, self.model.frame.pilots, self.model.uplink.pilot_power_mw)

    @cached_property
    def serves(self) -> dict[Association, Bools]:
        """The links of each association, (ap, ue)."""
        return {"all": np.ones_like(self.network.serves), "dcc": self.network.serves}

    @cached_property
    def power_mw(self) -> dict[Association, Floats]:
        """The UEs' fractional powers under each association."""
        gain, keys = self.network.gain, self.model.uplink
        return {name: fractional_power(gain, links, keys) for name, links in self.serves.items()}

    def moments(self, combiner: str, association: Association) -> Moments:
        if (combiner, association) not in self._moments:
            self._moments[combiner, association] = self._find(combiner, association)
        return self._moments[combiner, association]

    def _find(self, combiner: str, association: Association) -> Moments:
        if combiner == "MR":
            if association == "all":
                return mr_moments(self.estimates, self.network.correlation)
            return self.moments("MR", "all").restricted(self.network.serves)
        if self._stored:
            return self._stored(association)
        return self.simulate(self.serves[association], self.power_mw[association])[0]

    def release(self) -> None:
        """Free the moments, which are large for a large network."""
        self._moments.clear()
        self._deployed.clear()

    def simulate(self, serves: Bools, power_mw: Floats) -> tuple[Moments, Complexes]:
        """L-MMSE moments, and each batch's part of their mean. Every call uses the same draws."""
        draws = white_blocks(
            self.model.seed,
            self.network.setup,
            self.model.realizations,
            int(self.estimates.pilot.max()) + 1,
            self.network.antennas,
        )
        return lmmse_moments(self.estimates, serves, power_mw, draws)

    def deployed(self, serves: Bools) -> Moments:
        """L-MMSE moments when each AP knows only the UEs that it serves. Powers stay the same."""
        key = serves.tobytes()
        if key not in self._deployed:
            moments = self.simulate(serves, self.power_mw["all"])[0]
            if len(self._deployed) * 2 * moments.second.nbytes > _DEPLOYED_CACHE_BYTES:
                self._deployed.clear()
            self._deployed[key] = moments
        return self._deployed[key]
