"""What a file holds, for `cfpipe inspect`: each array or column, whatever it may mean."""

import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice, zip_longest
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from cfpipe.config.schema import Deployment
from cfpipe.core.arrays import Array
from cfpipe.core.errors import InputError, suggest
from cfpipe.inputs.archives import unpacked
from cfpipe.inputs.array_files import MAX_PACKED_MB, Loader, explained, open_arrays
from cfpipe.inputs.features import Cell
from cfpipe.inputs.files import decode, read_bytes, read_head
from cfpipe.inputs.gis import read_gis
from cfpipe.inputs.kinds import gis_format, holds_arrays, require_text
from cfpipe.inputs.numbers import read_numbers
from cfpipe.inputs.sheets import Sheet, filled_rows, is_value, sheets_in

#: Of a larger array, the range is that of a first part of this size.
_READ_ENTRIES = 5_000_000
_MAX_LEAVES = 1_000_000


@dataclass(frozen=True)
class Item:
    """An array or a column. `kind` is a type of NumPy's, or "text". `values` has their range."""

    name: str
    shape: tuple[int, ...]
    kind: str
    values: str


def read_array(path: str | PathLike[str], name: str = "") -> Array:
    """One of the arrays or columns that `cfpipe inspect` lists, for a loader of your own.

    Parameters
    ----------
    path : path
    name : str, optional
        As it is listed. A file with a single array needs none.

    Returns
    -------
    numpy.ndarray
        Of the listed shape. An empty cell in a column of numbers is NaN.

    Examples
    --------
    >>> read_array("measured.mat", "day1.csi").shape  # doctest: +SKIP
    """
    try:
        with _loaders(Path(path)) as loaders:
            if name not in loaders and (name or len(loaders) > 1):
                raise InputError(f"has no {name!r}; {suggest(name, loaders)}")
            return np.asarray(loaders.get(name, next(iter(loaders.values())))())
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None


def list_file(path: Path) -> list[Item]:
    with _loaders(path) as loaders:
        return [
            _array(name, loader) if isinstance(loader, Loader) else _column(name, loader())
            for name, loader in loaders.items()
        ]


@contextmanager
def _loaders(path: Path) -> Iterator[Mapping[str, Callable[[], Array]]]:
    head = read_head(path)
    columns = None
    if kind := gis_format(head):
        columns = _columns(read_gis(path, kind, "ap", in_plane=False)[0])
    elif not holds_arrays(head):
        data = unpacked(read_bytes(path, MAX_PACKED_MB), MAX_PACKED_MB)
        columns = None if holds_arrays(data[:1000]) else _table(data)
    if columns == {}:
        raise InputError("has no data; save it again")
    if columns:
        yield {name: values.copy for name, values in columns.items()}
        return
    with open_arrays(path, lambda _: True, Deployment()) as variables:
        # A cell array of structs is listed by its fields.
        yield {
            k: x for k, x in variables.items() if not any(y.startswith(f"{k}.") for y in variables)
        }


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


def _column(name: str, values: Array) -> Item:
    distinct = list(dict.fromkeys(values.ravel().tolist()))
    if values.dtype.kind == "U":
        first = ", ".join(repr(text[:24]) for text in distinct[:3])
        return Item(name, values.shape, "text", f"{len(distinct)} distinct, such as {first}")
    repeats = f", {len(distinct)} distinct" if 1 < len(distinct) < values.size else ""
    return Item(name, values.shape, "number", _span(values) + repeats)


def _table(data: bytes) -> dict[str, Array]:
    if not data.startswith(b"PK"):
        with suppress(InputError):  # raw OpenStreetMap data, say, can be listed all the same
            require_text(data)
            if nested := _nested(decode(data)):
                return nested
    sheets = sheets_in(data)
    if data.startswith(b"PK"):
        return {name: values for sheet in sheets for name, values in _columns(sheet).items()}

    def numbers(sheet: Sheet) -> int:
        return sum(is_value(cell) for _, cells in sheet.rows[:200] for cell in cells)

    # A decimal comma splits into the most numbers, so one that splits every row comes first.
    splitting = [x for x in sheets if all(len(cells) > 1 for _, cells in filled_rows(x)[-20:])]
    return _columns(next(iter(splitting), None) or max(sheets, key=numbers))


def _nested(text: str) -> dict[str, Array] | None:
    """Of JSON or YAML. The entries of a list are taken together, under names like a[].b."""
    is_json = text.lstrip()[:1] in ("{", "[")
    if not (is_json or re.search(r"(?m)^\w[^\n,]*:[ \t]*\n\s*(- |\w[^\n,]*: )", text)):
        return None
    cells: dict[str, list[Cell]] = {}
    shapes: dict[str, set[tuple[int, ...]]] = {}
    try:
        document = json.loads(text) if is_json else yaml.safe_load(text)
        # Aliases can make a small file stand for a huge one.
        for name, value, shape in islice(_leaves(document, "", ()), _MAX_LEAVES):
            is_number = isinstance(value, int | float) and not isinstance(value, bool)
            cells.setdefault(name, []).append(float(value) if is_number else str(value))
            shapes.setdefault(name, set()).add(shape)
    except (ValueError, yaml.YAMLError, RecursionError, OverflowError):
        return None
    found = {name: _values(own, "") for name, own in cells.items()}
    for name, (shape, *others) in shapes.items():
        if not others and math.prod(shape) == found[name].size:  # or else its lists are ragged
            found[name] = found[name].reshape(shape)
    return found


def _leaves(
    value: Any, name: str, shape: tuple[int, ...]
) -> Iterator[tuple[str, Any, tuple[int, ...]]]:
    """`shape` has the lengths of the lists that a value lies in."""
    if isinstance(value, dict) and value:
        for key, inner in value.items():
            yield from _leaves(inner, f"{name}.{key}".removeprefix("."), shape)
    elif isinstance(value, list) and value:
        for inner in value:
            yield from _leaves(inner, f"{name}[]", (*shape, len(value)))
    else:
        yield name, value, shape


def _columns(sheet: Sheet) -> dict[str, Array]:
    """The header is the longest row above the first that has a number."""
    rows = [cells for _, cells in filled_rows(sheet)]
    start = next((i for i, cells in enumerate(rows) if any(map(is_value, cells))), 1)
    titles = max(rows[:start], key=len, default=[])
    found: dict[str, Array] = {}
    for i, cells in enumerate(zip_longest(*rows[start:], fillvalue="")):
        is_named = i < len(titles) and titles[i] and titles.count(titles[i]) == 1
        name = str(titles[i]) if is_named else f"column {i + 1}"
        found[f"{sheet.title}: {name}" if sheet.title else name] = _values(cells, sheet.delimiter)
    return found


def _values(cells: Sequence[Cell], delimiter: str) -> Array:
    """Numbers, unless some cell is other text."""
    values = np.full(len(cells), np.nan)
    known = [i for i, x in enumerate(cells) if str(x).casefold() not in ("", "nan", "none")]
    try:
        values[known] = read_numbers([("", cells[i]) for i in known], delimiter)
    except InputError:
        return np.array([str(cell) for cell in cells])
    return values
