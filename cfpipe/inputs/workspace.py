"""Networks from the workspace that this field's scripts save."""

import glob
import re
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from cfpipe.config.schema import Deployment
from cfpipe.core.arrays import Array, Complexes, Floats
from cfpipe.core.checks import (
    checked_correlation,
    gain_db_of,
    refuse,
    require_possible_gains,
    skewed,
)
from cfpipe.core.errors import InputError, suggest
from cfpipe.inputs import gains
from cfpipe.inputs.array_files import MAX_ELEMENTS, Cells, Variables, open_arrays
from cfpipe.inputs.axes import ORDERS, Order, arranged, fitting, size_text
from cfpipe.inputs.files import INSPECT, refusal
from cfpipe.inputs.samples import SAMPLE_AXES, sampled_correlation
from cfpipe.inputs.variable_names import candidates, is_usual, split_complex, the_one

MAX_FILES = 100_000
_NAME_IT = "name the one with the gains, or with R, in network.variable"
_IF_SAMPLES = (
    "If it holds channel samples, name its axes in network.axes, like [ap, ue, antenna, sample]"
)
_DEFAULTS = Deployment()


@dataclass(frozen=True)
class NetworkFile:
    """Variables named as in topology.zarr, each with the setups on its first axis."""

    variables: dict[str, Array]
    warnings: tuple[str, ...]


def network_files(given: str | tuple[str, ...] | None) -> list[str]:
    """A pattern stands for the files that match it, in the order of the numbers in their names."""

    def numbered(file: str) -> list[Any]:
        return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", file))]

    files = []
    for file in [given] if isinstance(given, str) else given or ():
        # Only * and ? are special, since a folder's name may hold brackets.
        matches = [] if Path(file).exists() else glob.glob(file.replace("[", "[[]"))
        files += sorted(matches, key=numbered) or [file]
    return files


def read_workspaces(
    files: list[str], keys: Deployment, noise_dbm: float, setups: int | None, power_mw: float
) -> NetworkFile:
    """The setups of these files, one after the other."""
    if len(files) == 1:
        return read_workspace(Path(files[0]), keys, noise_dbm, setups, power_mw)
    if len(files) > MAX_FILES:
        raise InputError(f"{len(files)} files are past the limit of {MAX_FILES}; join some")
    found = [read_workspace(Path(files[0]), keys, noise_dbm, None, power_mw)]
    first = {name: x.shape[1:] for name, x in found[0].variables.items()}
    if len(files) * max(x.size for x in found[0].variables.values()) > MAX_ELEMENTS:
        raise InputError(
            f"{len(files)} such files are past the limit of {MAX_ELEMENTS:.1e} entries; use fewer"
        )
    for file in files[1:]:
        found.append(read_workspace(Path(file), keys, noise_dbm, None, power_mw))
        if {name: x.shape[1:] for name, x in found[-1].variables.items()} != first:
            raise InputError(
                f"{file}: its sizes or variables are not those of {files[0]}; make them alike"
            )
    variables = {name: np.concatenate([x.variables[name] for x in found]) for name in first}
    warned = [file.warnings for file in found if file.warnings]
    more = (
        [f"{len(warned) - 1} more files of network.file have such warnings"] if warned[1:] else []
    )
    return NetworkFile(variables, (*warned[0], *more) if warned else ())


def read_workspace(
    path: Path,
    keys: Deployment = _DEFAULTS,
    noise_dbm: float = 0,
    setups: int | None = None,
    power_mw: float = 1,
) -> NetworkFile:
    """Read and check a file. The sizes that `keys` was given, and `setups`, decide its axes.

    `power_mw` is what an SNR includes.
    """

    def nested(plain: Variables) -> bool:
        if keys.variable:
            return keys.variable not in plain
        return not any(name in plain for name in ("gainOverNoisedB", "R"))

    try:
        with open_arrays(path, nested, keys) as variables:
            reader = _Reader(variables, keys, noise_dbm, setups, power_mw)
            return NetworkFile(
                reader.read(), tuple(f"{path}: {warning}" for warning in reader.warnings)
            )
    except InputError as error:
        raise refusal(path, error) from None


@dataclass
class _Reader:
    variables: Variables
    keys: Deployment
    noise_dbm: float
    setups: int | None
    power_mw: float
    warnings: list[str] = field(default_factory=list)
    links: dict[str, int] = field(default_factory=dict)
    order: Order = ORDERS[0]
    scope: str = ""

    def read(self) -> dict[str, Array]:
        sampled = bool(SAMPLE_AXES.intersection(self.keys.axes or ()))
        gain, correlation = (None, self._channels()) if sampled else self._main_variables()
        self.scope = (gain or correlation or "").rpartition(".")[0]
        found: dict[str, Array] = {}
        kind: str = self.keys.gain_kind or "over-noise"
        if gain is not None:
            values = self._by_link(gain, self._real(gain), "L×K")
            found["gain_db"], kind = gains.in_db(gain, values, self.keys, self.warnings)
        if sampled and correlation is not None:
            matrices = sampled_correlation(
                correlation, self.variables[correlation], self.keys, self.warnings
            )
            self.links = {"ap": matrices.shape[1], "ue": matrices.shape[2]}
            found["correlation"] = checked_correlation(matrices)
        elif correlation is not None:
            found["correlation"] = checked_correlation(self._matrices(correlation))
            if mean := self._other("mean"):
                found["channel_mean"] = self._mean(mean, found["correlation"].shape[-1])
        elif unused := [x for x in self.variables if x != gain and self._is_like_correlation(x)]:
            self.warnings.append(
                f"{' or '.join(unused)} looks like R, but is not used, so the fading is "
                "uncorrelated; call it R, or remove it"
            )
        if name := self._other("serves"):
            self._serves(name, found)
        if name := self._other("pilot"):
            self._pilots(name, found)
        setups = max(map(len, found.values()))
        if any(len(values) not in (1, setups) for values in found.values()):
            counts = " and ".join(map(str, sorted({len(values) for values in found.values()})))
            raise InputError(f"its variables have {counts} setups; save matching variables")
        if correlation is not None:
            self._reconcile(gain, correlation, found)
        self._over_noise(gain or correlation or "", kind, found)
        for role in "ap", "ue":
            places = None
            with suppress(InputError):  # they serve the map alone
                places = self.variables[name]() if (name := self._other(role)) else None
            found[f"{role}_position_m"] = _positions(places, self.links[role], setups, self.order)
        return {name: np.broadcast_to(x, (setups, *x.shape[1:])) for name, x in found.items()}

    def _channels(self) -> str:
        """The variable that holds the channel samples."""
        names, wanted = list(self.variables), self.keys.variable
        if wanted and wanted not in names:
            raise InputError(f"network.variable: it has no {wanted!r}; {suggest(wanted, names)}")
        if not wanted and len(names) != 1:
            raise InputError(f"has {', '.join(names[:12])}; name the channels in network.variable")
        return wanted or names[0]

    def _is_like_correlation(self, name: str) -> bool:
        """Whether a variable has a Hermitian matrix for each link."""
        loader = self.variables[name]
        with suppress(InputError):
            shape = loader.shape or loader().shape
            for size, other, *rest in (shape, shape[::-1]) if len(shape) > 3 else ():
                if size == other > 1 and set(self.links.values()) <= set(rest):
                    return any(not skewed(x).any() for x in _as_matrices(loader()))
        return False

    def _arrays(self, names: list[str], axes: int) -> list[str]:
        """Scripts use these names for scalars too, such as R for a radius."""
        found = []
        for name in names:
            try:
                values = self.variables[name]()
            except InputError:
                if (
                    is_usual(name, "gain")
                    or is_usual(name, "correlation")
                    or len(self.variables) == 1
                ):
                    raise
                continue
            if values.size and (values.size > 1 and values.ndim >= axes or is_usual(name, "gain")):
                found.append(name)
        return found

    def _main_variables(self) -> tuple[str | None, str | None]:
        names, wanted = list(self.variables), self.keys.variable
        if wanted:
            found = [name for name in names if wanted in (name, name.rpartition(".")[2])]
            chosen = wanted if wanted in names else the_one(found, _NAME_IT)
            if chosen is None:
                raise InputError(
                    f"network.variable: it has no {wanted!r}; {suggest(wanted, names)}"
                )
            if len(self.variables[chosen].shape or self.variables[chosen]().shape) > 3:
                return None, chosen
            names = [
                chosen,
                *(n for n in names if n.rpartition(".")[0] == chosen.rpartition(".")[0]),
            ]
        gain = names[:1] if wanted else self._arrays(candidates(names, "gain"), 1)
        matrices = self._arrays(candidates(names, "correlation"), 3 if gain else 2)
        if not matrices and "R" in names and self.variables["R"]().size:
            square = self.variables["R"]().shape[:1] == self.variables["R"]().shape[1:2]
            if not gain or square and self.variables[gain[0]]().size == 1:  # a single link
                matrices = ["R"]
        correlation = the_one(matrices, _NAME_IT)
        if correlation and not wanted and not (gain and is_usual(gain[0], "gain")):
            gain = gain if _has_no_gain(self.variables[correlation]()) else []
        if gain or correlation:
            return the_one(gain, _NAME_IT), correlation
        for pair in split_complex(names):
            raise InputError(
                f"{' and '.join(pair)} look like a real and an imaginary part; join them"
            )
        single_link = names == [""] and self.variables[""]().shape == (1, 1)
        sole = names if single_link else self._arrays(names[:50], 2)
        if len(sole) != 1:
            held = ", ".join(names[:12]) or "nothing"
            raise InputError(
                f"has neither gainOverNoisedB nor R, but {held}; {_NAME_IT}. {INSPECT}"
            )
        if sole[0] not in ("", "arr_0"):
            self.warnings.append(f"its only array, {sole[0]}, is taken for the network; {_NAME_IT}")
        return (None, sole[0]) if self.variables[sole[0]]().ndim > 3 else (sole[0], None)

    def _other(self, meaning: str) -> str | None:
        """A variable beside the main one."""
        beside = [name for name in self.variables if name.rpartition(".")[0] == self.scope]
        if not (found := candidates(beside, meaning)):
            found = candidates(self.variables, meaning)
            if others := " or ".join(found[1:]):
                del found[1:]
                self.warnings.append(f"{found[0]} is used, and not {others}; keep one in the file")
        single = self.links["ue"] == 1 and (meaning == "pilot" or self.links["ap"] == 1)
        found = [name for name in found if single and is_usual(name, meaning)] or self._arrays(
            found, 1
        )
        return the_one(found, "keep one in the file")

    def _real(self, name: str) -> Floats:
        values = self.variables[name]()
        if np.iscomplex(values).any():
            raise InputError(f"{name or 'it'} is complex; it must be real. {_IF_SAMPLES}")
        return np.array(values.real, float)

    def _by_link(self, name: str, values: Array, usual: str, inner: int = 0) -> Array:
        """As (setup, ap, ue, ...). The first variable settles the sizes, and the others follow."""
        shape, text = values.shape[: values.ndim - inner], size_text(self.variables[name]().shape)
        if len(shape) > 3:
            raise InputError(f"{name or 'it'} is {text}; it must be {usual}, or {usual}×setups")
        if not self.links:
            self.order = self._first_order(name or "the array", shape, text)
            values = arranged(values, self.order, inner)
            self.links = {"ap": values.shape[1], "ue": values.shape[2]}
            return values
        if not (orders := fitting(shape, self.links, self.order)):
            raise self._misfit(name)
        return arranged(values, orders[0], inner)

    def _misfit(self, name: str) -> InputError:
        return InputError(
            f"{name} is {size_text(self.variables[name]().shape)}, which does not fit "
            f"L = {self.links['ap']} and K = {self.links['ue']}; save matching variables"
        )

    def _first_order(self, name: str, shape: tuple[int, ...], text: str) -> Order:
        keys = self.keys
        given = {
            x: getattr(keys, f"{x}s") for x in ("ap", "ue") if f"{x}s" in keys.model_fields_set
        }
        orders = fitting(shape, given)
        if keys.axes:
            order: Order = tuple(dict.fromkeys([*keys.axes, "setup"]))
        elif orders:
            # The textbook's variables have its order, unless the config's sizes say otherwise.
            usual = not given and (is_usual(name, "gain") or name == "R")
            hinted = [] if usual else fitting(shape, given | {"setup": self.setups or 0})
            order = (hinted or orders)[0]
        else:
            order = ORDERS[0]
        _, aps, ues = arranged(np.broadcast_to(0, shape), order).shape
        read = f"{name} is {text}, and is read as {aps} APs and {ues} UEs"
        if wrong := [x for x, n in (("ap", aps), ("ue", ues)) if given.get(x, n) != n]:
            said = " and ".join(f"network.{x}s is {given[x]}" for x in wrong)
            self.warnings.append(f"{read}, but {said}; correct or remove that, or set network.axes")
        elif ues > aps and not (given or keys.axes or is_usual(name, "gain") or name == "R"):
            self.warnings.append(
                f"{read}; if it is the other way round, set network.aps and network.ues"
            )
        elif sum(n > 1 for n in shape) == 3 and not (
            given or keys.axes or self._setups_are_known(name, shape, order)
        ):
            self.warnings.append(
                f"{read} in {shape[order.index('setup')]} setups; if that is wrong, set "
                "network.axes, like [setup, ap, ue]. The two axes of a radio map's cells must be "
                "made one of UEs"
            )
        return order

    def _setups_are_known(self, name: str, shape: tuple[int, ...], order: Order) -> bool:
        """By the textbook's name, cells or a table, the config, or the file's own L and K."""
        cells = name in self.variables and isinstance(self.variables[name](), Cells)
        if (
            is_usual(name, "gain")
            or name == "R"
            or cells
            or shape[order.index("setup")] == self.setups
        ):
            return True
        with suppress(InputError, KeyError, ValueError):
            aps = self.variables["L" if "L" in self.variables else "M"]().item()
            return (aps, self.variables["K"]().item()) == (
                shape[order.index("ap")],
                shape[order.index("ue")],
            )
        return False

    def _matrices(self, name: str) -> Array:
        values = np.asarray(self.variables[name]())
        if not (options := _as_matrices(values)):
            raise InputError(
                f"{name or 'it'} is {size_text(values.shape)}; it must be N×N×L×K. {_IF_SAMPLES}"
            )
        hermitian = [x for x in options if not skewed(x).any()]
        if not hermitian and not candidates([name], "correlation"):
            raise InputError(f"{name or 'it'} is not Hermitian, as R would be. {_IF_SAMPLES}")
        fits = [x for x in hermitian if fitting(x.shape[:-2], self.links)]
        return self._by_link(name, (fits or hermitian or options)[0], "N×N×L×K", inner=2)

    def _mean(self, name: str, antennas: int) -> Complexes:
        values = self.variables[name]().astype(complex)
        options = [np.moveaxis(values, 0, -1), values]
        if len(values) == antennas * self.links["ap"]:  # the APs' antennas, one below the other
            options.append(np.moveaxis(values.reshape(-1, antennas, *values.shape[1:]), 1, -1))
        for each in options:
            if (
                each.shape[-1] == antennas
                and each.ndim < 5
                and fitting(each.shape[:-1], self.links)
            ):
                mean = np.ascontiguousarray(self._by_link(name, each, "N×L×K", inner=1))
                refuse(~np.isfinite(mean).all(axis=-1), name, "is not finite")
                return mean
        raise self._misfit(name)

    def _serves(self, name: str, found: dict[str, Array]) -> None:
        values = self._real(name)
        fits = values.ndim <= 3 and fitting(values.shape, self.links)
        if not (fits or is_usual(name, "serves") and np.isin(values, (0, 1)).all()):
            return  # another D, such as distances
        values = self._by_link(name, values, "L×K")
        refuse(~np.isin(values, (0, 1)), name, "is neither 0 nor 1")
        found["serves"] = values == 1

    def _pilots(self, name: str, found: dict[str, Array]) -> None:
        index, ues = self._real(name), self.links["ue"]
        index = index.reshape([n for n in index.shape if n > 1] or [1])
        index = index[:, None] if index.ndim == 1 else index
        if index.ndim > 2 or ues not in index.shape:
            if is_usual(name, "pilot"):
                raise self._misfit(name)
            return
        setups_first = index.shape[0] != ues or index.shape[1] == ues and self.order[0] == "setup"
        index = index if setups_first else index.T
        index = index + (index.min() == 0)  # a pilot 0 shows that they count from there
        whole = (index >= 1) & (index < 1e9) & (index == index.round())
        refuse(~whole, name, "is not a whole number from 0 or 1")
        found["pilot"] = index.astype(np.int64) - 1

    def _reconcile(self, gain: str | None, name: str, found: dict[str, Array]) -> None:
        """Make the gains and R agree."""
        matrices, has_gain = found["correlation"], self.keys.correlation_has_gain
        antennas = matrices.shape[-1]
        if "antennas" in self.keys.model_fields_set and self.keys.antennas != antennas:
            self.warnings.append(
                f"{name} is for {antennas} antennas, but network.antennas is {self.keys.antennas}; "
                "correct or remove that"
            )
        own_db = gain_db_of(matrices, found.get("channel_mean"))
        power = 10 ** (own_db / 10)
        agree = np.isclose(found.setdefault("gain_db", own_db), own_db, rtol=0, atol=3)
        normalised = (
            has_gain is None and power.size > 1 and np.allclose(power, power.flat[0], rtol=1e-3)
        )
        normalised = normalised and bool(
            np.isclose(power.flat[0] * np.array([1, antennas]), 1, 1e-3).any()
        )
        if gain is None and has_gain is False:
            raise InputError(
                f"{name} is said to lack its gain, but there is none; save gainOverNoisedB too"
            )
        if normalised and (gain is None or not agree.all()):
            done = (
                "every link is read as equally strong"
                if gain is None
                else f"it is scaled by {gain}"
            )
            self.warnings.append(
                f"{name} looks normalised, without its gain, and {done}; save gainOverNoisedB "
                "beside it and set network.correlation_has_gain to false, or to true if it is right"
            )
        if gain is not None and (has_gain is False or normalised and not agree.all()):
            _scale(
                found,
                np.where(power > 0, 10 ** (found["gain_db"] / 10) / np.maximum(power, 1e-300), 0),
            )
        else:
            refuse(~agree, name, f"must include the gain, but is over 3 dB from {gain}")

    def _over_noise(self, name: str, kind: str, found: dict[str, Array]) -> None:
        if kind != "over-noise":
            divisor_db = 10 * np.log10(self.power_mw) if kind == "snr" else self.noise_dbm
            found["gain_db"] = found["gain_db"] - divisor_db
            _scale(found, np.array(10 ** (-divisor_db / 10)))
        gain_db = found["gain_db"]
        there, keys = gain_db[np.isfinite(gain_db)], self.keys
        fix = "check the values, and the keys that say how to read them"
        low = np.quantile(there, 0.1) if there.size else -np.inf
        if low > 1 and keys.gain_kind is None:
            fix = gains.LOSS
        elif low >= 0 and keys.gain_unit is None:
            fix = gains.LINEAR
        require_possible_gains(gain_db, name or "the gain", fix)
        self.warnings += gains.level_warnings(name, gain_db, self.keys)


def _as_matrices(values: Array) -> list[Array]:
    """The two axes of the matrices come first, as in MATLAB, or last, as in NumPy."""
    values = values.reshape(values.shape + (1,) * (2 - values.ndim))
    orders: list[Array] = [np.moveaxis(values, (0, 1), (-2, -1)), values]
    return [x for x in orders if x.shape[-1] == x.shape[-2]]


def _has_no_gain(matrices: Array) -> bool:
    return bool(np.isclose(np.abs(matrices).max(), 1, rtol=1e-3))


def _scale(found: dict[str, Array], power: Floats) -> None:
    if "correlation" in found:
        found["correlation"] = found["correlation"] * power[..., None, None]
    if "channel_mean" in found:
        found["channel_mean"] = found["channel_mean"] * np.sqrt(power)[..., None]


def _positions(values: Array | None, count: int, setups: int, order: Order) -> Floats:
    """From x + jy, or from 2 or 3 coordinates. Those of a script's last setup alone are ignored."""
    if values is not None:
        # The letters are the axes: n for the nodes, c for their coordinates, and s for the setups.
        layouts = ["ncs", "cns", "snc", "scn"]
        if values.dtype.kind == "c":
            values, layouts = np.stack([values.real, values.imag], axis=-1), ["nsc", "snc"]
        layouts.sort(key=lambda layout: (layout[0] == "s") != (order[0] == "setup"))
        for layout, coordinates in product(layouts, (2, 3)):
            shape = [{"n": count, "c": coordinates, "s": setups}[axis] for axis in layout]
            if values.squeeze().shape == tuple(size for size in shape if size > 1):
                return np.einsum(f"{layout}->snc", values.reshape(shape))[..., :2].astype(float)
    return np.full((1, count, 2), np.nan)
