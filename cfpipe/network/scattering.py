"""Spatial correlation of a half-wavelength linear array under Gaussian local scattering."""

from functools import lru_cache

import numpy as np

from cfpipe.core.arrays import Complexes, Floats

_NEGLIGIBLE = 1e-15


def local_scattering(
    azimuth: Floats, elevation: Floats, antennas: int, spreads: tuple[float, float]
) -> Complexes:
    """Toeplitz matrices, (..., N, N), with first row r_n = E exp(jπn sin(φ + δ) cos(θ + ε)).

    Angles are in radians, and `spreads` has the deviations of δ and ε. As sin a cos b is the mean
    of sin(a + b) and sin(a − b), the Jacobi–Anger expansion makes r_n a double Bessel series. Its
    terms have closed-form means, so it is exact for any N and any spread.
    """
    row = np.ones((azimuth.size, antennas), complex)
    if antennas > 1:
        widest = len(_series(antennas - 1, spreads)) // 2
        plus = _harmonics((azimuth + elevation).ravel(), widest)
        minus = _harmonics((azimuth - elevation).ravel(), widest)
        for n in range(1, antennas):
            terms = _series(n, spreads)
            orders = slice(widest - len(terms) // 2, widest + len(terms) // 2 + 1)
            weighted = (terms @ plus[orders].view(float)).view(complex)
            row[:, n] = np.einsum("mi,mi->i", weighted, minus[orders])
    lag = np.arange(antennas) - np.arange(antennas)[:, None]
    both_sides = np.hstack([row, row[:, :0:-1].conj()])
    return np.take(both_sides, lag, axis=1).reshape(*azimuth.shape, antennas, antennas)


def _harmonics(angle: Floats, order: int) -> Complexes:
    """exp(j m angle) for m = −order … order, down the first axis."""
    powers = np.ones((2 * order + 1, len(angle)), complex)
    step = np.exp(1j * angle)
    for m in range(order + 1, 2 * order + 1):
        np.multiply(powers[m - 1], step, out=powers[m])
    powers[:order] = powers[:order:-1].conj()
    return powers


@lru_cache(maxsize=128)
def _series(n: int, spreads: tuple[float, float]) -> Floats:
    """J_m(πn/2) J_q(πn/2) E exp(j(m + q)δ) E exp(j(m − q)ε), over the orders that matter."""
    from scipy.special import jv  # not needed at start-up, nor for single antennas

    argument = np.pi * n / 2
    order = int(argument)
    while abs(jv(order, argument)) > _NEGLIGIBLE:
        order += 1
    q = np.arange(-order, order + 1)
    m = q[:, None]
    sums = np.arange(-2 * order, 2 * order + 1)
    plus, minus = (np.exp(-np.minimum((sums * spread) ** 2 / 2, 250)) for spread in spreads)
    damping = plus[m + q + 2 * order] * minus[m - q + 2 * order]
    terms = jv(m, argument) * jv(q, argument) * damping
    return np.where(np.abs(terms) < 1e-100, 0, terms)  # subnormal numbers are slow
