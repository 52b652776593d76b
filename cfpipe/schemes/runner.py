"""Running schemes on one network, over their grids."""

import copy
import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array, Complexes
from cfpipe.core.errors import InputError
from cfpipe.core.registry import Kind, Registry, checked, require_finite
from cfpipe.schemes.context import Statistics
from cfpipe.schemes.registry import FIELDS, RESULT_TYPES, Scheme
from cfpipe.statistics.channels import Channels

#: A scheme's arrays by field, with its grid's axes first.
Output = dict[str, Array]
#: Its arrays at some points of its grid.
Cells = dict[tuple[float, ...], Output]


def grid(scheme: Scheme, model: Model) -> dict[str, tuple[float, ...]]:
    """The values along each axis of a scheme's grid."""
    return {axis: getattr(model.sparsity, axis) for axis in scheme.axes}


@dataclass
class Runner:
    """Outputs of the schemes on one network.

    `stored` supplies those that a store holds, and `known` the points that another grid had.
    """

    channels: Channels
    model: Model
    schemes: Registry
    stored: Callable[[Scheme, str], Output | None] | None = None
    known: Callable[[Scheme, str], Cells] | None = None

    def __post_init__(self) -> None:
        self._outputs: dict[tuple[str, str | None], Output] = {}
        self._memos: dict[str, dict[Hashable, Any]] = {}

    def statistics(self, combiner: str, config: Model) -> Statistics:
        """A large network holds one combiner's moments at a time, so finish one before the next."""
        if combiner not in self._memos and len(self.channels.cuts) > 1:
            self._memos.clear()
            self._outputs = {key: x for key, x in self._outputs.items() if key[1] is None}
            self.channels.release()
        return Statistics(self.channels, combiner, config, self._memos.setdefault(combiner, {}))

    def output(self, scheme: Scheme, combiner: str) -> Output:
        key = scheme.name, None if scheme.own_combiner else combiner
        if key not in self._outputs:
            stored = self.stored(scheme, combiner) if self.stored else None
            self._outputs[key] = stored or self._compute(scheme, combiner)
        return self._outputs[key]

    def weights(
        self, scheme: Scheme, combiner: str, lam: float | None, gamma: float | None
    ) -> Complexes:
        """A scheme's weights at one point of its grid."""
        if not scheme.has_weights:
            raise InputError(f"{scheme.name} has no large-scale weights")
        point, index = {"lam": lam, "gamma": gamma}, []
        for axis, values in grid(scheme, self.model).items():
            if point[axis] not in values:
                raise InputError(f"{scheme.name}: give {axis} as one of {list(values)}")
            index.append(values.index(point[axis]))
        return self.output(scheme, combiner)["weights"][tuple(index)].copy()

    def _needed(
        self, user: Scheme, combiner: str, name: str, lam: float | None, gamma: float | None
    ) -> Complexes:
        if name not in user.needs:
            raise InputError(f"add {name!r} to the `needs` of {user.name}")
        return self.weights(self.schemes[name], combiner, lam, gamma)

    def _compute(self, scheme: Scheme, combiner: str) -> Output:
        keys = scheme.keys
        if scheme.reads_costs:
            keys += self.schemes.chosen(Kind.POWER_MODEL, self.model).keys
        stats = self.statistics(combiner, self.model.only(keys))
        for name in scheme.needs:
            self.output(self.schemes[name], combiner)
        stats = replace(stats, lookup=partial(self._needed, scheme, combiner))
        if scheme.source_digest:  # whatever a user's scheme edits in place stays its own
            stats = replace(stats, channels=copy.deepcopy(self.channels), memo={})
        axes, given = grid(scheme, self.model), stats.config.parameters.flat()
        where = f"{scheme.name} with {combiner} on setup {self.channels.network.setup}"
        cells, links = (
            self.known(scheme, combiner) if self.known else {},
            stats.network.serves.shape,
        )
        shape, output = tuple(map(len, axes.values())), {}
        for index, values in zip(np.ndindex(shape), itertools.product(*axes.values()), strict=True):
            cell = cells.get(values)
            if cell is None:
                result = scheme.call(stats, given, where, **dict(zip(axes, values, strict=True)))
                cell = _checked(result, scheme, links, where)
            for name, value in cell.items():
                if name not in output:
                    output[name] = np.empty(shape + value.shape, value.dtype)
                output[name][index] = value
        return {name: require_finite(values, name, where) for name, values in output.items()}


def _checked(result: Any, scheme: Scheme, links: tuple[int, ...], where: str) -> Output:
    ues = links[1:]
    kinds = {
        "weights": (complex, links),
        "gap": (float, ()),
        "sinr": (float, ues),
        "serves": (bool, links),
        "signal": (float, ues),
        "interference": (float, ues + ues),
        "shares": (float, links),
        "power_mw": (float, ues),
        "target_se": (float, ues),
    }
    output: Output = {}
    for name in FIELDS[scheme.returns]:
        plain = name == "weights" and not isinstance(result, tuple(RESULT_TYPES))
        dtype, shape = kinds[name]
        value = checked(
            result if plain else getattr(result, name, None), name, shape, where, "biufc"
        )
        output[name] = value.astype(dtype, copy=False)
    return output
