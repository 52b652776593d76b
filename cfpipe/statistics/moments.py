"""The three moments per AP that every later stage works from."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from cfpipe.core.arrays import Array, Bools, Complexes, Floats, Ints, abs2, ratio


@dataclass(frozen=True)
class Packing:
    """A sparse association's links, with each UE's own APs moved up its column.

    Every formula sums over the APs of one UE at a time, so it holds for packed arrays too, and
    then costs what the links cost. Link n joins `ap[n]` and `ue[n]`, and lies in row `row[n]`.
    """

    ap: Ints
    ue: Ints
    row: Ints
    aps: int
    shape: tuple[int, int]

    @classmethod
    def of(cls, serves: Bools) -> Self:
        ap, ue = np.nonzero(serves)
        row = serves.cumsum(axis=0)[ap, ue] - 1
        return cls(ap, ue, row, len(serves), (int(row.max(initial=0)) + 1, serves.shape[1]))

    def gather(self, values: Array) -> Array:
        """From (..., ap, ue) to (..., row, ue)."""
        packed = np.zeros((*values.shape[:-2], *self.shape), values.dtype)
        packed[..., self.row, self.ue] = values[..., self.ap, self.ue]
        return packed

    def placed(self, rows: Array) -> Array:
        """From (link, ...) to (row, ue, ...)."""
        values = np.zeros((*self.shape, *rows.shape[1:]), rows.dtype)
        values[self.row, self.ue] = rows
        return values

    def scatter(self, packed: Array) -> Array:
        values = np.zeros((*packed.shape[:-2], self.aps, self.shape[1]), packed.dtype)
        values[..., self.ap, self.ue] = packed[..., self.row, self.ue]
        return values


@dataclass(frozen=True)
class Moments:
    """Moments of the combined channels v_klᴴ h_il. All are zero where AP l does not serve UE k.

    mean[l, k, s]   = E v_klᴴ h_il, for i = sharers[k, s]; it is zero for every other UE
    second[l, k, i] = E |v_klᴴ h_il|²
    norm[l, k]      = E ‖v_kl‖²

    `sharers` is (ue, sharer): k itself, then the other users of its pilot, padded with −1.
    """

    mean: Complexes
    second: Floats
    norm: Floats
    sharers: Ints
    packing: Packing | None = None

    def slices(self) -> Iterator[tuple[slice, "Moments"]]:
        """A few APs at a time: here, all of them."""
        yield slice(None), self

    @cached_property
    def normalizer(self) -> Floats:
        """The factor that gives each combiner unit mean power, (ap, ue)."""
        return ratio(1.0, np.sqrt(self.norm))

    @cached_property
    def mean_power(self) -> Floats:
        """|mean|²."""
        return abs2(self.mean)

    @cached_property
    def rows(self) -> "Rows":
        """The same arrays, with a row for each entry of `norm`."""
        return Rows.of(self, np.ones(self.norm.shape, bool))

    def by_row(self, values: Array) -> Array:
        """From (batch, *norm.shape) to a value for each of `rows`."""
        return values.reshape(len(values), -1)

    def restricted(self, serves: Bools) -> "Moments":
        """The same combiners, used only on the links in `serves`."""
        keep = serves[..., None]
        return Moments(self.mean * keep, self.second * keep, self.norm * serves, self.sharers)

    def dense_mean(self) -> Complexes:
        """mean[l, k, i] for every i, zeros included."""
        return scatter_sharers(self.mean, self.sharers)


class SlicedMoments(Moments):
    """Those of a large network. `load` gives a slice of the APs, and none is held on to.

    Reading `mean` or `second` joins the slices. `norm` is small, and is kept from the first pass.
    """

    load: Callable[[slice], Moments]
    cuts: Sequence[slice]

    def __init__(
        self, load: Callable[[slice], Moments], cuts: Sequence[slice], sharers: Ints
    ) -> None:
        self.__dict__.update(load=load, cuts=cuts, sharers=sharers)

    def slices(self) -> Iterator[tuple[slice, Moments]]:
        norms = []
        for aps in self.cuts:
            part = self.load(aps)
            norms.append(part.norm)
            yield aps, part
        self.__dict__["norm"] = np.concatenate(norms)

    def __getattr__(self, name: str) -> Array:
        if name not in ("mean", "second", "norm"):
            raise AttributeError(name)
        self.__dict__[name] = np.concatenate([getattr(part, name) for _, part in self.slices()])
        return self.__dict__[name]


class PackedMoments(Moments):
    """Those of a sparse association. They hold its `rows`, and pack an array only if it is read."""

    packing: Packing

    def __init__(self, rows: "Rows", sharers: Ints) -> None:
        self.__dict__.update(rows=rows, sharers=sharers, packing=Packing.of(rows.serves))

    def by_row(self, values: Array) -> Array:
        return values[:, self.packing.row, self.packing.ue]

    def __getattr__(self, name: str) -> Array:
        if name not in ("mean", "second", "norm"):
            raise AttributeError(name)
        self.__dict__[name] = self.packing.placed(getattr(self.rows, name))
        return self.__dict__[name]


@dataclass(frozen=True)
class Rows:
    """The moments of the links in `serves` alone, a row for each, AP after AP."""

    serves: Bools
    mean: Complexes
    second: Floats
    norm: Floats

    @classmethod
    def of(cls, moments: Moments, serves: Bools) -> Self:
        if serves.all():  # no copy
            arrays: list[Array] = [moments.mean, moments.second, moments.norm]
            return cls(serves, *(x.reshape(serves.size, *x.shape[2:]) for x in arrays))
        return cls(serves, moments.mean[serves], moments.second[serves], moments.norm[serves])

    @classmethod
    def joined(cls, slices: Sequence[Self]) -> Self:
        fields = zip(*((x.serves, x.mean, x.second, x.norm) for x in slices), strict=True)
        return slices[0] if len(slices) == 1 else cls(*map(np.concatenate, fields))

    @cached_property
    def ue(self) -> Ints:
        """Each row's UE."""
        return np.flatnonzero(self.serves) % self.serves.shape[1]

    @cached_property
    def plain(self) -> tuple[Array, ...]:
        """`mean`, `second` and `norm`, laid out as a kernel takes them."""
        return tuple(np.ascontiguousarray(x) for x in (self.mean, self.second, self.norm))

    def spread(self, values: Array) -> Array:
        """From a value for each row to (ap, ue)."""
        return by_link(values, self.serves)

    def restricted(self, serves: Bools) -> Self:
        """The same combiners, used only on the links in `serves`."""
        keep = serves[self.serves]
        return type(self)(serves & self.serves, self.mean[keep], self.second[keep], self.norm[keep])

    def dense(self, sharers: Ints) -> Moments:
        mean, second, norm = (by_link(x, self.serves) for x in (self.mean, self.second, self.norm))
        return Moments(mean, second, norm, sharers)

    def packed(self, sharers: Ints) -> Moments:
        return PackedMoments(self, sharers)

    def quadratic_terms(
        self, sharers: Ints, power_mw: Floats, counted: Bools | None = None
    ) -> tuple[Floats, Complexes]:
        """Each link's entry of a `Quadratic`'s diagonal, and its row of the factor."""
        heard, amplitude = _heard(sharers, power_mw, counted)
        factor = self.mean * amplitude[self.ue]
        return _diagonal(self, heard if counted is None else heard[self.ue], factor), factor


def by_link(rows: Array, serves: Bools) -> Array:
    """From a row for each link that is served to (ap, ue, ...), with zeros for the others."""
    shape = (*serves.shape, *rows.shape[1:])
    if len(rows) == serves.size:
        return rows.reshape(shape)
    values = np.zeros(shape, rows.dtype)
    values[serves] = rows
    return values


@dataclass(frozen=True)
class Quadratic:
    """Δ_k = diag(diagonal[:, k]) + U_k U_kᴴ with U_k = factor[:, k], and ξ_k = factor[:, k, 0].

    `diagonal` is (ap, ue) and `factor` is (ap, ue, sharer). `power_mw` has the p_k.
    """

    diagonal: Floats
    factor: Complexes
    power_mw: Floats
    packing: Packing | None = None

    @cached_property
    def derived(self) -> dict[str, Any]:
        """For what follows from it alone, and is worth keeping for as long as it is kept."""
        return {}

    @property
    def xi(self) -> Complexes:
        """ξ, (ap, ue)."""
        return self.factor[..., 0]

    def dense(self) -> tuple[Complexes, Complexes]:
        """Δ as (ue, ap, ap) and ξ as (ue, ap)."""
        factor = self.factor.swapaxes(0, 1)
        delta = factor @ factor.conj().swapaxes(1, 2)
        aps = np.arange(len(self.diagonal))
        delta[:, aps, aps] += self.diagonal.T
        return delta, self.xi.T.copy()


def quadratic(
    moments: Moments, power_mw: Floats, *, normalize: bool = False, counted: Bools | None = None
) -> Quadratic:
    """Δ and ξ when the UEs send with these powers.

    `counted` is a (ue, ue) mask of the interferers that each Δ_k includes; by default, all.
    """
    sharers = moments.sharers
    if isinstance(moments, PackedMoments):
        terms = moments.rows.quadratic_terms(sharers, power_mw, counted)
        diagonal, factor = map(moments.packing.placed, terms)
    else:
        heard, amplitude = _heard(sharers, power_mw, counted)
        total = moments.cuts[-1].stop if isinstance(moments, SlicedMoments) else len(moments.norm)
        diagonal = np.empty((total, len(sharers)))
        factor = np.empty((total, *sharers.shape), complex)
        for aps, part in moments.slices():
            np.multiply(part.mean, amplitude, out=factor[aps])
            diagonal[aps] = _diagonal(part, heard, factor[aps])
    if normalize:
        diagonal *= moments.normalizer**2
        factor.view(float)[...] *= moments.normalizer[..., None]
    return Quadratic(diagonal, factor, power_mw, moments.packing)


def _heard(sharers: Ints, power_mw: Floats, counted: Bools | None) -> tuple[Floats, Floats]:
    """The powers that count, for all UEs or for each, and their roots for each UE's sharers."""
    if counted is None:
        return power_mw, np.sqrt(power_mw)[sharers]
    heard = power_mw * counted
    return heard, np.sqrt(np.take_along_axis(heard, sharers, 1))


def _diagonal(part: Moments | Rows, heard: Floats, factor: Complexes) -> Floats:
    second = part.second
    received = second @ heard if heard.ndim == 1 else np.einsum("...i,...i->...", second, heard)
    # The noise is a lower bound that rounding must not cross.
    return np.maximum(received - row_power(factor), 0) + part.norm


def row_power(values: Complexes) -> Floats:
    """Σ |x|² over the last axis."""
    if not values.flags.c_contiguous:
        return abs2(values).sum(axis=-1)
    parts = values.view(float)
    return np.einsum("...s,...s->...", parts, parts)


def scatter_sharers(values: Array, sharers: Ints) -> Array:
    """From (..., ue, sharer) to (..., ue, ue), with zeros between UEs on different pilots."""
    ues = len(sharers)
    dense = np.zeros((*values.shape[:-1], ues + 1), values.dtype)  # the padding lands in column −1
    dense[..., np.arange(ues)[:, None], sharers] = values
    return dense[..., :ues]


def pair_traces(left: Complexes, right: Complexes, serves: Bools) -> Floats:
    """tr(left[n] right[l, i]) of Hermitian matrices, for each link n of an AP l: (link, ue)."""
    aps, ues, antennas, _ = right.shape
    flat = np.ascontiguousarray(right).reshape(aps, ues, -1).view(float)
    load = serves.sum(axis=1)
    filled = np.arange(load.max()) < load[:, None]
    own = by_link(np.ascontiguousarray(left).reshape(-1, antennas**2).view(float), filled)
    traces = own @ flat.swapaxes(1, 2)
    return traces.reshape(-1, ues) if filled.all() else traces[filled]


def pack_hermitian(matrices: Complexes) -> Floats:
    """As the kernels hold them: real parts on and below the diagonal, and imaginary ones above."""
    return np.where(np.tri(matrices.shape[-1], dtype=bool), matrices.real, -matrices.imag)


def unpack_hermitian(packed: Floats) -> Complexes:
    a, b = np.indices(packed.shape[-2:])
    low, high = np.minimum(a, b), np.maximum(a, b)
    return packed[..., high, low] + 1j * np.sign(a - b) * packed[..., low, high]
