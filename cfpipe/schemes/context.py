"""What a scheme's function is given."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Bools, Complexes, Floats
from cfpipe.core.errors import InputError
from cfpipe.network.association import neighbours
from cfpipe.network.topology import Network
from cfpipe.statistics.channels import Association, Channels
from cfpipe.statistics.moments import Moments, Quadratic, quadratic

T = TypeVar("T")


def _no_weights(name: str, lam: float | None, gamma: float | None) -> Complexes:
    raise InputError(f"the weights of {name} are available only inside a scheme that needs them")


@dataclass(frozen=True)
class Statistics:
    """What a scheme gets: one network's statistics for one combiner, each made on first use.

    `uplink()` and `virtual_uplink()` give Δ_k = diag(diagonal[:, k]) + U_k U_kᴴ, with `diagonal` as
    (ap, ue), `factor` (U) as (ap, ue, sharer), `xi` as (ap, ue), and `dense()`. `moments()` gives
    `second` as (ap, ue, other_ue), `norm` as (ap, ue), and `dense_mean()`.

    Attributes
    ----------
    network : Network
    combiner : str
    config : Model
        The keys in the scheme's `uses`.

    Examples
    --------
    >>> import cfpipe
    >>> cfpipe.network_statistics(combiner="MR").uplink().xi.shape
    (40, 20)
    """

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

    def moments(self, association: Association = "all", *, packed: bool = False) -> Moments:
        """With `packed`, here and below, a sparse association's arrays hold only its links."""
        return self.channels.moments(self.combiner, association, packed)

    def uplink(
        self,
        association: Association = "all",
        *,
        normalize: bool = False,
        partial: bool = False,
        packed: bool = False,
    ) -> Quadratic:
        """Δ and ξ of the uplink. With `partial`, Δ_k counts only the UEs that share an AP."""
        power_mw = self.channels.power_mw[association]
        return self._quadratic(association, power_mw, normalize, partial, packed)

    def virtual_uplink(
        self, association: Association = "all", *, partial: bool = False, packed: bool = False
    ) -> Quadratic:
        """Δ and ξ of the normalised combiners, from which the downlink takes its directions."""
        power_mw = self.virtual_power_mw(association)
        return self._quadratic(association, power_mw, True, partial, packed)

    def deployed(self, serves: Bools, link: str) -> tuple[Moments, Quadratic]:
        """Packed, when each AP builds its combiners from the UEs in `serves` alone."""
        moments = self.channels.deployed(serves, self.combiner, packed=True)
        if link == "uplink":
            return moments, quadratic(moments, self.channels.power_mw["all"])
        return moments, quadratic(moments, self.virtual_power_mw(), normalize=True)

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
        self,
        association: Association,
        power_mw: Floats,
        normalize: bool,
        partial: bool,
        packed: bool,
    ) -> Quadratic:
        held: dict[Hashable, Quadratic] = self.remember(("quadratics", packed), dict)
        key = association, power_mw.tobytes(), normalize, partial
        if key not in held:
            if len(self.channels.cuts) > 1:  # a large network has room for one of each kind
                held.clear()
            counted = neighbours(self.channels.serves[association]) if partial else None
            moments = self.moments(association, packed=packed)
            held[key] = quadratic(moments, power_mw, normalize=normalize, counted=counted)
        return held[key]
