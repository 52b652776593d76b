"""The Numba kernels that sum a local combiner's moments over realizations, a vector at a time.

With Z = Σ_{i∈D} p_i ĥ_i ĥ_iᴴ + floor, they add to their outputs, for each served link n to a UE k:

    mean[batch, n, s] += Σ ĥ_kᴴ Z⁻¹ ĥ_i      for i = sharers[k, s]
    second[n, i]      += Σ |ĥ_kᴴ Z⁻¹ ĥ_i|²
    outer[batch, n]   += Σ (Z⁻¹ ĥ_k)(Z⁻¹ ĥ_k)ᴴ

`outer` is packed: real parts on and below the diagonal, and imaginary parts above it. `white` is
(batch, group, pilot, antenna, real or imaginary, lane), and `phases` has a UE for the pilot and
the antenna. `direct`, the Rician mean, has no UEs under Rayleigh fading.
A lane of zeros adds nothing.
"""

import numpy as np

from cfpipe.core.arrays import Bools, Complexes, Floats, Ints
from cfpipe.core.compiling import cached_kernel, inner
from cfpipe.core.simd import (
    add_inner,
    allocate,
    dot,
    load,
    load_pair,
    registers,
    spread,
    store,
    take,
    total,
    zero,
    zero_like,
)
from cfpipe.statistics.small_matrices import (
    add_outer,
    backward,
    cholesky,
    draw_estimate,
    forward,
    set_lower,
)

_kernel = cached_kernel("statistics/small_matrices.py")
_step = inner(_nrt=False)


@_step
def _combine(
    unrolled: tuple[int, ...],
    mixing: Complexes,
    direct: Complexes,
    floor: Complexes,
    power: Floats,
    pilot: Ints,
    order: Ints,
    served: int,
    white: Floats,
    phases: Floats,
    estimates: Floats,
    combiners: Floats,
    outer: Floats,
    spare: tuple[Floats, Floats],
) -> None:
    """For one group of realizations: each ĥ, Z⁻¹ ĥ of the served, and the sums in `outer`."""
    n = len(unrolled) or len(floor)
    root = registers(unrolled, spare[0])
    vector = registers(unrolled, spare[1])
    for j in range(len(order)):
        k = order[j]
        draw_estimate(n, mixing, direct, k, pilot[k], white, phases, vector, estimates, j)
    set_lower(n, root, floor)
    for j in range(served):
        add_outer(n, root, estimates, j, power[order[j]])
    cholesky(n, root)
    for j in range(served):
        forward(n, root, estimates, j, vector)
        backward(n, root, vector, np.int64(0), vector)
        for a in range(n):
            row = load_pair(vector, a)
            store(combiners, j * n + a, row)
            for b in range(a):
                below, above = (j * n + a) * n + b, (j * n + b) * n + a
                sums = load(outer, below), load(outer, above)
                sums = add_inner(sums, load_pair(vector, b), row)
                store(outer, below, sums[0])
                store(outer, above, sums[1])
            at = (j * n + a) * n + a
            store(outer, at, load(outer, at) + row[0] * row[0] + row[1] * row[1])


@_step
def _gram(
    unrolled: tuple[int, ...],
    antennas: int,
    served: int,
    position: Ints,
    width: int,
    estimates: Floats,
    combiners: Floats,
    mean: Floats,
    second: Floats,
    spare: tuple[Floats, Floats],
) -> None:
    """For one group of realizations: half of the Hermitian matrix of the ĥ_kᴴ Z⁻¹ ĥ_i."""
    n = len(unrolled) or antennas
    own = registers(unrolled, spare[0])
    at = 0
    for j in range(served):
        for a in range(n):
            store(own, a, load_pair(combiners, j * n + a))
        for m in range(j, len(position)):
            value = zero_like(second)
            for a in range(n):
                value = add_inner(value, load_pair(own, a), load_pair(estimates, m * n + a))
            store(second, at, load(second, at) + value[0] * value[0] + value[1] * value[1])
            at += 1
            if position[j, m] >= 0:
                slot = j * width + position[j, m]
                sums = load_pair(mean, slot)
                store(mean, slot, (sums[0] + value[0], sums[1] + value[1]))


@_kernel
def many_antennas(
    unrolled: tuple[int, ...],
    aps: Ints,
    rows: Ints,
    size: Floats,
    mixing: Complexes,
    direct: Complexes,
    floor: Complexes,
    power: Floats,
    pilot: Ints,
    position: Ints,
    serves: Bools,
    white: Floats,
    phases: Floats,
    mean: Complexes,
    second: Floats,
    outer: Floats,
) -> None:
    """Any N, for some `aps` whose links begin at these `rows`, in the precision of `white`.

    Each ĥ is given over its `size`, and `power` is p size², so that no link leaves the range of
    single precision. The batches are added up in double, and into one if `mean` has no more.
    `position[k, i]` is i's place in sharers[k], or −1.

    The length of a tuple is known when compiling, so `unrolled` of length N unrolls the loops
    over antennas. An empty one gives code for every N.
    """
    _, ues, n, _ = mixing.shape
    width, kind = mean.shape[-1], white.dtype
    estimates, combiners = allocate(2 * ues * n).view(kind), allocate(2 * ues * n).view(kind)
    spare = allocate(2 * n * n).view(kind), allocate(2 * n * n).view(kind)
    mean_sums = allocate(2 * ues * width).view(kind)
    second_sums = allocate(ues * (ues + 1) // 2).view(kind)
    outer_sums = allocate(ues * n * n).view(kind)
    order = np.empty(ues, np.int64)
    reordered = np.empty((ues, ues), np.int64)
    for ap in aps:
        row = rows[ap]
        served, last = np.int64(0), ues
        for k in range(ues):  # the served UEs come first
            if serves[ap, k]:
                order[served] = k
                served += 1
            else:
                last -= 1
                order[last] = k
        for j in range(served):
            for m in range(ues):
                reordered[j, m] = position[order[j], order[m]]

        for batch in range(len(white)):
            for group in range(white.shape[1]):
                _combine(
                    unrolled, mixing[ap], direct[ap], floor[ap], power[ap], pilot, order, served,
                    white[batch, group], phases[batch, group], estimates, combiners,
                    outer_sums, spare,
                )  # fmt: skip
                _gram(
                    unrolled, n, served, reordered, width, estimates, combiners, mean_sums,
                    second_sums, spare,
                )  # fmt: skip
            at, into = 0, batch % len(mean)
            for j in range(served):
                own = size[ap, order[j]]
                for x in range(n * n):
                    outer[into, row + j, x] += own * own * take(outer_sums, j * n * n + x)
                for m in range(j, ues):
                    both = own * size[ap, order[m]]
                    squares = both * both * take(second_sums, at)
                    at += 1
                    second[row + j, order[m]] += squares
                    if j < m < served:
                        second[row + m, order[j]] += squares
                    if reordered[j, m] >= 0:
                        slot = 2 * (j * width + reordered[j, m])
                        real, imaginary = take(mean_sums, slot), take(mean_sums, slot + 1)
                        value = complex(both * real, both * imaginary)
                        mean[into, row + j, reordered[j, m]] += value
                        if j < m < served:
                            mean[into, row + m, reordered[m, j]] += value.conjugate()


@_step
def _add_products(share: Floats, groups: int, rows: int, sums: Floats) -> None:
    """sums[t, s] += Σ_g share[t, g] share[s, g] for s ≤ t, in 2 × 2 tiles that halve the loads."""
    for t in range(0, rows, 2):
        for s in range(0, t + 1, 2):
            upper, lower = t * rows + s >> 1, (t + 1) * rows + s >> 1
            (a, b), (c, d) = load_pair(sums, upper), load_pair(sums, lower)
            for g in range(groups):
                left, right = (
                    load_pair(share, g * rows + t >> 1),
                    load_pair(share, g * rows + s >> 1),
                )
                a, b = a + left[0] * right[0], b + left[0] * right[1]
                c, d = c + left[1] * right[0], d + left[1] * right[1]
            store(sums, upper, (a, b))
            store(sums, lower, (c, d))


@_kernel
def single_antenna(
    mixing: Complexes,
    floor: Complexes,
    power: Floats,
    pilot: Ints,
    position: Ints,
    serves: Bools,
    white: Floats,
    mean: Complexes,
    second: Floats,
    outer: Floats,
) -> None:
    """N = 1 and Rayleigh: all follows from the moments of y_t = |z_t|² / Z on each pilot t."""
    aps, ues = serves.shape
    batches, groups, pilots = white.shape[:3]
    rows = pilots + pilots % 2
    energy, share = allocate(batches * groups * pilots), allocate(groups * rows)
    inverse, products = allocate(groups), allocate(rows * rows)
    for at in range(batches * groups * pilots):
        z = load_pair(white, at)
        store(energy, at, dot(z, z))
    weight, noise = np.empty(pilots), np.empty((batches, pilots))
    first, cross = np.empty((batches, pilots)), np.empty((pilots, pilots))
    amplitude, row = np.empty(ues), 0
    for ap in range(aps):
        for t in range(pilots):
            weight[t] = 0
        for at in range(rows * rows):
            store(products, at, spread(0.0))
        for k in range(ues):
            amplitude[k] = mixing[ap, k, 0, 0].real
            weight[pilot[k]] += serves[ap, k] * power[k] * amplitude[k] * amplitude[k]
        for batch in range(batches):  # one batch's shares stay in the first-level cache
            offset = batch * groups * pilots
            for g in range(groups):
                received = spread(floor[ap, 0, 0].real)
                for t in range(pilots):
                    received += weight[t] * load(energy, offset + g * pilots + t)
                store(inverse, g, 1.0 / received)
            for t in range(pilots):
                shares, noises = zero()
                for g in range(groups):
                    y = load(energy, offset + g * pilots + t) * load(inverse, g)
                    store(share, g * rows + t, y)
                    shares += y
                    noises += y * load(inverse, g)
                first[batch, t] = total(shares)
                noise[batch, t] = total(noises)
            _add_products(share, groups, rows, products)
        for t in range(pilots):
            for s in range(t + 1):
                cross[t, s] = cross[s, t] = total(load(products, t * rows + s))
        for k in range(ues):
            if serves[ap, k]:
                for batch in range(batches):
                    outer[batch, row, 0] += amplitude[k] * amplitude[k] * noise[batch, pilot[k]]
                for i in range(ues):
                    both = amplitude[k] * amplitude[i]
                    second[row, i] += both * both * cross[pilot[k], pilot[i]]
                    if position[k, i] >= 0:
                        for batch in range(batches):
                            mean[batch, row, position[k, i]] += both * first[batch, pilot[k]]
                row += 1
