"""The Fourier series of `scattering`, summed for eight links at a time."""

import numpy as np

from cfpipe.core.arrays import Complexes, Floats, Ints
from cfpipe.core.compiling import cached_kernel, inner
from cfpipe.core.simd import LANES, Lanes, Pair, allocate, load, load_pair, spread, store, zero


@inner(_nrt=False)
def _harmonics(first: Lanes, step: Lanes, sign: float, count: int, waves: Floats) -> None:
    """Complex slot a gets cos 2ax, and f((2a + 1)x) for f(x) = `first` and f(−x) = sign f(x).

    f is the sine or the cosine, and `step` is 2 cos 2x.
    """
    before, now = (step * 0.5, first * sign), (spread(1.0), first)
    for a in range(count):
        store(waves, a, now)
        before, now = now, (step * now[0] - before[0], step * now[1] - before[1])


@inner(forceinline=True)
def _add_by_parts(start: Pair, a: Pair, b: Pair) -> Pair:
    return start[0] + a[0] * b[0], start[1] + a[1] * b[1]


@cached_kernel()
def fill_toeplitz(
    sine: Floats,
    cosine: Floats,
    gain: Floats,
    terms: Complexes,
    sizes: Ints,
    count: int,
    matrices: Complexes,
) -> None:
    """From sin φ, cos θ and the gain of each link, which are padded to whole lanes.

    `count` is the largest of `sizes`.
    """
    links, antennas, _ = matrices.shape
    azimuth, elevation, row = allocate(2 * count), allocate(2 * count), allocate(2 * antennas)
    for group in range(len(gain) // LANES):
        s, c, scale = load(sine, group), load(cosine, group), load(gain, group)
        _harmonics(s, 2.0 - 4.0 * s * s, -1.0, count, azimuth)
        _harmonics(c, 4.0 * c * c - 2.0, 1.0, count, elevation)
        store(row, 0, scale)
        start = 0
        for n in range(1, antennas):
            value, columns = zero(), sizes[n - 1, 1]
            for a in range(0, sizes[n - 1, 0], 2):
                x, y = zero(), zero()
                for b in range(columns):
                    wave = load_pair(elevation, b)
                    upper, lower = terms[np.uintp(start + b)], terms[np.uintp(start + columns + b)]
                    x = _add_by_parts(x, (upper.real, upper.imag), wave)
                    y = _add_by_parts(y, (lower.real, lower.imag), wave)
                value = _add_by_parts(value, x, load_pair(azimuth, a))
                value = _add_by_parts(value, y, load_pair(azimuth, a + 1))
                start += 2 * columns
            store(row, n, (value[0] * scale, value[1] * scale))
        for lane in range(min(LANES, links - group * LANES)):
            link = group * LANES + lane
            for n in range(antennas):
                entry = complex(row[2 * n * LANES + lane], row[(2 * n + 1) * LANES + lane])
                for a in range(antennas - n):
                    matrices[link, a + n, a], matrices[link, a, a + n] = entry.conjugate(), entry
