"""Where a model's networks come from, and the keys that its files decide."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cfpipe.config.keys import validate
from cfpipe.config.schema import Model
from cfpipe.core.digests import digest_arrays
from cfpipe.core.errors import InputError
from cfpipe.inputs.tables import read_positions
from cfpipe.network.geometry import DEFAULT_SIDE_M, project
from cfpipe.network.layout import Layout
from cfpipe.network.workspace import Workspace, read_workspace

Source = Layout | Workspace
T = TypeVar("T")
_MAX_EXTENT_M = 1e6


class Sources:
    """Reads each of a study's files once."""

    def __init__(self) -> None:
        self._workspace = cache(_read_workspace)
        self._layout = cache(_read_layout)

    def resolve(self, model: Model) -> tuple[Model, Source, str]:
        """The model with its sizes and area settled, its source, and a digest of that source."""
        keys = model.network
        source: Source
        if keys.file:
            source, digest = self._workspace(keys.file)
            settled = _workspace_keys(source, model)
        else:
            source, digest = self._layout(keys.ap_positions, keys.ue_positions)
            settled = _layout_keys(source, model)
        try:
            return validate(Model, model.flat() | settled), source, digest
        except InputError as error:
            origin = keys.file or keys.ap_positions or keys.ue_positions
            raise InputError(f"{error}, from {origin}") from None


def _named(key: str, read: Callable[[Path], T], path: str) -> T:
    try:
        return read(Path(path))
    except InputError as error:
        raise InputError(f"network.{key}: {error}") from None


def _read_workspace(path: str) -> tuple[Workspace, str]:
    workspace = _named("file", read_workspace, path)
    return workspace, digest_arrays(workspace.variables)


def _workspace_keys(workspace: Workspace, model: Model) -> dict[str, Any]:
    setups, aps, ues = workspace.variables["gain_db"].shape
    settled = {"setups": setups, "network.aps": aps, "network.ues": ues}
    if "correlation" in workspace.variables:
        settled["network.antennas"] = workspace.variables["correlation"].shape[-1]
    used = workspace.variables["pilot"].max() + 1 if "pilot" in workspace.variables else 0
    if used > model.frame.pilots:
        raise InputError(
            f"frame.pilots: {model.network.file} uses {used} pilots, not {model.frame.pilots}; "
            f"set it to {used} or more"
        )
    return settled


def _read_layout(aps: str | None, ues: str | None) -> tuple[Layout, str]:
    paths = {"ap": aps, "ue": ues}
    tables = {k: _named(f"{k}_positions", read_positions, p) for k, p in paths.items() if p}
    if len({table.geographic for table in tables.values()}) > 1:
        raise InputError(
            f"network.ue_positions: one of {aps} and {ues} is in degrees and the other in metres; "
            "give both the same way"
        )
    origin = next(iter(tables.values())).values[0] if tables else np.zeros(2)
    metres = {}
    for key, table in tables.items():
        apart = np.abs(table.values - origin)
        # The far side of the Earth would project to right here.
        apart_m = np.minimum(apart, 360 - apart) * 111e3 if table.geographic else apart
        if apart_m.max() > _MAX_EXTENT_M:
            raise InputError(
                f"network.{key}_positions: {paths[key]}: site {apart_m.max(axis=1).argmax() + 1} "
                f"is over {_MAX_EXTENT_M / 1e3:.0f} km from the first; check its coordinates"
            )
        values = project(table.values, origin) if table.geographic else table.values
        metres[f"{key}_position_m"] = values
    return Layout(**metres), digest_arrays(metres)


def _layout_keys(layout: Layout, model: Model) -> dict[str, Any]:
    keys, sites = model.network, layout.sites
    wraps = sites is None if keys.wrap_around is None else keys.wrap_around
    side_m = keys.side_m or (DEFAULT_SIDE_M if wraps or sites is None else None)
    if sites is not None and wraps and (extent := np.ptp(sites, axis=0).max()) > side_m:
        raise InputError(
            f"network.side_m: the sites span {extent:.0f} m, more than the square that wraps "
            "around; enlarge it, or turn network.wrap_around off"
        )
    settled: dict[str, Any] = {"network.wrap_around": wraps, "network.side_m": side_m}
    for key, given in ("aps", layout.ap_position_m), ("ues", layout.ue_position_m):
        if given is not None:
            settled[f"network.{key}"] = len(given)
    return settled
