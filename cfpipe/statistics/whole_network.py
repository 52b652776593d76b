"""Draws of all of a network's channels at once, for a user's own receiver."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from cfpipe.core.arrays import Complexes, Floats, adjoint
from cfpipe.core.randomness import Stream, generator
from cfpipe.statistics.channels import Channels
from cfpipe.statistics.joint_draws import JointDraws
from cfpipe.statistics.radio import time_correlation

#: The size of one array of a block, unless a single draw is larger.
_BLOCK_BYTES = 8e6


@dataclass(frozen=True)
class ChannelDraws:
    """A block of a network's draws. Each AP's channels are scaled so that its noise is one.

    Attributes
    ----------
    estimate : (draw, ap, ue, antenna) complex
        The MMSE estimates ĥ.
    channel : (draw, ap, ue, antenna) complex
        The true channels h. They are drawn when they are first read.
    error_covariance : (ap, ue, antenna, antenna) complex
        C, the covariance of h − ĥ.
    power_mw : (ue,) float
        The UEs' fractional powers.
    noise_level : (ap,) float
        The noise that was scaled away. It is one in an ideal radio.

    Examples
    --------
    >>> import cfpipe
    >>> stats = cfpipe.network_statistics({"realizations": 16})
    >>> next(stats.draws()).channel.shape
    (16, 40, 20, 4)
    """

    estimate: Complexes
    error_covariance: Complexes
    power_mw: Floats
    noise_level: Floats
    _with_errors: Callable[[], Complexes] = field(repr=False)

    @cached_property
    def channel(self) -> Complexes:
        return self._with_errors()


def channel_draws(channels: Channels, power_mw: Floats) -> Iterator[ChannelDraws]:
    """All the realizations. The estimates are those that the centralized schemes draw."""
    network, estimates, model = channels.network, channels.estimates, channels.model
    level = network.noise_level(power_mw)
    scale = 1 / np.sqrt(level)[:, None, None]
    errors = _Errors(channels)

    def with_errors(estimate: Complexes, block: int) -> Complexes:
        rng = generator(model.seed, network.setup, Stream.ERRORS, block)
        return scale * (estimate + errors.drawn(len(estimate), rng))

    rng = generator(model.seed, network.setup, Stream.JOINT_CHANNELS)
    joint = JointDraws.of(estimates, model.realizations, rng)
    step = max(1, int(_BLOCK_BYTES / (16 * network.gain.size * network.antennas)))
    for block, (white, phases) in enumerate(joint.plain(step)):
        z = white.reshape(len(white), len(level), -1, network.antennas)[:, :, estimates.pilot]
        estimate = _each_draw(estimates.mixing, z)
        if estimates.mean is not None:
            estimate += phases[..., None] * estimates.mean
        yield ChannelDraws(
            estimate=scale * estimate,
            error_covariance=estimates.error / level[:, None, None, None],
            power_mw=power_mw.copy(),
            noise_level=level.copy(),
            _with_errors=partial(with_errors, estimate, block),
        )


def _each_draw(matrices: Complexes, vectors: Complexes) -> Complexes:
    """(ap, ue, antenna, antenna) times (draw, ap, ue, antenna)."""
    return np.moveaxis(matrices @ np.moveaxis(vectors, 0, -1), -1, 0)


@dataclass(frozen=True)
class _Errors:
    """Estimation errors, which are independent of the estimates, but not of each other.

    The users of one pilot have related errors. So this sends pilots over other channels of the same
    distribution, estimates those, and keeps what the estimates miss.
    """

    channels: Channels

    @cached_property
    def _roots(self) -> Complexes:
        """R may be singular, so it has no Cholesky factor."""
        values, vectors = np.linalg.eigh(self.channels.network.correlation)
        return vectors * np.sqrt(values.clip(0))[..., None, :]

    def drawn(self, count: int, rng: np.random.Generator) -> Complexes:
        network, model = self.channels.network, self.channels.model
        (aps, ues), n, pilots = network.gain.shape, network.antennas, model.frame.pilots

        def normal(columns: int) -> Complexes:
            return rng.standard_normal((count, aps, columns, 2 * n)).view(complex) / np.sqrt(2)

        energy = pilots * model.uplink.pilot_power_mw
        level = network.noise_level(np.full(ues, model.uplink.pilot_power_mw))[:, None, None]
        channel = _each_draw(self._roots, normal(ues))
        error = np.empty_like(channel)
        for pilot in np.unique(network.pilot):
            users = network.pilot == pilot
            correlation = network.correlation[:, users]
            received = np.sqrt(energy) * channel[:, :, users].sum(axis=2, keepdims=True)
            received += np.sqrt(level) * normal(1)
            psi = energy * correlation.sum(axis=1) + level * np.eye(n)
            wiener = np.sqrt(energy) * adjoint(np.linalg.solve(psi[:, None], correlation))
            error[:, :, users] = channel[:, :, users] - _each_draw(wiener, received)
        if not model.radio.doppler:
            return error
        kept = time_correlation(model.radio.doppler, pilots - network.pilot)[:, None]
        return np.abs(kept) * error + np.sqrt(1 - kept**2) * _each_draw(self._roots, normal(ues))
