"""A method is one scenario, scheme and combiner, at one λ and γ if it has them."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from toolz import unique

from cfpipe.config.fields import known_spelling
from cfpipe.config.keys import column
from cfpipe.core.errors import InputError, suggest
from cfpipe.core.registry import BUILT_IN, Kind
from cfpipe.report.results import Entry, GridPoint, PointResults
from cfpipe.study.references import REFERENCE

GRID_KEYS = "lam", "gamma"


@dataclass(frozen=True)
class Method:
    """At one point of the sweep. `place` is zero along the axes that its scheme ignores.

    If it is set `against` another, it also depends on the swept keys that the other depends on.
    """

    point: PointResults
    entry: Entry
    place: GridPoint
    against: "Method | None" = field(default=None, compare=False)

    @cached_property
    def keys(self) -> dict[str, Any]:
        """Its columns in the tables. Those that do not apply are None."""
        model, entry, (combiner, lam, gamma) = self.point.model, self.entry, self.place
        return {
            "scenario": self.point.scenario,
            **{column(key): value for key, value in self.point.swept.items()},
            "link": entry.link,
            "scheme": entry.name,
            "combiner": None if entry.own_combiner else model.combiners[combiner],
            "lam": model.sparsity.lam[lam] if "lam" in entry.axes else None,
            "gamma": model.sparsity.gamma[gamma] if "gamma" in entry.axes else None,
        }

    def has(self, key: str) -> bool:
        """Whether this key applies to it. A swept key always does, also where its value is null."""
        return self.keys[key] is not None or key not in ("combiner", "lam", "gamma")

    def depends_on(self, key: str) -> bool:
        if (self.entry.name, self.place[0], key) in self.point.unaffected:
            return bool(self.against and self.against.depends_on(key))
        return self.has(key)

    def identity(self, keys: Iterable[str]) -> tuple[Any, ...]:
        """Its values of these keys, which are NaN for those that it does not depend on."""
        return tuple(self.keys[key] if self.depends_on(key) else math.nan for key in keys)

    @property
    def columns(self) -> dict[str, Any]:
        """For a table's row. A combiner that does not apply is left empty."""
        cells = dict(zip(self.keys, self.identity(self.keys), strict=True))
        return cells | {"combiner": self.keys["combiner"]}

    @property
    def is_own(self) -> bool:
        """Whether it has a block of the user's."""
        chosen = self.point.model.flat()
        chosen = chosen | {"schemes": self.entry.name, "combiners": self.keys["combiner"]}
        return any(chosen.get(x.value) not in (None, *BUILT_IN.kinds[x]) for x in Kind)


def distinct(methods: Iterable[Method]) -> list[Method]:
    """Each once, also if a sweep repeats it."""
    return list(unique(methods, key=lambda method: method.identity(method.keys)))


def methods_of(point: PointResults, entries: Iterable[Entry] | None = None) -> list[Method]:
    return [
        Method(point, entry, place)
        for entry in (point.entries.values() if entries is None else entries)
        for place in np.ndindex(point.distinct(entry.name))
    ]


def values_of(methods: Sequence[Method], key: str) -> list[Any]:
    return list(dict.fromkeys(method.keys[key] for method in methods if method.has(key)))


def varying(methods: Sequence[Method], keys: Iterable[str] | None = None) -> list[str]:
    """The keys that tell these methods apart, in the order of a label. A scheme tells its link."""
    if keys is None:
        swept = map(column, methods[0].point.swept)
        keys = "scenario", "scheme", "combiner", *swept, *GRID_KEYS
    return [key for key in keys if len(values_of(methods, key)) > 1]


def held(methods: Sequence[Method]) -> list[str]:
    """The swept keys that have one value in all these methods, and that act on any of them."""
    swept = [
        x for x in map(column, methods[0].point.swept) if any(y.depends_on(x) for y in methods)
    ]
    return [key for key in swept if key not in varying(methods, swept)]


def moving_with(methods: Sequence[Method], key: str) -> list[str]:
    """The other keys on its axis of the sweep that have one value for each of its own."""
    axes = [[column(each) for each in keys] for keys in methods[0].point.axes]
    others = [other for keys in axes if key in keys for other in keys if other != key]
    count = len({x.keys[key] for x in methods})
    return [y for y in others if len({(x.keys[key], x.keys[y]) for x in methods}) == count]


def select(
    methods: Sequence[Method], where: dict[str, Any], own: Sequence[str] = ()
) -> list[Method]:
    """Those with these values, or one of a list of them. A key that does not apply lets it pass.

    `own` has the caller's other arguments, for a suggestion.
    """
    for given, wanted in where.items():
        key = column(given)
        if key not in methods[0].keys:
            fix = suggest(key, [*own, *methods[0].keys])
            raise InputError(f"{given}: the results have no such key; {fix}")
        known = values_of(methods, key)
        values = list(wanted) if isinstance(wanted, list | tuple | set | np.ndarray) else [wanted]
        values = [_as_known(value, known) for value in values] or [[]]
        if missing := [value for value in values if known and value not in known]:
            fix = suggest(str(missing[0]), map(str, known))
            raise InputError(f"{given}: the results have no {missing[0]!r} here; {fix}")
        methods = [x for x in methods if not x.has(key) or x.keys[key] in values]
    return list(methods)


def _as_known(value: Any, known: list[Any]) -> Any:
    """A config's values are still text, and a range's have more digits than anyone types."""
    if value in known:
        return value
    numbers = [x for x in known if type(x) in (int, float)]
    with suppress(ValueError, TypeError):  # it is no number, or there are none
        nearest = min(numbers, key=lambda x: abs(x - float(value)))
        if math.isclose(nearest, float(value), rel_tol=1e-3):
            return nearest
    by_text = {str(each): each for each in known}
    return by_text.get(known_spelling(value, by_text), value)


class Baselines:
    """Finds the method that each one's difference counts from.

    `name` is a scenario, a scheme or a combiner. By default it is the first of the first kind of
    which the study has several.
    """

    def __init__(self, points: Sequence[PointResults], name: str | None = None) -> None:
        self.points: dict[Any, PointResults] = {(x.scenario, *x.swept.values()): x for x in points}
        known = {
            "scenario": [x.scenario for x in points],
            "scheme": [name for x in points for name in x.entries],
            "combiner": [name for x in points for name in x.model.combiners],
        }
        if name is None:
            name = next((x for x in known.values() if len(set(x)) > 1), known["scheme"])[0]
        key_of = {each: key for key, names in reversed(known.items()) for each in names}
        self.name = name if name in key_of else known_spelling(name, key_of)
        if self.name not in key_of:
            fix = suggest(name, key_of)
            raise InputError(f"baseline: there is no scenario, scheme or combiner {name!r}; {fix}")
        self.key = key_of[self.name]

    def of(self, method: Method) -> Method | None:
        keys = method.keys | {self.key: self.name}
        point = self.points[keys["scenario"], *method.point.swept.values()]
        entries = {entry.name: entry for entry in point.on(method.entry.link)}
        # The scheme may not be there. Then O-LSFD and V-LSFP stand for each other, and else the
        # direction's first counts: for a baseline scheme always, and otherwise if it is alone.
        twin = REFERENCE.get(method.entry.link) if self.name in REFERENCE.values() else None
        first = next(iter(entries), None) if self.key == "scheme" or len(entries) == 1 else None
        name = next((x for x in (keys["scheme"], twin, first) if x in entries), None)
        if name is None:
            return None
        place: Any = ()
        for (key, values), size in zip(
            point.grid_values.items(), point.distinct(name), strict=True
        ):
            wanted = values[0] if size == 1 or keys[key] is None else keys[key]
            if wanted not in values:
                return None
            place += (values.index(wanted),)
        return Method(point, entries[name], place)
