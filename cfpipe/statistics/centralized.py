"""Centralized combining and precoding, from the estimates of all of a UE's APs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cfpipe.core.arrays import Bools, Floats, ratio
from cfpipe.statistics.estimation import Estimates, summed

_BLOCK_BYTES = 2e6
_SHARED_GRAM_BYTES = 16e6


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

    def uplink(self, realizations: int, rng: np.random.Generator) -> Floats:
        """The SINR with log2(1 + SINR) equal to the mean of that over the realizations."""
        return np.expm1(self._sums(realizations, rng, precode=False)[0] / realizations)

    def downlink(self, realizations: int, rng: np.random.Generator) -> Precoded:
        """The combiners as precoders, to UEs that know only the mean of their channel."""
        from cfpipe.core.simd import LANES

        _, own, cross, outer = self._sums(realizations, rng, precode=True)
        error, n = self.estimates.error, self.estimates.mixing.shape[-1]
        ue, ap = np.nonzero(self.serves.T)
        outer = outer.reshape(len(ap), n, n, 2, LANES).sum(axis=-1)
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

    def _sums(self, realizations: int, rng: np.random.Generator, precode: bool) -> list[Floats]:
        from cfpipe.core.simd import LANES, aligned  # these import Numba
        from cfpipe.statistics.centralized_kernel import Task, combine
        from cfpipe.statistics.small_matrices import unrolling

        law, power_mw = self.estimates, self.power_mw
        aps, ues, n, _ = law.mixing.shape
        ue, ap = np.nonzero(self.serves.T)
        first = np.searchsorted(ue, np.arange(ues + 1))
        others = self.counted & ~np.eye(ues, dtype=bool)
        counted = np.argsort(np.where(others, 0, 2 - np.eye(ues)), axis=1, kind="stable")
        floor = summed(law.error, power_mw) + np.eye(n)
        matched = self.errors and bool(self.counted[ue].all())
        common = floor if matched else np.broadcast_to(np.eye(n, dtype=complex), floor.shape)
        known = common[ap]
        for k in range(ues) if self.errors and not matched else ():
            links = slice(first[k], first[k + 1])
            known[links] += summed(law.error[ap[links]], power_mw * self.counted[k])
        worth_sharing = 64 * aps * ues**2 < _SHARED_GRAM_BYTES and len(ap) * n > ues**2
        shared = common if (matched or not self.errors) and worth_sharing else common[:0]
        amplitude = np.sqrt(power_mw / 2)[:, None]  # the draws' parts have unit variance
        direct = np.empty((aps, 0, n), complex) if law.mean is None else law.mean * amplitude
        whiteners: list[Any] = [np.linalg.inv(np.linalg.cholesky(x)) for x in (known, shared)]
        task = Task(
            law.mixing * amplitude[..., None], direct, law.pilot, first, ap.copy(), counted,
            others.sum(axis=1) + 1, whiteners[0], whiteners[1], floor, matched and not precode,
        )  # fmt: skip

        rng = np.random.Generator(np.random.SFC64(rng.integers(2**63, size=4)))  # a third faster
        rate, own, cross = np.zeros(ues), np.zeros(ues), np.zeros((ues, ues))
        outer = aligned(len(ap) * precode * n * n * 2 * LANES)
        groups = max(1, int(_BLOCK_BYTES / (16 * LANES * aps * law.pilots * n)))
        white = aligned(groups, aps, law.pilots * n * 2, LANES)
        phases = aligned(groups, aps, direct.shape[1], 2, LANES)
        for done in range(0, realizations, groups * LANES):
            used, spare = divmod(min(groups * LANES, realizations - done) - 1, LANES)
            used, sinr = used + 1, aligned(used + 1, ues, LANES)
            rng.standard_normal(out=white[:used])
            angle = 2 * np.pi * rng.random(phases[:used, ..., 0, :].shape)
            phases[:used] = np.sqrt(2) * np.stack([np.cos(angle), np.sin(angle)], axis=-2)
            white[used - 1, ..., spare + 1 :] = phases[used - 1, ..., spare + 1 :] = 0
            combine(unrolling(n), task, white[:used], phases[:used], sinr, own, cross, outer)
            rate += np.log1p(np.maximum(sinr, 0)).sum(axis=(0, 2))
        return [rate, own, cross, outer]
