"""What a scheme's function is given."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Complexes, Floats
from cfpipe.core.errors import InputError
from cfpipe.network.access import neighbours
from cfpipe.network.topology import Network
from cfpipe.statistics.channels import Association, Channels
from cfpipe.statistics.moments import Moments, Quadratic, quadratic

T = TypeVar("T")


def _no_weights(name: str, lam: float | None, gamma: float | None) -> Complexes:
    raise InputError(f"the weights of {name} are available only inside a scheme that needs them")


@dataclass(frozen=True)
class Statistics:
    """One network's statistics for one combiner."""

    channels: Channels
    combiner: str
    config: Model
    memo: dict[Hashable, Any] = field(default_factory=dict, repr=False)
    lookup: Callable[[str, float | None, float | None], Complexes] = field(
        default=_no_weights, repr=False
    )

    @property
    def network(self) -> Network:
        return self.channels.network

    def moments(self, association: Association = "all") -> Moments:
        return self.channels.moments(self.combiner, association)

    def uplink(
        self, association: Association = "all", *, normalize: bool = False, partial: bool = False
    ) -> Quadratic:
        """Δ and ξ of the uplink. With `partial`, Δ_k counts only the UEs that share an AP."""
        return self._quadratic(association, self.channels.power_mw[association], normalize, partial)

    def virtual_uplink(
        self, association: Association = "all", *, partial: bool = False
    ) -> Quadratic:
        """Δ and ξ of the normalised combiners, from which the downlink takes its directions."""
        return self._quadratic(association, self.virtual_power_mw(association), True, partial)

    def virtual_power_mw(self, association: Association = "all") -> Floats:
        """The q_k of the virtual uplink."""
        power_mw, fixed = self.channels.power_mw[association], self.config.downlink.virtual_power_mw
        return power_mw if fixed is None else np.full_like(power_mw, fixed)

    def weights(self, name: str, lam: float | None = None, gamma: float | None = None) -> Complexes:
        """The weights of a scheme in this one's `needs`, at a point of the grid: (ap, ue)."""
        return self.lookup(name, lam, gamma)

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, done once for this network and combiner."""
        if key not in self.memo:
            self.memo[key] = compute()
        return self.memo[key]

    def _quadratic(
        self, association: Association, power_mw: Floats, normalize: bool, partial: bool
    ) -> Quadratic:
        def compute() -> Quadratic:
            counted = neighbours(self.channels.serves[association]) if partial else None
            moments = self.moments(association)
            return quadratic(moments, power_mw, normalize=normalize, counted=counted)

        return self.remember((association, power_mw.tobytes(), normalize, partial), compute)
