"""`cfpipe inspect`: what a file holds, and the config or the function that would read it."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from cfpipe.config.schema import Deployment, Model
from cfpipe.core.errors import InputError
from cfpipe.inputs.axes import size_text
from cfpipe.inputs.files import INSPECT, read_head
from cfpipe.inputs.gains import span
from cfpipe.inputs.headings import role_among
from cfpipe.inputs.listing import Item, list_file
from cfpipe.inputs.tables import Positions, read_positions
from cfpipe.inputs.variable_names import split_complex
from cfpipe.inputs.workspace import read_workspace
from cfpipe.network.site_setups import setup_candidates
from cfpipe.network.site_tables import read_sites

_MAX_ITEMS, _LOADED_ITEMS = 200, 4
#: What a file was read as, the lines of the config that does so, and the warnings.
Reading = tuple[str, list[str], tuple[str, ...]]


def inspection_lines(path: Path) -> list[str]:
    if b"<scene" in read_head(path)[:1000]:
        return [f"{path} is a Mitsuba scene. This config traces it:", "", *_config(scene=str(path))]
    try:
        items = list_file(path)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    lines = [f"{path} holds:", "", *_table(items), ""]
    refusals, is_settled = [], False
    for way, reader in ("network.file", _as_networks), ("a table of sites", _as_sites):
        try:
            what, config, warnings = reader(path)
        except InputError as error:
            why = str(error).removesuffix(f". {INSPECT}").rpartition(f"{path}: ")[2]
            refusals.append(f"As {way}, it is refused: {why}.")
            continue
        lines += [f"This config reads it as {what}:", "", *config, ""]
        lines += [*(f"warning: {warning}" for warning in warnings), ""] if warnings else []
        is_settled = is_settled or not warnings
    if not is_settled:
        lines += [*refusals, "", *_as_samples(path, items), *_loader(path, items)]
    # Names in a file may have characters that would control the terminal.
    return [x if x.isprintable() else ascii(x)[1:-1] for x in lines]


def _table(items: list[Item]) -> list[str]:
    rows = [("name", "shape", "type", "values")]
    for item in items[:_MAX_ITEMS]:
        rows.append((item.name or "(unnamed)", size_text(item.shape), item.kind, item.values))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return lines + [f"  and {len(items) - _MAX_ITEMS} more"] * (len(items) > _MAX_ITEMS)


def _config(**keys: Any) -> list[str]:
    """JSON's quoting is YAML's too, so any file name stays text."""
    return ["network:", *(f"  {k}: {json.dumps(x, ensure_ascii=False)}" for k, x in keys.items())]


def _as_networks(path: Path) -> Reading:
    model = Model()
    found = read_workspace(path, noise_dbm=model.propagation.noise_dbm)
    gain_db, config = found.variables["gain_db"], _config(file=str(path))
    setups, aps, ues = gain_db.shape
    what = f"{aps} APs and {ues} UEs in {setups} setup{'s' * (setups > 1)}"
    what += f", with gains of {span(gain_db)} dB"
    if "correlation" in found.variables:
        what += f" and R for {found.variables['correlation'].shape[-1]} antennas"
    if "pilot" in found.variables:
        config += ["frame:", f"  pilots: {found.variables['pilot'].max() + 1}"]
    return what, config, found.warnings


def _as_sites(path: Path) -> Reading:
    """As APs, unless the table has both roles, or its names or its steps point to UEs."""
    keys: dict[str, Any] = {"ap_positions": str(path)}
    table = read_positions(path, "ap")
    with suppress(InputError):
        users = read_positions(path, "ue")
        steps = setup_candidates(users, "ue")
        if users.values.shape != table.values.shape or (users.values != table.values).any():
            keys["ue_positions"] = str(path)
        elif steps or role_among(_words(path, users)) == "ue":
            keys = {"ue_positions": str(path)}
        if len(steps) == 1:
            keys["setup_column"] = steps[0]
    sites, warnings = read_sites(Deployment(**keys))
    first = sites.of_setup(0)
    roles = [role for role in ("ap", "ue") if f"{role}_positions" in keys]
    counts = [f"{len(first[f'{role}_position_m'])} {role.upper()}s" for role in roles]
    what = f"the sites of {' and '.join(counts)}"
    if sites.by_setup:
        what += f" in {len(next(iter(sites.by_setup.values())))} setups"
    return what, _config(**keys), warnings


def _words(path: Path, table: Positions) -> list[str]:
    return re.findall("[a-z]+", " ".join([path.stem, *table.columns]).casefold())


def _as_samples(path: Path, items: list[Item]) -> Iterator[str]:
    """Only its owner knows what the axes of a complex array are."""
    arrays = [x for x in items if x.kind.startswith("complex") and len(x.shape) > 1]
    if not arrays:
        return
    item = max(arrays, key=lambda item: math.prod(item.shape))
    yield "If it holds channel samples, put ap, ue, antenna, sample, path or setup for each size:"
    yield ""
    yield from _config(file=str(path), **({"variable": item.name} if item.name else {}))
    yield f"  axes: {[size for size in item.shape if size > 1]}"
    yield "  gain_kind: absolute    # or over-noise, if they are divided by the noise already"
    yield ""


def _loader(path: Path, items: list[Item]) -> Iterator[str]:
    yield from (
        "A function of your own can read any file. If no config above is right, complete this one:",
        "",
        "# loader.py",
    )
    yield from ("import cfpipe", "", "", '@cfpipe.topology("Mine")')
    yield f"def mine(drop, path={str(path)!r}):"
    for number, (code, item) in enumerate(_largest(items), 1):
        yield f"    array_{number} = {code}  # {size_text(item.shape)}"
    yield "    # Return some of these for the network number drop.setup:"
    yield "    return {"
    yield '        # "gain_db": ... - drop.noise_dbm,  # (ap, ue)'
    yield '        # "correlation": ... / 10 ** (drop.noise_dbm / 10),  # (ap, ue, N, N)'
    yield '        # "ap_position_m": ...,  # (ap, 2)'
    yield '        # "ue_position_m": ...,  # (ue, 2)'
    yield from ("    }", "", "It runs with this config, once the sizes are yours:", "")
    yield from ("scheme_files: [loader.py]", "setups: 1")
    yield "network: {topology: Mine, aps: 40, antennas: 4, ues: 20}"


def _largest(items: list[Item]) -> list[tuple[str, Item]]:
    """With the code that reads each. A real and an imaginary part are joined."""
    numeric = {item.name: item for item in items if item.kind not in ("other", "text")}
    code = {name: f"cfpipe.read_array(path, {name!r})" for name in numeric}
    for real, imaginary in split_complex(list(numeric)):
        code[real] += f" + 1j * {code.pop(imaginary)}"
    names = sorted(code, key=lambda name: -math.prod(numeric[name].shape))
    return [(code[name], numeric[name]) for name in names[:_LOADED_ITEMS]]
