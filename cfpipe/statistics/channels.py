"""All the statistics of one network, each computed when it is first asked for."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import cached_property
from typing import Literal

import numpy as np

from cfpipe.config.schema import Model, Uplink
from cfpipe.core.arrays import Bools, Complexes, Floats, Ints, ratio
from cfpipe.core.randomness import Stream, generator
from cfpipe.core.registry import BUILT_IN, Kind, Registry
from cfpipe.network import topology
from cfpipe.network.association import neighbours
from cfpipe.network.topology import Network
from cfpipe.statistics.combiners import Combiner
from cfpipe.statistics.draws import Draws, batch_sizes, white_blocks, with_phases
from cfpipe.statistics.estimation import Estimates, estimate
from cfpipe.statistics.moments import Moments, Rows, SlicedMoments
from cfpipe.statistics.monte_carlo import Batches, error_shares, main_sharers
from cfpipe.statistics.sampled import Sampler

Association = Literal["all", "dcc"]
ASSOCIATIONS: tuple[Association, ...] = ("all", "dcc")

#: The config keys that the statistics read, and that every combiner and scheme may.
USES = (
    *topology.USES,
    "realizations",
    *(f"uplink.{key}" for key in ("pilot_power_mw", "max_power_mw", "theta", "power_reference")),
)

#: Gives a combiner's moments of an association for a slice of the APs, if a store has them.
Stored = Callable[[Combiner, Association, slice], Moments | Rows | None]

_DEPLOYED_CACHE_BYTES = 50e6
_FEW_DRAWS = 1024
_SLICE_ENTRIES = 2_000_000


def aps_per_slice(model: Model) -> int:
    """A network with more APs is worked on in slices, which bounds the memory that it takes."""
    keys = model.network
    return min(
        keys.aps, max(1, _SLICE_ENTRIES // (keys.ues * max(keys.ues, keys.antennas**2 // 8)))
    )


def ap_slices(model: Model) -> list[slice]:
    aps, step = model.network.aps, aps_per_slice(model)
    return [slice(first, min(first + step, aps)) for first in range(0, aps, step)]


def fractional_power(gain: Floats, serves: Bools, keys: Uplink) -> Floats:
    """Uplink power of each UE in mW: p_k ∝ (Σ_l β_kl)^−θ over its serving APs.

    A positive θ favours weak UEs. A UE that no AP hears stays silent.
    """
    heard = (gain * serves).sum(axis=0)
    share = np.power(heard, -keys.theta, out=np.zeros_like(heard), where=heard > 0)
    rivals = neighbours(serves) if keys.power_reference == "neighbours" else True
    return keys.max_power_mw * ratio(share, (share * rivals).max(axis=-1, keepdims=True).ravel())


class Channels:
    """Every simulation of one network uses the same draws, so `stored` changes no number."""

    def __init__(
        self,
        network: Network,
        model: Model,
        stored: Stored | None = None,
        blocks: Registry = BUILT_IN,
    ) -> None:
        self.network, self.blocks, self.model = network, blocks, model
        self.cuts = ap_slices(model)
        self._keys, self._stored = model.only(USES), stored
        self._estimates: dict[int, Estimates] = {}
        self._rows: dict[tuple[str, Association], Rows] = {}
        self._shares: dict[str, tuple[slice, Complexes]] = {}
        self._moments: dict[Hashable, Moments] = {}
        self._deployed: dict[tuple[str, bytes, bytes], Rows] = {}
        self._deployed_bytes = 0
        self._draws: dict[int, list[Draws]] = {}

    @cached_property
    def estimates(self) -> Estimates:
        return estimate(self.network, self._keys.frame.pilots, self._keys.uplink.pilot_power_mw)

    @cached_property
    def serves(self) -> dict[Association, Bools]:
        """The links of each association, (ap, ue)."""
        return {"all": np.ones_like(self.network.serves), "dcc": self.network.serves}

    @cached_property
    def power_mw(self) -> dict[Association, Floats]:
        """The UEs' fractional powers under each association."""
        gain, keys = self.network.gain, self._keys.uplink
        return {name: fractional_power(gain, links, keys) for name, links in self.serves.items()}

    def with_powers(self, power_mw: Floats) -> "Channels":
        """The same network and draws, with these uplink powers under every association."""
        other = self.of(self.network)
        other.__dict__["power_mw"] = dict.fromkeys(ASSOCIATIONS, power_mw)
        if len(self.cuts) == 1:
            other.__dict__["estimates"] = self.estimates
        return other

    def of(self, network: Network) -> "Channels":
        """On the same draws, for the same network with other pilots or links."""
        other = Channels(network, self.model, None, self.blocks)
        other._draws = self._draws
        return other

    def combiner(self, name: str) -> Combiner:
        return self.blocks.find(Kind.COMBINER, name)

    def estimates_of(self, aps: slice, keep: bool = False) -> Estimates:
        """For one of `cuts`."""
        if len(self.cuts) == 1:
            return self.estimates
        keys = self._keys
        found = self._estimates.get(aps.start) or estimate(
            self.network.part(aps), keys.frame.pilots, keys.uplink.pilot_power_mw
        )
        if keep:
            self._estimates[aps.start] = found
        return found

    def draws(self, realizations: int, stream: Stream = Stream.CHANNELS) -> Iterator[Draws]:
        network, seed = self.network, self._keys.seed
        shape = realizations, len(np.unique(network.pilot)), network.antennas
        rician = (
            network.part(slice(1)).mean is not None
            if len(self.cuts) > 1
            else network.mean is not None
        )
        rng = generator(seed, network.setup, stream, part=2) if rician else None
        blocks = white_blocks(seed, network.setup, *shape, stream)
        return with_phases(blocks, len(network.pilot), rng)

    def scoring_draws(self, pilots: int) -> Iterable[Draws]:
        """Those that every result is computed on, when so many pilots are in use."""
        if self._keys.realizations > _FEW_DRAWS:
            return self.draws(self._keys.realizations)
        if pilots not in self._draws:
            self._draws[pilots] = list(self.draws(self._keys.realizations))
        return self._draws[pilots]

    def sample(
        self,
        combiner: str,
        serves: Bools,
        power_mw: Floats,
        aps: slice,
        draws: Iterable[Draws] | None = None,
        by_batch: bool = True,
    ) -> tuple[Rows, Batches | None]:
        """The moments of one of `cuts`, and `by_batch` each batch's part, if they are not exact."""
        block, serves = self.combiner(combiner), serves[aps]
        law = self.estimates_of(aps, keep=bool(block.closed_form) and bool(serves.all()))
        if block.closed_form:
            return block.closed_form(law, serves), None
        draws = draws or self.scoring_draws(law.pilots)
        if block.floor:
            from cfpipe.statistics.local import local_moments  # imports Numba

            floor = block.floor(law.error, law.network.total_correlation, power_mw, serves)
            return local_moments(law, serves, power_mw, floor, draws, by_batch)
        config = self.model.only((*USES, *block.keys))
        return Sampler(block, law, serves, power_mw, config).moments(draws)

    def rows_on(self, draws: Draws | None, serves: Bools, power_mw: Floats, combiner: str) -> Rows:
        """Those of all the APs, on one block of draws, or else on the scoring ones."""
        own = [draws] if draws else None
        parts = [self.sample(combiner, serves, power_mw, aps, own, False) for aps in self.cuts]
        return Rows.joined([rows for rows, _ in parts])

    def simulate(
        self, serves: Bools, power_mw: Floats, combiner: str = "L-MMSE"
    ) -> tuple[Moments, Batches | None]:
        """The moments when each AP builds its combiners from the UEs in `serves` alone."""
        parts = [self.sample(combiner, serves, power_mw, aps) for aps in self.cuts]
        moments = Rows.joined([rows for rows, _ in parts]).dense(self.network.sharers)
        return moments, parts[0][1] if len(parts) == 1 else None

    def sampled(self, combiner: str, association: Association, aps: slice) -> Rows:
        """The moments of one of `cuts`, afresh. Those of a small network are kept."""
        power_mw, serves = self.power_mw[association], self.serves[association]
        rows, batches = self.sample(combiner, serves, power_mw, aps, by_batch=association == "all")
        if batches and association == "all":
            sizes, sharers = batch_sizes(self._keys.realizations), self.network.sharers
            shares = error_shares(batches, sizes, sharers, self._main_sharers, power_mw)
            self._shares[combiner] = aps, shares
        if len(self.cuts) == 1:
            self._rows[combiner, association] = rows
        return rows

    @cached_property
    def _main_sharers(self) -> Ints:
        return main_sharers(self.network)

    def error_shares(self, combiner: str, aps: slice) -> Complexes:
        """One slice's part of what `monte_carlo.rate_error` takes."""
        if combiner not in self._shares or self._shares[combiner][0] != aps:
            self.sampled(combiner, "all", aps)
        return self._shares[combiner][1]

    def moments(self, combiner: str, association: Association, packed: bool = False) -> Moments:
        """With `packed`, those of a sparse association hold only its links."""
        key = combiner, association, packed and association != "all"
        if key not in self._moments:
            self._moments[key] = self._find(*key)
        return self._moments[key]

    def _slice(self, combiner: str, association: Association, aps: slice) -> Rows:
        stored = self._stored and self._stored(self.combiner(combiner), association, aps)
        if isinstance(stored, Moments):
            return Rows.of(stored, self.serves[association][aps])
        return stored or self.sampled(combiner, association, aps)

    def _find(self, combiner: str, association: Association, packed: bool) -> Moments:
        sharers, key = self.network.sharers, (combiner, association)
        if len(self.cuts) > 1 and association == "all":
            block, last = self.combiner(combiner), self.cuts[-1]
            if block.closed_form or (self._stored and self._stored(block, association, last)):

                def load(aps: slice) -> Moments:
                    return self._slice(*key, aps).dense(sharers)

                return SlicedMoments(load, self.cuts, sharers)
        rows = self.association_rows(*key)
        return rows.packed(sharers) if packed else rows.dense(sharers)

    def association_rows(self, combiner: str, association: Association) -> Rows:
        """The same moments, as a row for each link."""
        key = combiner, association
        if key not in self._rows:
            self._rows[key] = Rows.joined([self._slice(*key, aps) for aps in self.cuts])
        return self._rows[key]

    def release(self) -> None:
        """Free the moments of a large network."""
        if len(self.cuts) > 1:
            for held in self._moments, self._rows, self._deployed, self._estimates:
                held.clear()

    def deployed(self, serves: Bools, combiner: str = "L-MMSE", packed: bool = False) -> Moments:
        """The moments when each AP knows only the UEs that it serves. Powers stay the same."""
        if not packed:
            return self.simulate(serves, self.power_mw["all"], combiner)[0]
        return self.rows(serves, self.power_mw["all"], combiner).packed(self.network.sharers)

    def rows(self, serves: Bools, power_mw: Floats, combiner: str) -> Rows:
        """The same as a row for each link, under any powers. The latest are kept."""
        key = combiner, serves.tobytes(), power_mw.tobytes()
        if key not in self._deployed:
            rows = self.rows_on(None, serves, power_mw, combiner)
            self._deployed_bytes += rows.second.nbytes + rows.mean.nbytes
            if self._deployed_bytes > _DEPLOYED_CACHE_BYTES:
                self._deployed, self._deployed_bytes = {}, 0
            self._deployed[key] = rows
        return self._deployed[key]
