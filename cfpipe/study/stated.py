"""What a config states about the network, the radio or the power model must take effect."""

from collections.abc import Iterable, Sequence
from typing import Any

from cfpipe.config.expand import Case
from cfpipe.config.keys import MODEL_KEYS, resolve_model
from cfpipe.config.schema import Model
from cfpipe.core.errors import InputError
from cfpipe.core.registry import Block, Kind, Registry
from cfpipe.network.drawing import Source
from cfpipe.network.keys_read import FILE_KEYS, TABLE_KEYS, keys_read
from cfpipe.network.own_networks import OwnNetworks
from cfpipe.schemes.power_control import KINDS
from cfpipe.study.catalogue import schemes_of
from cfpipe.study.needs import acting_on

_SECTIONS = "network", "propagation", "tracing", "radio", "power_model", "parameters"
#: Kinds whose blocks a point has chosen by one key, and that are called whatever a source gives.
_ALWAYS_CALLED = Kind.PILOT_ASSIGNMENT, Kind.ASSOCIATION, Kind.ESTIMATOR, Kind.POWER_MODEL
#: Kinds whose blocks may be called although the config does not list them, as by an `Evaluator`.
_ON_REQUEST = Kind.COMBINER, Kind.SCHEME, Kind.UPLINK_POWER_CONTROL, Kind.DOWNLINK_POWER_CONTROL
_OF_EVERY_STUDY = (
    *("setups", "realizations", "combiners", "sparsity.deployed"),
    *(f"frame.{key}" for key in ("coherence", "pilots", "uplink_share")),
    *(f"uplink.{key}" for key in ("pilot_power_mw", "max_power_mw", "theta")),
)
_OF_THE_CENTRAL_RULE = [f"downlink.{x}" for x in ("vartheta", "kappa", "mu", "power_reference")]
_PENALTY = "sparsity.penalty"
#: For keys that no block declares, what they need.
_NEEDS = {
    **dict.fromkeys(FILE_KEYS, "network.file"),
    **dict.fromkeys(TABLE_KEYS, "network.ap_positions or network.ue_positions"),
    "network.layout": "APs that cfpipe places",
    "network.area_m": "APs or UEs that cfpipe places",
    "network.side_m": "APs or UEs that cfpipe places on a square",
    "network.wrap_around": "gains that cfpipe computes from positions",
    "network.height_m": (
        "gains that cfpipe computes from positions, and APs with no heights, as under "
        "network.use_heights: false"
    ),
    "propagation.model": "gains that cfpipe computes, and not those of a file, scene or topology",
    "propagation.noise_figure_db": "gains that are not over the noise already",
    "propagation.ue_spread_deg": "network.ue_antennas above 1, and an R that cfpipe computes",
    "radio.fronthaul_bits": "an uplink scheme that uses the fronthaul, such as O-LSFD",
    "radio.phase_error_deg": "a downlink scheme, such as V-LSFP",
    _PENALTY: "network.ue_antennas to be 1, as a block of weights has its Frobenius norm",
    "tracing": "network.scene",
}


def require_effect(
    points: Sequence[tuple[Case, Model, Source]], blocks: Registry, may_draw: bool
) -> None:
    """A key that is stated for several points needs only one of them that reads it.

    With `may_draw`, a user's topology may be called, to learn which arrays it gives.
    """
    unread: dict[tuple[str, str], Model] = {}
    read: set[tuple[str, str]] = set()
    for case, model, source in points:
        stated = {(case.stated[key], key) for key in _stated(case)} - read
        for place, key in _unread(stated, model, source, blocks, may_draw):
            unread.setdefault((place, key), model)
            stated.remove((place, key))
        read |= stated
    for (place, key), model in unread.items():
        if (place, key) not in read:
            raise InputError(f"{place}{key}: {_problem(key, model, blocks)}")


def _stated(case: Case) -> list[str]:
    values = case.model.flat()
    keys = [x for x in case.stated if x.partition(".")[0] in _SECTIONS and values[x] is not None]
    if _PENALTY in case.stated and values[_PENALTY] == "parts":
        keys.append(_PENALTY)
    if len(case.stated) > len(MODEL_KEYS) / 2:  # a resolved config, with the defaults written out
        defaults = resolve_model({"preset": case.model.preset}).flat()
        keys = [key for key in keys if values[key] != defaults.get(key)]
    return keys


def _unread(
    stated: set[tuple[str, str]], model: Model, source: Source, blocks: Registry, may_draw: bool
) -> list[tuple[str, str]]:
    def left_with(given: Iterable[str]) -> list[tuple[str, str]]:
        read = keys_read(model, set(given), blocks) | _read_by_blocks(model, blocks)
        return sorted(x for x in stated if not read & {x[1], x[1].partition(".")[0]})

    if not stated:
        return []
    if not isinstance(source, OwnNetworks):
        return left_with(source.tabled)
    if not left_with([*source.tabled, "correlation"]):  # whatever it gives
        return []
    return left_with([*source.tabled, *(source.returned(model, 0, blocks) if may_draw else ())])


def _read_by_blocks(model: Model, blocks: Registry) -> set[str]:
    schemes = schemes_of(model, blocks)
    called = [blocks.chosen(kind, model) for kind in _ALWAYS_CALLED]
    called += blocks.kinds[Kind.METRIC].values()
    called += [block for kind in _ON_REQUEST for block in blocks.kinds[kind].values()]
    if model.network.topology:
        called.append(blocks.chosen(Kind.TOPOLOGY, model))
    chosen = (blocks.chosen(kind, model) for kind in (Kind.PATH_LOSS, Kind.FADING))
    called += [block for block in chosen if not block.is_built_in]
    read = {"power_model.name", *(key for scheme in schemes for key in acting_on(scheme))}
    for block in called:
        read |= _named_by(block)
    return read - {_PENALTY, "sparsity"} if model.network.ue_antennas > 1 else read


def values_in_use(model: Model, source: Source, blocks: Registry) -> dict[str, Any]:
    """Of the keys that shape a point's numbers, without those that only say how to read a file."""
    schemes = schemes_of(model, blocks)
    called = [*schemes, *(blocks.chosen(kind, model) for kind in _ALWAYS_CALLED)]
    called += [blocks.find(Kind.COMBINER, name) for name in model.combiners]
    called += [blocks.chosen(KINDS[scheme.direction], model) for scheme in schemes]
    read = keys_read(model, set(source.tabled), blocks) - FILE_KEYS - TABLE_KEYS
    read |= {*_OF_EVERY_STUDY, *(kind.value for kind in _ALWAYS_CALLED)}
    for block in called:
        # A user's scheme declares whole sections unless it says otherwise.
        read |= _named_by(block) - {"frame", "uplink", "downlink", "sparsity"}
    for scheme in schemes:
        read |= {*acting_on(scheme), *(f"sparsity.{axis}" for axis in scheme.axes)}
        read |= {f"{scheme.direction}.{key}" for key in ("max_power_mw", "power_control")}
        if scheme.direction == "downlink" and model.downlink.power_control == "fractional":
            read |= set(() if scheme.returns_amplitudes else _OF_THE_CENTRAL_RULE)
    defaults = {f"parameters.{x}": y for block in blocks for x, y in block.parameters.items()}
    values = model.flat() | defaults | model.flat()
    return {key: value for key, value in values.items() if read & {key, key.partition(".")[0]}}


def _named_by(block: Block) -> set[str]:
    """A user's block need not declare a key, so one counts as read if its code has the name."""
    read = {*block.uses, *(f"parameters.{name}" for name in block.parameters)}
    if block.is_built_in:
        return read
    words = block.reach.words
    if words & {"model_dump", "model_dump_json"} or words >= {"config", "flat"}:
        return set(_SECTIONS)
    if "noise_dbm" in words:
        read.add("propagation.noise_figure_db")
    return read | {key for key in MODEL_KEYS if key.rpartition(".")[2] in words}


def _problem(key: str, model: Model, blocks: Registry) -> str:
    section = key.partition(".")[0]
    readers = [block for block in blocks if {key, section} & _named_by(block)]
    needs = _NEEDS.get(key) or _NEEDS.get(section)
    if needs is None:
        kind = readers[0].kind
        if kind is not Kind.TOPOLOGY and blocks.chosen(kind, model) in readers:
            needs = f"the {kind.noun} to be computed, but this study's networks come with theirs"
        else:
            needs = f"{kind.value} to be {' or '.join(x.name for x in readers if x.kind is kind)}"
    problem = f"has no effect in this study, since it needs {needs}; set that, or remove the key"
    if any(block.source_digest for block in blocks) and section != "parameters":
        problem += f". If a block of yours does read it, give its decorator uses=[{key!r}]"
    return problem
