"""One method's inputs and labels over the networks, as plain arrays."""

from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from cfpipe.api.networks import chosen, stored_blocks
from cfpipe.api.studies import Results, tree_of
from cfpipe.config.fields import known_spelling
from cfpipe.core.arrays import Array
from cfpipe.core.errors import InputError, ResultsError
from cfpipe.core.registry import Kind, Registry
from cfpipe.pipeline import variables
from cfpipe.pipeline.inputs import Inputs, Setup
from cfpipe.report.methods import Method, methods_of, select
from cfpipe.report.results import tree_results
from cfpipe.report.words import Words
from cfpipe.storage import export as writers
from cfpipe.storage.stores import Variable
from cfpipe.study.catalogue import catalogue

_UE, _LINKS = ("setup", "ue"), ("setup", "ap", "ue")
_VARIABLES = (
    variables.TOPOLOGY
    | variables.GIVEN
    | {
        "serves": Variable(_LINKS, "the method's links", dtype="|b1"),
        "association": Variable(_LINKS, "the network's own links", dtype="|b1"),
        "pilots": Variable(("setup",), "number of pilots"),
        "streams": Variable(("setup",), "antennas of a UE"),
        "power_mw": Variable(_UE, "power that a UE sends, or is sent", "mW"),
        "se": Variable(_UE, "spectral efficiency", "bit/s/Hz"),
        "ee": Variable(("setup",), "energy efficiency", "Mbit/J"),
        "signal": Variable(_UE, "useful gain", "1/mW"),
        "interference": Variable((*_UE, "other_ue"), "interference gains", "1/mW"),
        "noise": Variable(_UE, "noise"),
        "link_power_mw": Variable(_LINKS, "power of each link", "mW"),
        "uplink_power_mw": Variable(_UE, "uplink power that the precoders are built for", "mW"),
        "link_bits": Variable(_LINKS, "fronthaul bits of each link for each data symbol", "bit"),
        "target_se": Variable(_UE, "target SE", "bit/s/Hz"),
    }
)
#: The terms are computed again, so another processor may round them differently, in bit/s/Hz.
_AGREEMENT = 0.005
_PIECE_BYTES = 3e7


@dataclass(frozen=True)
class StoredMethod:
    """The stores keep no terms, which are large, so those are computed again from the weights."""

    method: Method
    blocks: Registry

    @classmethod
    def of(cls, tree: xr.DataTree, config: dict[str, Any], method: Method) -> Self:
        if "blocks" in tree.encoding:
            return cls(method, catalogue(tree.encoding["blocks"]))
        manifest = config | tree.encoding.get("manifest", {})
        needed = method.point.model.model_copy(update={"schemes": (method.entry.name,)})
        return cls(method, stored_blocks(manifest, needed, []))

    @property
    def attrs(self) -> dict[str, Any]:
        keys = {key: value for key, value in self.method.keys.items() if self.method.has(key)}
        return keys | {"data_share": self.method.point.model.frame.data_share}

    def pieces(self, channels: bool = False) -> Iterator[dict[str, Array]]:
        keys, setups = self.method.point.model.network, self.method.point.model.setups
        row_bytes = (
            8
            * keys.ues
            * (keys.ues + keys.aps * (3 + 2 * channels * (keys.antennas * keys.ue_antennas) ** 2))
        )
        step = max(1, int(_PIECE_BYTES / row_bytes))
        for start in range(0, setups, step):
            yield self.arrays(start, min(start + step, setups), channels)

    def arrays(self, start: int, stop: int, channels: bool = False) -> dict[str, Array]:
        """With `channels`, also all else that `network.file` needs to read the networks back."""
        point, entry, place = self.method.point, self.method.entry, self.method.place
        inputs = Inputs(point.model, self.blocks, stored=point.stored)
        with threadpool_limits(1):
            rows = [self._row(Setup(inputs, setup), channels) for setup in range(start, stop)]
        found = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        again = found.pop("se")
        for name in ("se", "ee", "target_se") if entry.planned else ("se", "ee"):
            stored = point.rows(entry.link, name, start, stop, **entry.place)
            found[name] = stored[(slice(None), *place)]
        if not np.allclose(again, found["se"], rtol=0, atol=_AGREEMENT):
            raise ResultsError(
                f"{entry.name} no longer gives its stored SE, as its code or data have changed; "
                "run the study again"
            )
        return found

    def _row(self, setup: Setup, channels: bool) -> dict[str, Array]:
        model, network = self.method.point.model, setup.channels.network
        combiner, lam, gamma = self.method.place
        # The store says how each of its schemes was scored.
        sparsity = model.sparsity.model_copy(update={"deployed": self.method.entry.deployed})
        sent = setup.runner.transmit(
            scheme=self.blocks.find(Kind.SCHEME, self.method.entry.name),
            combiner=model.combiners[combiner],
            config=model.model_copy(update={"sparsity": sparsity}),
            only={"lam": lam, "gamma": gamma},
        )
        ues = model.network.ues
        row = {name: setup.arrays[name] for name in variables.TOPOLOGY}
        row["se"] = sent.se(model.frame.data_share)[0]
        # A scheme that has no coupling keeps these.
        row["signal"] = row["noise"] = np.full(ues, np.nan)
        row["interference"] = np.full((ues, ues), np.nan)
        terms = "signal", "interference", "noise"
        for name in "serves", "power_mw", *terms, "link_power_mw", "uplink_power_mw", "link_bits":
            if (values := getattr(sent, name)) is not None:
                row[name] = values[0]
        if channels:
            row["correlation"], row["association"] = network.correlation, setup.arrays["serves"]
            row["pilots"] = np.array(model.frame.pilots)
            row["streams"] = np.array(model.network.ue_antennas)
        if channels and network.mean is not None:
            row["channel_mean"] = network.mean
        return row


def _stored_method(
    results: Results, scheme: str, scenario: str | None, at: Any, **where: Any
) -> StoredMethod:
    tree = tree_of(results)
    points, config = tree_results(tree)
    with_it = (x.scenario for x in points if known_spelling(scheme, x.entries) in x.entries)
    point = chosen(points, scenario or next(with_it, None), at)
    methods = [x for x in methods_of(point) if x.entry.link != "joint"]
    given = {key: value for key, value in where.items() if value is not None}
    methods = select(methods, {"scheme": scheme} | given)
    for key in "lam", "gamma":
        values = list(dict.fromkeys(method.keys[key] for method in methods))
        has_a_default = key == "gamma" and 0 in values
        if len(values) > 1 and not has_a_default:
            raise InputError(f"{key}: {methods[0].entry.name} has several; give one of {values}")
    return StoredMethod.of(tree, config, methods[0])


def dataset(
    results: Results,
    scheme: str,
    combiner: str | None = None,
    lam: float | None = None,
    gamma: float | None = None,
    scenario: str | None = None,
    **at: Any,
) -> xr.Dataset:
    """One method's networks, choices and results, over `setup`.

    Its SE is ``data_share * log2(1 + signal * p / (interference @ p + noise))`` at p = `power_mw`,
    which any framework can differentiate in p. The terms are NaN for a scheme that has none. Under
    `radio.doppler` they are at the block's mean age, so that formula only approximates `se`.

    Parameters
    ----------
    results : path or xarray.DataTree
        A results folder, or what `simulate` or `open_results` returns.
    scheme : str
    combiner : str, optional
        By default the first.
    lam, gamma : float, optional
        The point of its grid, if it has one. γ is 0 by default, if the grid has that.
    scenario : str, optional
        By default the first that has the scheme.
    **at
        The point of a sweep, by its keys with _ for the dot, as in ``network_ues=20``.

    Returns
    -------
    xarray.Dataset
        `gain_db`, `pilot`, the positions, `serves`, `power_mw`, `se`, `ee`, `signal`,
        `interference`, `noise`, in the downlink `link_power_mw` and `uplink_power_mw`, and over a
        limited fronthaul `link_bits`. Its attributes name the method, and have `data_share`.

    Examples
    --------
    >>> import cfpipe
    >>> results = cfpipe.simulate({"setups": 3, "combiners": "MR", "schemes": "P-LSFD"})
    >>> dataset(results, "P-LSFD").interference.shape
    (3, 20, 20)
    """
    stored = _stored_method(results, scheme, scenario, at, combiner=combiner, lam=lam, gamma=gamma)
    pieces, arrays = list(stored.pieces()), {}
    for name in pieces[0]:
        arrays[name] = _VARIABLES[name].around(np.concatenate([x[name] for x in pieces]))
    return xr.Dataset(arrays, {"setup": np.arange(stored.method.point.model.setups)}, stored.attrs)


def export(
    results: Results, out: str | PathLike[str], scheme: str, channels: bool, **where: Any
) -> str:
    """Write `dataset` as .npz, .nc or .mat, a piece at a time. Returns what is to be said of it."""
    kind = writers.kind_of(path := Path(out))
    stored = _stored_method(results, scheme, **where)
    model, label = (
        stored.method.point.model,
        Words({}, {}).method(stored.method, ["scheme", "combiner", "lam", "gamma"]),
    )
    point = stored.method.point
    place = ", ".join(
        f"{key}={value}" for key, value in ({"scenario": point.scenario} | point.swept).items()
    )
    keys = model.network
    fits = (
        16 * model.setups * keys.aps * keys.ues * (keys.antennas * keys.ue_antennas) ** 2
        <= writers.MAX_MAT_BYTES
    )
    if kind == ".mat" and channels and not fits:
        raise InputError("--out: R is past the 2 GB of a .mat variable; use .nc, or --no-channels")
    writers.write(path, stored.pieces(channels), _VARIABLES, stored.attrs)
    return f"Wrote {model.setups} networks of {label}, at {place}, to {path}."
