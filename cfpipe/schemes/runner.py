"""Running schemes on one network, over their grids."""

import copy
import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from cfpipe.config.keys import MODEL_KEYS
from cfpipe.config.schema import Model
from cfpipe.core.arrays import Complexes, Floats
from cfpipe.core.errors import InputError, SchemeError
from cfpipe.core.registry import Kind, Registry, checked, require_finite
from cfpipe.schemes.context import Statistics
from cfpipe.schemes.definition import Output, Scheme
from cfpipe.schemes.kinds import RESULT_KINDS, Decoded, Quantised
from cfpipe.statistics.channels import Channels
from cfpipe.statistics.scoring import Transmission

#: A scheme's arrays at some points of its grid, by the values of λ and γ.
GridPoints = dict[tuple[float, ...], Output]
_RETURNED = tuple(kind.returned for kind in RESULT_KINDS if kind.returned)
#: A scheme that returns one of these must say so with `returns=`, or its arrays would be misread.
_TO_BE_DECLARED = {Decoded: "decoded", Quantised: "quantised"}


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
    known: Callable[[Scheme, str], GridPoints] | None = None

    def __post_init__(self) -> None:
        self._outputs: dict[tuple[str, str | None], Output] = {}
        self._combiner = ""
        self._memo: dict[Hashable, Any] = {}

    def statistics(self, combiner: str, config: Model) -> Statistics:
        """To save memory, one combiner's work is held at a time. Finish one before the next."""
        if combiner != self._combiner:
            self._combiner, self._memo = combiner, {}
            self._outputs = {key: x for key, x in self._outputs.items() if key[1] is None}
        return Statistics(self.channels, combiner, config, self._memo)

    def seen_by(self, scheme: Scheme, combiner: str, config: Model) -> Statistics:
        """What a limited fronthaul does to the uplink depends on where the signals are combined."""
        stats = self.statistics(combiner, config)
        limited = self.channels.radio[scheme.direction].fronthaul_bits is not None
        if not limited or scheme.processing == "local":
            return stats
        if scheme.processing == "centralized":
            channels = stats.remember("at the CPU", self.channels.at_the_cpu)
        else:  # a single cell decodes its UEs itself
            channels = self.channels.without_fronthaul_limit()
        return replace(stats, channels=channels, memo=stats.remember(scheme.processing, dict))

    def output(self, scheme: Scheme, combiner: str) -> Output:
        key = scheme.name, None if scheme.own_combiner else combiner
        if key not in self._outputs:
            stored = self.stored(scheme, combiner) if self.stored else None
            output = stored or self._compute(scheme, combiner)
            self._outputs[key] = output
        return self._outputs[key]

    def transmit(
        self, scheme: Scheme, combiner: str, config: Model, only: dict[str, int] | None = None
    ) -> Transmission:
        """A scheme in use: a batch over its grid, row by row, or `only` one place on each axis."""

        def batch(runner: Runner) -> tuple[Statistics, Output]:
            stats, output = runner.seen_by(scheme, combiner, config), {}
            for name, values in runner.output(scheme, combiner).items():
                if only is None:
                    output[name] = values.reshape(-1, *values.shape[len(scheme.axes) :])
                else:
                    output[name] = values[tuple(only[axis] for axis in scheme.axes)][None]
            return stats, output

        def rerun(power_mw: Floats) -> tuple[Statistics, Output]:
            return batch(Runner(self.channels.with_powers(power_mw), self.model, self.schemes))

        stats, output = batch(self)
        return scheme.result_kind.transmit(scheme, output, stats, rerun)

    def weights(
        self, scheme: Scheme, combiner: str, lam: float | None, gamma: float | None
    ) -> Complexes:
        """A scheme's weights at one point of its grid."""
        if not scheme.result_kind.has("weights"):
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

    def _argument(self, scheme: Scheme, combiner: str) -> Statistics:
        """What a scheme's function gets, with only the config keys that it has declared."""
        keys = scheme.keys + scheme.radio_keys(self.model)
        if scheme.reads_costs:
            keys += self.schemes.chosen(Kind.POWER_MODEL, self.model).keys
        if scheme.recorder:
            keys = _less_the_grid(keys)
        stats = self.seen_by(scheme, combiner, self.model.only(keys))
        for name in scheme.needs:  # first, so that an error in one is not blamed on this scheme
            self.output(self.schemes[name], combiner)
        stats = replace(stats, lookup=partial(self._needed, scheme, combiner))
        if scheme.source_digest:  # whatever a user's scheme edits in place stays its own
            stats = replace(stats, channels=copy.deepcopy(stats.channels), memo={})
            stats.channels.model = stats.config
        return stats

    def _compute(self, scheme: Scheme, combiner: str) -> Output:
        stats = self._argument(scheme, combiner)
        parameters = stats.config.parameters.flat()
        where = f"{scheme.name} with {combiner} on setup {stats.network.setup}"
        known = self.known(scheme, combiner) if self.known else {}
        axes = grid(scheme, self.model)
        shape = tuple(map(len, axes.values()))
        output: Output = {}
        for index, point in zip(np.ndindex(shape), itertools.product(*axes.values()), strict=True):
            arrays = known.get(point)
            if arrays is None:
                on_grid = dict(zip(axes, point, strict=True))
                result = scheme.call(stats, parameters, where, **on_grid)
                arrays = _checked(result, scheme, stats.network.gain.shape, where)
            for name, values in arrays.items():
                if name not in output:
                    output[name] = np.empty(shape + values.shape, values.dtype)
                output[name][index] = values
        return {name: require_finite(values, name, where) for name, values in output.items()}


@cache
def _less_the_grid(keys: tuple[str, ...]) -> tuple[str, ...]:
    """A scheme's points serve on other grids too, unless it is noted that it read its own."""
    if "sparsity" in keys:
        keys += tuple(key for key in MODEL_KEYS if key.startswith("sparsity."))
    return tuple(key for key in keys if key not in ("sparsity", "sparsity.lam", "sparsity.gamma"))


def _checked(result: Any, scheme: Scheme, links: tuple[int, ...], where: str) -> Output:
    """The fields of what a scheme has returned, each with its shape and type."""
    for returned, name in _TO_BE_DECLARED.items():
        if isinstance(result, returned) and name != scheme.result_kind.name:
            raise SchemeError(
                f'{where} returned {type(result).__name__}; pass returns="{name}" to its decorator'
            )
    sizes = {"ap": links[0], "ue": links[1], "other_ue": links[1]}
    output: Output = {}
    for field in scheme.result_kind.fields:
        is_bare_array = field.name == "weights" and not isinstance(result, _RETURNED)
        values = result if is_bare_array else getattr(result, field.name, None)
        shape = tuple(sizes[dim] for dim in field.dims)
        values = checked(values, field.name, shape, where, kinds="biufc")
        output[field.name] = values.astype(field.dtype, copy=False)
    return output
