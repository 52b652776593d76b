"""Centralized combining and precoding, from the estimates of all of a UE's APs."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cfpipe.core.arrays import Bools, Floats, abs2, adjoint, ratio
from cfpipe.statistics import precision
from cfpipe.statistics.estimation import Estimates, summed, whiteners
from cfpipe.statistics.joint_draws import WIDE, JointDraws

_SHARED_GRAM_BYTES = 16e6
_MANY_UES = 16
#: Single precision stands while rounding errors grow by less in a solve, on average over the draws.
_MOST_GROWTH = 2e4
#: A UE whose p‖ĥ‖² is not between this and its inverse could leave the range of single precision.
_FAINTEST = 1e-9


class Sums(NamedTuple):
    """Over the realizations: ln(1 + SINR), Re uᴴx_k, |uᴴx_i|², and each link's u uᴴ."""

    rate: Floats
    own: Floats
    cross: Floats
    outer: Floats


@dataclass(frozen=True)
class Precoded:
    """Precoders of unit mean power, which leave only the UEs' powers to choose.

    SINR_k = ρ_k signal[k] / (Σ_i interference[k, i] ρ_i + 1). `shares` is (ap, ue): the part of
    each UE's power that each AP sends.
    """

    signal: Floats
    interference: Floats
    shares: Floats


@dataclass(frozen=True)
class Centralized:
    """UE k's combiner spans the APs in `serves` and suppresses the UEs in `counted[k]`.

    `counted` is a (ue, ue) mask. With `errors`, the combiner knows their covariances C too: it is
    MMSE, and without them regularised zero-forcing. The results count every UE.
    """

    estimates: Estimates
    serves: Bools
    power_mw: Floats
    counted: Bools
    errors: bool = True
    _kept: dict[tuple[JointDraws, bool], Sums] = field(default_factory=dict, repr=False)

    @property
    def matched(self) -> bool:
        """Whether each combiner is the best one, as it suppresses every UE."""
        return self.errors and bool(self.counted[self.serves.any(axis=0)].all())

    def uplink(self, realizations: int, rng: np.random.Generator) -> Floats:
        """The SINR with log2(1 + SINR) equal to the mean of that over the realizations."""
        heard = self.estimates.network.gain > 0
        if self.matched and (self.serves >= heard).all() and len(self.counted) >= _MANY_UES:
            return np.expm1(self._rates_together(self._draws(realizations, rng)) / realizations)
        sums = self._simulated(realizations, rng, precode=not self.matched)
        return np.expm1(sums.rate / realizations)

    def downlink(self, realizations: int, rng: np.random.Generator) -> Precoded:
        """The combiners as precoders, to UEs that know only the mean of their channel."""
        _, own, cross, outer = self._simulated(realizations, rng, precode=True)
        error, n = self.estimates.error, self.estimates.mixing.shape[-1]
        ue, ap = np.nonzero(self.serves.T)
        outer = outer.reshape(len(ap), n, n, 2)
        energy = np.zeros(self.serves.shape)
        energy[ap, ue] = np.einsum("naa->n", outer[..., 0])
        both_triangles = (outer * (2 - np.eye(n))[..., None]).reshape(len(ap), 2 * n * n)
        spread = ratio(cross, self.power_mw)
        for each in range(len(error)):
            flat = error[each].reshape(len(cross), -1).view(float)
            spread[ue[ap == each]] += both_triangles[ap == each] @ flat.T
        norm = energy.sum(axis=0)
        signal = ratio(own**2, realizations * self.power_mw * norm)
        interference = np.maximum(ratio(spread.T, norm) - np.diag(signal), 0)
        return Precoded(signal, interference, ratio(energy, norm))

    def _rates_together(self, draws: JointDraws) -> Floats:
        """Σ ln(1 + SINR) if the UEs have all the APs, and one system: SINR_k = 1 / A⁻¹_kk − 1."""
        task = self._task(precode=False)
        aps, ues, n, _ = task.mixing.shape
        whitener, rate = whiteners(task.floor)[:, None], np.zeros(ues)
        mixing = whitener @ task.mixing
        direct = whitener @ task.direct[..., None]
        for block in draws.blocks():
            for white, phases in zip(*block, strict=True):
                z = white[:, ::2] + 1j * white[:, 1::2]
                x = mixing @ z.reshape(aps, -1, n, WIDE)[:, task.pilot]
                if direct.size:
                    x += direct * (phases[:, :, :1] + 1j * phases[:, :, 1:])
                rows = x.transpose(3, 1, 0, 2).reshape(WIDE, ues, aps * n)
                inverse = np.linalg.inv(np.eye(ues) + rows @ adjoint(rows))
                rate -= np.log(np.einsum("rkk->rk", inverse).real).sum(axis=0)
        return rate

    def _simulated(self, realizations: int, rng: np.random.Generator, precode: bool) -> Sums:
        """With `precode`, one simulation serves both links."""
        key = self._draws(realizations, rng), precode
        if key not in self._kept:
            self._kept[key] = self._simulate(*key)
        return self._kept[key]

    def _simulate(self, draws: JointDraws, precode: bool) -> Sums:
        """In single precision, which is twice as fast, unless the network is too hard for it."""
        task = self._task(precode)
        heard = abs2(task.mixing).sum(axis=(2, 3))
        if task.direct.size:
            heard += abs2(task.direct).sum(axis=2)
        own = (heard * self.serves).sum(axis=0)
        in_range = (
            precision.SINGLE
            and own[own > 0].min(initial=1) > _FAINTEST
            and heard.max() < 1 / _FAINTEST
        )
        sums = self._sums(task, draws, precode, np.float32) if in_range else None
        return sums or self._sums(task, draws, precode, np.float64)  # type: ignore[return-value]

    def _task(self, precode: bool) -> Any:
        from cfpipe.statistics.centralized_kernel import Task  # imports Numba

        law, power_mw, matched = self.estimates, self.power_mw, self.matched
        aps, ues, n, _ = law.mixing.shape
        ue, ap = np.nonzero(self.serves.T)
        first = np.searchsorted(ue, np.arange(ues + 1))
        others = self.counted & ~np.eye(ues, dtype=bool)
        counted = np.argsort(np.where(others, 0, 2 - np.eye(ues)), axis=1, kind="stable")
        floor = summed(law.error, power_mw) + np.eye(n)
        common = floor if matched else np.broadcast_to(np.eye(n, dtype=complex), floor.shape)
        of_aps = whiteners(common)
        if self.errors and not matched:
            known = common[ap]
            for k in range(ues):
                links = slice(first[k], first[k + 1])
                known[links] += summed(law.error[ap[links]], power_mw * self.counted[k])
            own = whiteners(known)
        else:
            own = of_aps[ap]
        worth_sharing = 64 * aps * ues**2 < _SHARED_GRAM_BYTES and len(ap) * n > ues**2
        shared = of_aps if (matched or not self.errors) and worth_sharing else of_aps[:0]
        amplitude = np.sqrt(power_mw / 2)[:, None]  # the draws' parts have unit variance
        direct = np.empty((aps, 0, n), complex) if law.mean is None else law.mean * amplitude
        return Task(
            law.mixing * amplitude[..., None], direct, law.pilot, first, ap.copy(), counted,
            others.sum(axis=1) + 1, own, shared, floor, matched and not precode,
        )  # fmt: skip

    def _draws(self, realizations: int, rng: np.random.Generator) -> JointDraws:
        law, seed = self.estimates, tuple(rng.integers(2**63, size=4).tolist())
        aps, ues, n, _ = law.mixing.shape
        return JointDraws(realizations, seed, aps, law.pilots * n, 0 if law.mean is None else ues)

    def _sums(self, task: Any, draws: JointDraws, precode: bool, kind: Any) -> Sums | None:
        """In double. Nothing, as soon as single precision is seen to round too much."""
        from cfpipe.core.simd import LANES, aligned  # these import Numba
        from cfpipe.statistics.centralized_kernel import combine
        from cfpipe.statistics.small_matrices import unrolling

        single, (_, ues, n, _) = kind is np.float32, task.mixing.shape
        if single:
            names = "mixing", "direct", "whitener", "shared", "floor"
            task = task._replace(**{x: getattr(task, x).astype(np.complex64, "C") for x in names})
        entries = len(task.ap) * n * n * 2 if precode else 0
        rate, own, cross, outer = (
            np.zeros(ues),
            np.zeros(ues),
            np.zeros((ues, ues)),
            np.zeros(entries),
        )
        for block in draws.blocks():
            if not single:
                block = tuple(np.concatenate(np.split(x, 2, axis=-1), dtype=float) for x in block)  # type: ignore[assignment]
            sinr, growth = aligned(len(block[0]), ues, LANES).view(kind), np.zeros(ues)
            products = aligned(entries * LANES).view(kind)
            wanted, earlier = aligned(len(sinr), ues, 2, LANES).view(kind), cross.diagonal().copy()
            combine(unrolling(n), task, *block, sinr, wanted, cross, products, growth)
            if single and not (growth < _MOST_GROWTH * WIDE * len(sinr)).all():
                return None
            # A strong UE's uᴴx_k hardly varies, so its variance needs these squares in double.
            own += wanted[:, :, 0].sum(axis=(0, 2), dtype=float)
            np.fill_diagonal(cross, earlier + np.square(wanted, dtype=float).sum(axis=(0, 2, 3)))
            rate += np.log1p(np.maximum(sinr, 0), dtype=float).sum(axis=(0, 2))
            outer += products.reshape(entries, sinr.shape[-1]) @ np.ones(sinr.shape[-1], kind)
        return Sums(rate, own, cross, outer)
