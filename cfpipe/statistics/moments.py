"""The three moments per AP that every later stage works from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cfpipe.core.arrays import Array, Bools, Complexes, Floats, Ints, abs2, ratio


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

    @cached_property
    def normalizer(self) -> Floats:
        """The factor that gives each combiner unit mean power, (ap, ue)."""
        return ratio(1.0, np.sqrt(self.norm))

    @cached_property
    def mean_power(self) -> Floats:
        """|mean|²."""
        return abs2(self.mean)

    def restricted(self, serves: Bools) -> "Moments":
        """The same combiners, used only on the links in `serves`."""
        keep = serves[..., None]
        return Moments(self.mean * keep, self.second * keep, self.norm * serves, self.sharers)

    def dense_mean(self) -> Complexes:
        """mean[l, k, i] for every i, zeros included."""
        return scatter_sharers(self.mean, self.sharers)


@dataclass(frozen=True)
class Quadratic:
    """Δ_k = diag(diagonal[:, k]) + U_k U_kᴴ with U_k = factor[:, k], and ξ_k = factor[:, k, 0].

    `diagonal` is (ap, ue) and `factor` is (ap, ue, sharer). `power_mw` has the p_k.
    """

    diagonal: Floats
    factor: Complexes
    power_mw: Floats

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
    if counted is None:
        sharer_power = power_mw[moments.sharers]
        received = moments.second @ power_mw
    else:
        sharer_power = np.take_along_axis(power_mw * counted, moments.sharers, axis=1)
        received = np.einsum("lki,ki->lk", moments.second, power_mw * counted)
    factor = moments.mean * np.sqrt(sharer_power)
    # The noise is a lower bound that rounding must not cross.
    diagonal = np.maximum(received - row_power(factor), 0) + moments.norm
    if normalize:
        diagonal *= moments.normalizer**2
        factor *= moments.normalizer[..., None]
    return Quadratic(diagonal, factor, power_mw)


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


def pair_traces(left: Complexes, right: Complexes) -> Floats:
    """tr(left[l, k] right[l, i]) for Hermitian matrices, as (ap, ue, ue)."""
    flat = [np.ascontiguousarray(x).reshape(*x.shape[:2], -1).view(float) for x in (left, right)]
    return flat[0] @ flat[1].swapaxes(1, 2)
