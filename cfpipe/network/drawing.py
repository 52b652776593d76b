"""One setup's variables, named as in topology.zarr: a source's gains, then pilots and links."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array, Floats
from cfpipe.core.errors import SchemeError
from cfpipe.core.randomness import Stream, generator
from cfpipe.core.registry import BUILT_IN, Block, Kind, Registry, checked, require_finite
from cfpipe.network import fading  # noqa: F401  (registers its blocks)
from cfpipe.network.association import Unserved
from cfpipe.network.coverage import silenced
from cfpipe.network.geometry import area_around
from cfpipe.network.layout import Area, uniform
from cfpipe.network.path_loss import Links
from cfpipe.network.pilots import Unassigned
from cfpipe.network.topology import USES, network_from_arrays

#: The blocks that decide the channels and the pilots. The association comes after them.
CHANNEL_KINDS = (Kind.LAYOUT, Kind.PATH_LOSS, Kind.FADING, Kind.PILOT_ASSIGNMENT)
_MAX_GAIN_DB = 150


class Source(Protocol):
    """Where a model's gains come from."""

    def names(self, model: Model, blocks: Registry) -> tuple[str, ...]:
        """Its variables that not every network has."""

    def between(self, start: int, stop: int) -> Self:
        """What a worker needs for these setups."""

    def channels(self, model: Model, setup: int, blocks: Registry) -> dict[str, Array]:
        """One setup's variables, which may lack the pilots and the association."""


def _call(block: Block, kind: type, model: Model, at: int, stream: Stream, **fields: Any) -> Any:
    config = model.only((*USES, *block.keys))
    if block.source_digest:  # whatever a user's block edits in place stays its own
        fields = copy.deepcopy(fields)
    argument = kind(config=config, rng=generator(model.seed, at, stream), **fields)
    return block.call(argument, config.parameters.flat(), block.label(at))


@dataclass(frozen=True)
class Sites:
    """Positions and heights from tables. The other positions are drawn afresh for each setup."""

    given: dict[str, Floats] = field(default_factory=dict)

    @property
    def positions(self) -> Floats | None:
        tables = [values for name, values in self.given.items() if name.endswith("position_m")]
        return np.vstack(tables) if tables else None

    def names(self, model: Model, blocks: Registry) -> tuple[str, ...]:
        sight = blocks.chosen(Kind.PATH_LOSS, model).line_of_sight
        return (*self.given, *(["rician_factor"] if sight else []))

    def between(self, start: int, stop: int) -> Self:
        return self

    def channels(self, model: Model, setup: int, blocks: Registry) -> dict[str, Array]:
        keys, arrays = model.network, dict(self.given)
        corner, size = area_around(self.positions, keys.side_m, keys.area_m)
        if "ap_position_m" not in arrays:
            layout = blocks.chosen(Kind.LAYOUT, model)
            area = Area(corner, size, keys.aps, generator(model.seed, setup, Stream.AP_POSITIONS))
            arrays["ap_position_m"] = layout.call(
                area, model.parameters.flat(), layout.label(setup)
            )
        if "ue_position_m" not in arrays:
            area = Area(corner, size, keys.ues, generator(model.seed, setup, Stream.UE_POSITIONS))
            arrays["ue_position_m"] = uniform(area)

        loss = blocks.chosen(Kind.PATH_LOSS, model)
        gain_db = _call(loss, Links, model, setup, Stream.PATH_LOSS, setup=setup, **arrays)
        if loss.line_of_sight:
            gain_db, arrays["rician_factor"] = gain_db
        where = loss.label(setup)
        gain_db = checked(gain_db, "gains in dB", (keys.aps, keys.ues), where, "iuf")
        require_finite(np.maximum(gain_db, -1e3), "gains", where)  # −∞ is a blocked link
        arrays["gain_db"] = gain_db - model.propagation.noise_dbm
        if loss.source_digest and arrays["gain_db"].max() > _MAX_GAIN_DB:
            raise SchemeError(
                f"{where} returned a gain of {gain_db.max():.0f} dB; "
                "return the gain, which is minus the loss, and leave the noise to cfpipe"
            )
        return arrays


@dataclass(frozen=True)
class Workspace:
    """A file's variables, each with the setups from `first` on its first axis."""

    variables: dict[str, Array]
    first: int = 0

    def names(self, model: Model, blocks: Registry) -> tuple[str, ...]:
        return tuple(self.variables)

    def between(self, start: int, stop: int) -> Self:
        rows = slice(start - self.first, stop - self.first)
        return replace(self, variables={k: x[rows] for k, x in self.variables.items()}, first=start)

    def channels(self, model: Model, setup: int, blocks: Registry) -> dict[str, Array]:
        return {name: values[setup - self.first] for name, values in self.variables.items()}


def draw_network(
    source: Source, model: Model, setup: int, blocks: Registry = BUILT_IN
) -> dict[str, Array]:
    arrays = source.channels(model, setup, blocks)
    if model.network.out_of_coverage == "silence":
        arrays = silenced(arrays)
    links, pilots = arrays["gain_db"].shape, model.frame.pilots
    unknown = {"pilot": np.zeros(links[1], int), "serves": np.ones(links, bool)}
    network = network_from_arrays(model, setup, arrays | unknown, blocks)

    block = blocks.chosen(Kind.PILOT_ASSIGNMENT, model)
    fields: dict[str, Any] = {"network": network, "start": arrays.get("pilot")}
    pilot = _call(block, Unassigned, model, setup, Stream.PILOTS, **fields)
    pilot = checked(pilot, "pilots", links[1:], block.label(setup))
    if (wrong := np.flatnonzero(~np.isin(pilot, np.arange(pilots)))).size:
        raise SchemeError(
            f"{block.label(setup)} gave UE {wrong[0]} the pilot {pilot[wrong[0]]}, which is out "
            f"of range; return whole numbers from 0 to {pilots - 1}"
        )
    arrays["pilot"] = pilot.astype(np.int64)

    block = blocks.chosen(Kind.ASSOCIATION, model)
    fields = {"gain": network.gain, "pilot": arrays["pilot"], "start": arrays.get("serves")}
    serves = _call(block, Unserved, model, setup, Stream.ASSOCIATION, **fields)
    serves = checked(serves, "links", links, block.label(setup))
    if not np.isin(require_finite(serves, "links", block.label(setup)), (0, 1)).all():
        raise SchemeError(f"{block.label(setup)} returned other values than true and false")
    return arrays | {"serves": serves.astype(bool)}
