"""A config's `sweep`: a grid whose axes are single keys, or groups of keys that move together."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np
from pydantic import Field

from cfpipe.config.fields import Number, Section, Whole
from cfpipe.config.keys import MODEL_KEYS, flatten, validate
from cfpipe.config.schema import Model
from cfpipe.core.errors import InputError

MAX_POINTS = 10_000


@dataclass(frozen=True)
class SweepAxis:
    """Keys that move together. Each of the `rows` has a value for each key.

    `places` names each row in messages, and a relative path among the values starts from `folder`.
    """

    keys: tuple[str, ...]
    rows: list[tuple[Any, ...]]
    folder: Path
    places: list[str] | None = None


class _Range(Section):
    start: Number = Field(alias="from")
    to: Number
    count: Whole = Field(ge=2, le=MAX_POINTS)
    log: bool = False


def sweep_axes(sweep: Any, folder: Path) -> list[SweepAxis]:
    """In the order of the config. A table of points has been read into a `SweepAxis` before."""
    if isinstance(sweep, SweepAxis):
        return [sweep]
    if sweep is not None and not isinstance(sweep, Mapping):
        raise InputError("sweep: expected keys with their values, or the path of a CSV table")
    axes = []
    for written, values in (sweep or {}).items():
        if isinstance(written, tuple) or "," in str(written):
            keys = written if isinstance(written, tuple) else written.split(",")
            axes.append(_group(swept_keys(keys, "sweep."), values, folder))
            continue
        for key, own in flatten({written: values}, MODEL_KEYS, "sweep.").items():
            axes.append(SweepAxis((key,), [(x,) for x in _values(key, own)], folder))
    swept_keys([key for axis in axes for key in axis.keys], "sweep.")  # each only once
    return axes


def swept_keys(written: Any, where: str) -> tuple[str, ...]:
    """Dotted keys, as the schema spells them."""
    keys = [next(iter(flatten({str(x).strip(): 0}, MODEL_KEYS, where))) for x in written]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"{where}{key}: duplicate key; remove one")
    return tuple(keys)


def _group(keys: tuple[str, ...], rows: Any, folder: Path) -> SweepAxis:
    name = f"sweep.{', '.join(keys)}"
    rows = _listed(rows)
    if not rows:
        raise InputError(f"{name}: expected a list of rows, like [[16, 8], [32, 4]]")
    places = [f"row {number}" for number in range(1, len(rows) + 1)]
    for place, row in zip(places, rows, strict=True):
        if len(_listed(row)) != len(keys) or any(map(_is_several, _listed(row))):
            raise InputError(f"{name}: {place} is {row}; give a list of {len(keys)} single values")
    return SweepAxis(keys, [tuple(_listed(row)) for row in rows], folder, places)


def _values(key: str, values: Any) -> list[Any]:
    if isinstance(values, Mapping):
        return _range(key, values)
    if not (listed := _listed(values)):
        raise InputError(
            f"sweep.{key}: expected a list of values, like [10, 20, 40], "
            "or a range, like {from: 10, to: 40, count: 4}"
        )
    if any(map(_is_several, listed)):
        raise InputError(f"sweep.{key}: each value must be single; use scenarios for lists")
    return listed


def _range(key: str, written: Mapping[str, Any]) -> list[Any]:
    where = f"sweep.{key}."
    for name in written.keys() - {"from", "to", "count", "log"}:
        raise InputError(f"{where}{name}: unknown key; a range has from, to, count and log")
    span = validate(_Range, written, where)
    if span.log and min(span.start, span.to) <= 0:
        raise InputError(f"{where}log: needs `from` and `to` above zero; correct them")
    values = (np.geomspace if span.log else np.linspace)(span.start, span.to, span.count)
    if _is_whole(key):
        return list(dict.fromkeys(values.round().astype(int).tolist()))  # rounding may repeat one
    # Each value names a folder, so it must be 0.1 and not 0.0999999999999, and 0 and not 1e-17.
    if not span.log:
        values[np.abs(values) < 1e-12 * np.abs(values).max()] = 0
    return [float(f"{value:.10g}") for value in values]


def _is_whole(key: str) -> bool:
    """Whether the schema takes only whole numbers for it."""
    kind: Any = Model
    for name in key.split("."):
        kind = kind.model_fields[name].annotation if name in kind.model_fields else None
    choices = [kind, *get_args(kind)]  # as in `int | None`, where each may be `Annotated`
    return any(int in (each, *get_args(each)) for each in choices)


def _listed(values: Any) -> list[Any]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, list | tuple | range):
        return []
    return [str(value) if isinstance(value, Path) else value for value in values]


def _is_several(value: Any) -> bool:
    return isinstance(value, list | tuple | Mapping)
