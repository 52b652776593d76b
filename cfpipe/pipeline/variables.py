"""The variables of each store. Users' scripts depend on these names."""

from dataclasses import replace

from cfpipe.pipeline.store import Variable
from cfpipe.schemes.registry import Scheme
from cfpipe.schemes.runner import FIELDS

_LINKS = ("setup", "ap", "ue")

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
        "ap": "access point",
        "ue": "user equipment",
        "axis": "axis of the plane",
        "component": "component of the power consumption",
    }.items()
}

TOPOLOGY = {
    "gain_db": Variable(_LINKS, "large-scale fading over the noise power in mW", "dB"),
    "serves": Variable(_LINKS, "heuristic association (DCC)", dtype="|b1"),
    "pilot": Variable(("setup", "ue"), "pilot index, from 0", dtype="<i8"),
    "ap_position_m": Variable(("setup", "ap", "axis"), "AP position", "m"),
    "ue_position_m": Variable(("setup", "ue", "axis"), "UE position", "m"),
}
CORRELATION = {
    "correlation": Variable(
        (*_LINKS, "row", "column"), "spatial correlation R, gain included", "1/mW", "<c16"
    )
}

POWERS = {
    "sharer_ue": Variable(
        ("setup", "sharer", "ue"), "the UE, then the others on its pilot, then −1", dtype="<i8"
    ),
    "power_all_mw": Variable(("setup", "ue"), "uplink power when all APs serve all UEs", "mW"),
    "power_dcc_mw": Variable(("setup", "ue"), "uplink power under the DCC association", "mW"),
}
RATE_ERROR = {
    "rate_error": Variable(("setup",), "standard error of O-LSFD's mean log2(1 + SINR)", "bit"),
    "rate_error_per_ue": Variable(("setup", "ue"), "the same for each UE", "bit"),
}
SE_ERROR = {
    "se_error": Variable(
        ("combiner", "setup"), "Monte Carlo standard error of O-LSFD's mean SE", "bit/s/Hz"
    ),
    "se_error_per_ue": Variable(
        ("combiner", "setup", "ue"), "Monte Carlo standard error of O-LSFD's SE", "bit/s/Hz"
    ),
}

_GRID = ("scheme", "combiner", "lam", "gamma", "setup")
RESULTS = {
    "se": Variable((*_GRID, "ue"), "spectral efficiency", "bit/s/Hz"),
    "ee": Variable(_GRID, "energy efficiency", "Mbit/J"),
    "aps_per_ue": Variable(_GRID, "serving APs per UE"),
    "active_aps": Variable(_GRID, "APs that are awake"),
    "power_w": Variable((*_GRID, "component"), "power consumption", "W"),
}
JOINT_RESULTS = {name: replace(v, dims=("pair", *v.dims[1:])) for name, v in RESULTS.items()}


def moments(association: str) -> dict[str, Variable]:
    """The L-MMSE moments of an association, and the diagonal that completes its Δ."""
    described = {
        "mean": Variable(("setup", "sharer", "ap", "ue"), "E vᴴh on a shared pilot", "1", "<c16"),
        "second": Variable((*_LINKS, "other_ue"), "E |vᴴh|²"),
        "norm": Variable(_LINKS, "E ‖v‖²", "mW"),
        "diagonal": Variable(_LINKS, "diagonal part of Δ", "mW"),
    }
    return {f"lmmse_{association}_{name}": variable for name, variable in described.items()}


def output(scheme: Scheme) -> dict[str, Variable]:
    """A scheme's variables in weights.zarr, in the order of its fields."""
    name = scheme.name
    dims = (*(() if scheme.own_combiner else ("combiner",)), *scheme.axes, "setup")
    described = {
        "weights": (name, Variable((*dims, "ap", "ue"), f"weights of {name}", dtype="<c16")),
        "gap": (f"{name}_gap", Variable(dims, f"relative duality gap of {name}")),
        "sinr": (name, Variable((*dims, "ue"), f"effective SINR of {name}")),
        "serves": (f"{name}_serves", Variable((*dims, "ap", "ue"), f"links of {name}", "1", "|b1")),
    }
    return dict(described[field] for field in FIELDS[scheme.returns])
