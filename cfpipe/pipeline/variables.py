"""The variables of each store. Users' scripts depend on these names."""

from dataclasses import replace
from typing import Any

from cfpipe.config.schema import Model
from cfpipe.core.records import RUNTIME
from cfpipe.schemes.definition import Scheme
from cfpipe.statistics.combiners import Combiner
from cfpipe.storage.stores import Variable

_LINKS = ("setup", "ap", "ue")
#: Each metric, and whether it has a value for each UE.
Metrics = tuple[tuple[Any, bool], ...]

COORDINATES = {
    name: Variable((name,), long_name)
    for name, long_name in {
        "scenario": "scenario",
        "scheme": "scheme",
        "pair": "uplink and downlink schemes that share the frame",
        "combiner": "local combiner and precoder",
        "lam": "element-wise sparsity λ",
        "gamma": "group-wise sparsity γ",
        "setup": "random network",
        "iteration": "place of a recorded value in its trace",
        "ap": "access point",
        "ue": "user equipment",
        "axis": "axis of the plane",
        "component": "component of the power consumption",
    }.items()
}

TOPOLOGY = {
    "gain_db": Variable(_LINKS, "large-scale fading over the noise power in mW", "dB"),
    "serves": Variable(_LINKS, "heuristic association", dtype="|b1"),
    "pilot": Variable(("setup", "ue"), "pilot index, from 0", dtype="<i8"),
    "ap_position_m": Variable(("setup", "ap", "axis"), "AP position", "m"),
    "ue_position_m": Variable(("setup", "ue", "axis"), "UE position", "m"),
}
#: What only some networks have.
GIVEN = {
    "correlation": Variable(
        (*_LINKS, "row", "column"), "spatial correlation R, gain included", "1/mW", "<c16"
    ),
    "channel_mean": Variable((*_LINKS, "row"), "line of sight, gain included", "1/mW^0.5", "<c16"),
    "rician_factor": Variable(_LINKS, "Rician factor, zero without a line of sight"),
    "path_gain_db": Variable(_LINKS, "the gain that a user's fading was given", "dB"),
    "pilot_power_mw": Variable(("setup", "ue"), "the power of a UE's pilot", "mW"),
    "ap_height_m": Variable(("setup", "ap"), "AP height", "m"),
    "ue_height_m": Variable(("setup", "ue"), "UE height", "m"),
    "ue_place": Variable(("setup", "ue"), "the UE's place in the traced pool", dtype="<i8"),
    "ue_cell": Variable(("setup", "ue"), "the base station that the UE joined", dtype="<i8"),
}
PATHS = {
    "scattered": Variable(
        ("ap", "place", "row", "column"), "Σ a aᴴ of indirect paths", "1", "<c16"
    ),
    "direct": Variable(("ap", "place", "row"), "a of the direct path", "1", "<c16"),
}
PLAN_VIEW = {
    "ap_point_m": Variable(("ap", "xyz"), "AP position in the scene", "m"),
    "place_point_m": Variable(("place", "xyz"), "position of a place of the pool", "m"),
    "x_m": Variable(("x_m",), "x in the scene", "m"),
    "y_m": Variable(("y_m",), "y in the scene", "m"),
    "building": Variable(("y_m", "x_m"), "whether a building stands there", dtype="|b1"),
}

POWERS = {
    "sharer_ue": Variable(
        ("setup", "sharer", "ue"), "the UE, then the others on its pilot, then −1", dtype="<i8"
    ),
    "link_ap": Variable(("setup", "link"), "the AP of each DCC link, then −1", dtype="<i8"),
    "link_ue": Variable(("setup", "link"), "the UE of each DCC link, then −1", dtype="<i8"),
    "power_all_mw": Variable(("setup", "ue"), "uplink power when all APs serve all UEs", "mW"),
    "power_dcc_mw": Variable(("setup", "ue"), "uplink power under the DCC association", "mW"),
}
#: A combiner's moments, and the diagonal that completes its Δ.
_MOMENTS = {
    "mean": Variable(("setup", "sharer", "ap", "ue"), "E vᴴh on a shared pilot", "1", "<c16", 0),
    "dense_mean": Variable(("setup", "other_ue", "ap", "ue"), "E vᴴh", "1", "<c16", 0),
    "second": Variable((*_LINKS, "other_ue"), "E |vᴴh|²"),
    "norm": Variable(_LINKS, "E ‖v‖²", "mW"),
    "diagonal": Variable(_LINKS, "diagonal entry of Δ", "mW"),
    "stale": Variable((*_LINKS, "other_ue"), "E |vᴴg|² for an independent channel g"),
}
SE_ERROR = {
    "se_error": Variable(
        ("combiner", "setup"), "Monte Carlo standard error of O-LSFD's mean SE", "bit/s/Hz"
    ),
    "se_error_per_ue": Variable(
        ("combiner", "setup", "ue"), "Monte Carlo standard error of O-LSFD's SE", "bit/s/Hz"
    ),
}


_METHODS = "scheme", "combiner", "lam", "gamma", "setup"
TIMINGS = {RUNTIME: Variable(_METHODS, "run time", "ms")}


def sizes_of(model: Model) -> dict[str, int]:
    """The lengths of the dimensions that follow from a network's size."""
    keys = model.network
    antennas = keys.antennas * keys.ue_antennas
    return {
        "ap": keys.aps,
        "ue": keys.ues,
        "other_ue": keys.ues,
        "row": antennas,
        "column": antennas,
        "stream": keys.ue_antennas,
        "other_stream": keys.ue_antennas,
    }


def recorded(name: str, length: int) -> Variable:
    return Variable((*_METHODS, "iteration") if length > 1 else _METHODS, name)


def results(metrics: Metrics, first: str) -> dict[str, Variable]:
    """Those of a direction's store, or with "pair" as the `first` dimension of the joint one."""
    grid = (first, "combiner", "lam", "gamma", "setup")
    described = {
        metric.name: Variable((*grid, "ue") if per_ue else grid, metric.long_name, metric.units)
        for metric, per_ue in metrics
    }
    described["power_w"] = Variable((*grid, "component"), "power consumption", "W")
    if first == "scheme":
        described["power_mw"] = Variable((*grid, "ue"), "power that a UE sends, or is sent", "mW")
    if any(metric.of_targets for metric, _ in metrics):
        described["target_se"] = Variable((*grid, "ue"), "target SE", "bit/s/Hz")
    return described


def rate_error(combiner: Combiner) -> dict[str, Variable]:
    name = "rate_error" if combiner.name == "L-MMSE" else f"{combiner.prefix}_rate_error"
    return {
        name: Variable(("setup",), "standard error of O-LSFD's mean log2(1 + SINR)", "bit"),
        f"{name}_per_ue": Variable(("setup", "ue"), "the same for each UE", "bit"),
    }


def moment_names(
    combiner: Combiner, association: str, aging: bool = False, across_pilots: bool = False
) -> dict[str, str]:
    """The variable of each of a combiner's moments, under an association."""
    stored = ["dense_mean" if across_pilots else "mean", "second", "norm", "diagonal"]
    stored += ["stale"] if aging else []
    return {moment: f"{combiner.prefix}_{association}_{moment}" for moment in stored}


def moments(combiner: Combiner, association: str, *form: bool) -> dict[str, Variable]:
    """A sparse association has a row for each of its links."""
    described = {}
    for moment, name in moment_names(combiner, association, *form).items():
        described[name] = dense = _MOMENTS[moment]
        if association == "dcc":
            others = (dim for dim in dense.dims if dim not in _LINKS)
            described[name] = replace(dense, dims=("setup", "link", *others))
    return described


def output(scheme: Scheme, streams: int = 1) -> dict[str, Variable]:
    """A scheme's variables in weights.zarr, in the order of its fields."""
    dims = (*(() if scheme.own_combiner else ("combiner",)), *scheme.axes, "setup")
    described: dict[str, Variable] = {}
    for field in scheme.result_kind.fields:
        name = f"{scheme.name}_{field.name}" if described else scheme.name
        long_name = field.long_name.format(scheme.name)
        own = field.dims
        if field.name == "weights" and streams > 1:  # a sweep may have both, so it has its own name
            name, own = f"{name}_blocks", (*own, "stream", "other_stream")
        described[name] = Variable((*dims, *own), long_name, field.units, field.dtype)
    return described


def beside_output(scheme: Scheme) -> dict[str, str]:
    """The names under which the cache has the rest of what a call gives."""
    return {name: f"{scheme.name}: {name}" for name in ("notes", RUNTIME)}
