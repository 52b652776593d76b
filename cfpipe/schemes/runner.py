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
from cfpipe.core.errors import ConvergenceError, InputError, ResultsError, SchemeError
from cfpipe.dependencies import scheme_keys
from cfpipe.schemes.catalogue import own_traceback
from cfpipe.schemes.context import Statistics
from cfpipe.schemes.registry import Decoded, Scheme
from cfpipe.solvers.problem import Solution
from cfpipe.statistics.channels import Channels

#: A scheme's arrays by field, with its grid's axes first: weights, gap, sinr or serves.
Output = dict[str, Array]
FIELDS = {"weights": ("weights",), "solution": ("weights", "gap"), "decoded": ("sinr", "serves")}


def grid(scheme: Scheme, model: Model) -> dict[str, tuple[float, ...]]:
    """The values along each axis of a scheme's grid."""
    return {axis: getattr(model.sparsity, axis) for axis in scheme.axes}


@dataclass
class Runner:
    """Outputs of the schemes on one network. `stored` supplies those that a store holds."""

    channels: Channels
    model: Model
    schemes: dict[str, Scheme]
    stored: Callable[[Scheme, str], Output | None] | None = None

    def __post_init__(self) -> None:
        self._outputs: dict[tuple[str, str | None], Output] = {}
        self._memo: dict[Hashable, Any] = {}
        self._combiner = ""

    def statistics(self, combiner: str, config: Model) -> Statistics:
        """Only one combiner's moments are held at a time, so finish one before the next."""
        if combiner != self._combiner:
            self._combiner, self._memo = combiner, {}
            self.channels.release()
        return Statistics(self.channels, combiner, config, self._memo)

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
        if scheme.returns == "decoded":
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
        for name in scheme.needs:
            self.output(self.schemes[name], combiner)
        stats = self.statistics(combiner, self.model.only(scheme_keys(scheme)))
        stats = replace(stats, lookup=partial(self._needed, scheme, combiner))
        if scheme.source_digest:  # whatever a user's scheme edits in place stays its own
            stats = replace(stats, channels=copy.deepcopy(self.channels), memo={})
        axes = grid(scheme, self.model)
        where = f"{scheme.name} with {combiner} on setup {self.channels.network.setup}"
        results = []
        for values in itertools.product(*axes.values()):
            try:
                result = scheme.function(stats, **dict(zip(axes, values, strict=True)))
            except ConvergenceError as error:
                raise ConvergenceError(f"{where}: {error}") from None
            except ResultsError:
                raise
            except (Exception, SystemExit) as error:
                raise SchemeError(f"{where} failed:\n{own_traceback(error)}") from None
            results.append(_checked(result, scheme, self.channels.network.serves.shape, where))
        shape = tuple(map(len, axes.values()))
        stacked = {name: np.array([result[name] for result in results]) for name in results[0]}
        return {name: x.reshape(shape + x.shape[1:]) for name, x in stacked.items()}


def _checked(result: Any, scheme: Scheme, links: tuple[int, ...], where: str) -> Output:
    kinds = {
        "weights": (complex, links),
        "gap": (float, ()),
        "sinr": (float, links[1:]),
        "serves": (bool, links),
    }
    output: Output = {}
    for name in FIELDS[scheme.returns]:
        plain = name == "weights" and not isinstance(result, Solution | Decoded)
        value = np.asarray(result if plain else getattr(result, name, None))
        dtype, shape = kinds[name]
        if value.dtype.kind not in "biufc" or value.shape != shape:
            got = f"shape {value.shape}" if value.dtype.kind in "biufc" else type(result).__name__
            raise SchemeError(f"{where} returned {got}; return {name} of shape {shape}")
        if not np.isfinite(value).all():
            raise SchemeError(f"{where} returned {name} with NaN or infinity; make them finite")
        output[name] = value.astype(dtype, copy=False)
    return output
