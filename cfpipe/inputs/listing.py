"""What a file holds, for `cfpipe inspect`: each array or column, whatever it may mean."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any, Literal

import numpy as np
import yaml

from cfpipe.config.schema import Deployment
from cfpipe.core.arrays import Array
from cfpipe.core.errors import InputError
from cfpipe.inputs.archives import unpacked
from cfpipe.inputs.array_files import MAX_PACKED_MB, Loader, explained, open_arrays
from cfpipe.inputs.features import Cell
from cfpipe.inputs.files import decode, read_bytes, read_head
from cfpipe.inputs.gis import read_gis
from cfpipe.inputs.kinds import gis_format, holds_arrays, refuse_foreign, require_text
from cfpipe.inputs.numbers import read_numbers
from cfpipe.inputs.sheets import Sheet, filled_rows, is_value, sheets_in

#: Of a larger array, the range is that of a first part of this size.
_READ_ENTRIES = 5_000_000
_MAX_LEAVES = 1_000_000

Container = Literal["npy", "npz", "mat", "hdf5", "gis", "xlsx", "json", "yaml", "text"]


@dataclass(frozen=True)
class Item:
    """An array or a column. `kind` is a type of NumPy's, or "text". `values` has their range."""

    name: str
    shape: tuple[int, ...]
    kind: str
    values: str


@dataclass(frozen=True)
class Listing:
    container: Container
    items: list[Item]


def list_file(path: Path) -> Listing:
    head = read_head(path)
    if kind := gis_format(head):
        return Listing("gis", _columns(read_gis(path, kind, "ap", in_plane=False)[0]))
    if not holds_arrays(head):
        data = unpacked(read_bytes(path, MAX_PACKED_MB), MAX_PACKED_MB)
        head = data[:1000]
        if not holds_arrays(head):
            return _list_table(data)
    container: Container = "hdf5" if b"\x89HDF" in (head[:4], head[512:516]) else "mat"
    if head.startswith((b"PK", b"\x93NUMPY")):
        container = "npz" if head.startswith(b"PK") else "npy"
    with open_arrays(path, lambda _: True, Deployment()) as variables:
        # A cell array of structs is listed by its fields.
        leaves = [x for x in variables if not any(y.startswith(f"{x}.") for y in variables)]
        return Listing(container, [_array(name, variables[name]) for name in leaves])


def _array(name: str, loader: Loader) -> Item:
    shape = loader.shape
    try:
        if shape and loader.sliced and math.prod(shape) > _READ_ENTRIES:
            part = list(shape)
            while math.prod(part) > _READ_ENTRIES:
                part[np.argmax(part)] //= 2
            with explained():
                values = np.asarray(loader.sliced()[tuple(map(slice, part))])
            return Item(name, shape, values.dtype.name, f"{_span(values)}, in its first part")
        values = loader()
    except InputError as error:
        return Item(
            name, shape or (), "other", str(error).partition(";")[0].removeprefix(f"{name} ")
        )
    return Item(name, values.shape, values.dtype.name, _span(values))


def _span(values: Array) -> str:
    if values.dtype.kind not in "biufc":
        return "no numbers"
    is_complex = values.dtype.kind == "c"
    values = np.abs(values) if is_complex else values.astype(float)
    finite = values[np.isfinite(values)]
    words = []
    if finite.size:
        low, high = (f"{x:.6g}" for x in (finite.min(), finite.max()))
        words.append("modulus " * is_complex + (low if low == high else f"{low} to {high}"))
    for what, count in ("NaN", np.isnan(values).sum()), ("infinite", np.isinf(values).sum()):
        if count:
            words.append(f"{count} {what}")
    return ", ".join(words) or "empty"


def _list_table(data: bytes) -> Listing:
    if not data.startswith(b"PK"):
        with suppress(InputError):  # raw OpenStreetMap data, say, can be listed all the same
            require_text(data)
            if nested := _list_nested(decode(data)):
                return nested
    refuse_foreign(data)
    sheets = sheets_in(data)
    if data.startswith(b"PK"):
        return Listing("xlsx", [item for sheet in sheets for item in _columns(sheet)])

    def numbers(sheet: Sheet) -> int:
        return sum(is_value(cell) for _, cells in sheet.rows[:200] for cell in cells)

    # A decimal comma splits into the most numbers, so one that splits every row comes first.
    splitting = [x for x in sheets if all(len(cells) > 1 for _, cells in filled_rows(x)[-20:])]
    sheet = next(iter(splitting), None) or max(sheets, key=numbers)
    return Listing("text", _columns(sheet))


def _list_nested(text: str) -> Listing | None:
    """Of JSON or YAML. The entries of a list are taken together, under names like a[].b."""
    container: Container = "json" if text.lstrip()[:1] in ("{", "[") else "yaml"
    if container == "yaml" and not re.search(r"(?m)^\w[^\n,]*:[ \t]*\n\s*(- |\w[^\n,]*: )", text):
        return None
    found: dict[str, list[Cell]] = {}
    try:
        document = json.loads(text) if container == "json" else yaml.safe_load(text)
        # Aliases can make a small file stand for a huge one.
        for _, (name, value) in zip(range(_MAX_LEAVES), _leaves(document, ""), strict=False):
            is_number = isinstance(value, int | float) and not isinstance(value, bool)
            found.setdefault(name, []).append(float(value) if is_number else str(value))
    except (ValueError, yaml.YAMLError, RecursionError, OverflowError):
        return None
    return Listing(container, [_column(name, cells, "") for name, cells in found.items()])


def _leaves(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) and value:
        for key, inner in value.items():
            yield from _leaves(inner, f"{name}.{key}".removeprefix("."))
    elif isinstance(value, list) and value:
        for inner in value:
            yield from _leaves(inner, f"{name}[]")
    else:
        yield name, value


def _columns(sheet: Sheet) -> list[Item]:
    """The header is the last row before the first that has a number."""
    rows = [cells for _, cells in filled_rows(sheet)]
    start = next((i for i, cells in enumerate(rows) if any(map(is_value, cells))), 1)
    above = rows[:start]
    titles = max(above, key=len) if above else []  # and not a title, or a row of units
    items = []
    for i, cells in enumerate(zip_longest(*rows[start:], fillvalue="")):
        name = str(titles[i]) if i < len(titles) and titles[i] else f"column {i + 1}"
        name = f"{sheet.title}: {name}" if sheet.title else name
        items.append(_column(name, list(cells), sheet.delimiter))
    return items


def _column(name: str, cells: list[Cell], delimiter: str) -> Item:
    filled = [cell for cell in cells if cell != ""]
    empty = f", {len(cells) - len(filled)} empty" if len(filled) < len(cells) else ""
    distinct = list(dict.fromkeys(filled))
    try:
        values = np.array(read_numbers([(name, cell) for cell in filled], delimiter))
    except InputError:
        first = ", ".join(repr(str(cell)[:24]) for cell in distinct[:3])
        return Item(
            name, (len(cells),), "text", f"{len(distinct)} distinct, such as {first}{empty}"
        )
    repeats = f", {len(distinct)} distinct" if 1 < len(distinct) < len(filled) else ""
    return Item(name, (len(cells),), "number", _span(values) + repeats + empty)
