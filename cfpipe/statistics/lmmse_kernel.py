"""The Numba kernels that sum the L-MMSE moments over realizations, eight at a time.

With Z = Σ_{i∈D} p_i ĥ_i ĥ_iᴴ + floor, both add to their outputs, for every served k:

    mean[batch, l, k, s] += Σ ĥ_kᴴ Z⁻¹ ĥ_i      for i = sharers[k, s]
    second[l, k, i]      += Σ |ĥ_kᴴ Z⁻¹ ĥ_i|²
    outer[l, k]          += Σ (Z⁻¹ ĥ_k)(Z⁻¹ ĥ_k)ᴴ

`white` is (batch, group, pilot, antenna, real or imaginary, lane). A lane of zeros adds nothing.
"""

import numpy as np

from cfpipe.core.arrays import Bools, Complexes, Floats, Ints
from cfpipe.core.compiling import cached_kernel
from cfpipe.core.simd import (
    add_inner,
    add_product,
    allocate,
    dot,
    load,
    load_pair,
    registers,
    scaled,
    spread,
    sqrt,
    store,
    sub_inner,
    sub_product,
    total,
    zero,
)

_kernel = cached_kernel()


@_kernel
def _whiten(
    unrolled: tuple[int, ...],
    mixing: Complexes,
    floor: Complexes,
    power: Floats,
    pilot: Ints,
    order: Ints,
    served: int,
    white: Floats,
    whitened: Floats,
    outer: Floats,
    spare: Floats,
) -> None:
    """For one group of realizations: whitened[j] = chol(Z)⁻¹ ĥ, and the sums in `outer`."""
    n = len(unrolled) or len(floor)
    root = registers(unrolled, spare[0])
    vector = registers(unrolled, spare[1])
    for j in range(len(order)):
        k = order[j]
        for b in range(n):
            store(vector, b, load_pair(white, pilot[k] * n + b))
        for a in range(n):
            value = zero()
            for b in range(n):
                entry = mixing[k, a, b]
                value = add_product(value, (entry.real, entry.imag), load_pair(vector, b))
            store(whitened, j * n + a, value)

    for a in range(n):
        for b in range(a + 1):
            store(root, a * n + b, (spread(floor[a, b].real), spread(floor[a, b].imag)))
    for j in range(served):
        for a in range(n):
            row = scaled(load_pair(whitened, j * n + a), power[order[j]])
            for b in range(n):
                if b <= a:
                    column = load_pair(whitened, j * n + b)
                    store(root, a * n + b, add_inner(load_pair(root, a * n + b), column, row))

    for a in range(n):  # Cholesky in place; the diagonal holds reciprocals
        for b in range(a + 1):
            value = load_pair(root, a * n + b)
            for c in range(b):
                value = sub_inner(value, load_pair(root, b * n + c), load_pair(root, a * n + c))
            if b < a:
                store(root, a * n + b, scaled(value, load_pair(root, b * n + b)[0]))
            else:
                store(root, a * n + a, (1.0 / sqrt(value[0]), spread(0.0)))

    for j in range(len(order)):
        for a in range(n):
            value = load_pair(whitened, j * n + a)
            for b in range(a):
                value = sub_product(value, load_pair(root, a * n + b), load_pair(vector, b))
            value = scaled(value, load_pair(root, a * n + a)[0])
            store(vector, a, value)
            store(whitened, j * n + a, value)

    for j in range(served):
        for a in range(n - 1, -1, -1):
            value = load_pair(whitened, j * n + a)
            for b in range(a + 1, n):
                value = sub_inner(value, load_pair(root, b * n + a), load_pair(vector, b))
            store(vector, a, scaled(value, load_pair(root, a * n + a)[0]))
        for a in range(n):  # real parts on and below the diagonal, imaginary parts above it
            row = load_pair(vector, a)
            for b in range(a):
                below, above = (j * n + a) * n + b, (j * n + b) * n + a
                sums = load(outer, below), load(outer, above)
                sums = add_inner(sums, load_pair(vector, b), row)
                store(outer, below, sums[0])
                store(outer, above, sums[1])
            at = (j * n + a) * n + a
            store(outer, at, load(outer, at) + row[0] * row[0] + row[1] * row[1])


@_kernel
def _gram(
    unrolled: tuple[int, ...],
    antennas: int,
    served: int,
    position: Ints,
    width: int,
    whitened: Floats,
    mean: Floats,
    second: Floats,
    spare: Floats,
) -> None:
    """For one group of realizations: half of the Hermitian matrix of the ĥ_kᴴ Z⁻¹ ĥ_i."""
    n = len(unrolled) or antennas
    own = registers(unrolled, spare[0])
    at = 0
    for j in range(served):
        for a in range(n):
            store(own, a, load_pair(whitened, j * n + a))
        for m in range(j, len(position)):
            value = zero()
            for a in range(n):
                value = add_inner(value, load_pair(own, a), load_pair(whitened, m * n + a))
            store(second, at, load(second, at) + value[0] * value[0] + value[1] * value[1])
            at += 1
            if position[j, m] >= 0:
                slot = j * width + position[j, m]
                sums = load_pair(mean, slot)
                store(mean, slot, (sums[0] + value[0], sums[1] + value[1]))


@_kernel
def many_antennas(
    unrolled: tuple[int, ...],
    mixing: Complexes,
    floor: Complexes,
    power: Floats,
    pilot: Ints,
    position: Ints,
    serves: Bools,
    white: Floats,
    mean: Complexes,
    second: Floats,
    outer: Complexes,
) -> None:
    """Any N. `position[k, i]` is i's place in sharers[k], or −1.

    The length of a tuple is known when compiling, so `unrolled` of length N unrolls the loops
    over antennas. An empty one gives code for every N.
    """
    aps, ues, n, _ = mixing.shape
    width = mean.shape[-1]
    whitened = allocate(2 * ues * n)
    spare = allocate(4 * n * n).reshape(2, -1)
    mean_sums = allocate(2 * ues * width)
    second_sums = allocate(ues * (ues + 1) // 2)
    outer_sums = allocate(ues * n * n)
    order = np.empty(ues, np.int64)
    reordered = np.empty_like(position)
    for ap in range(aps):
        served, last = 0, ues
        for k in range(ues):  # the served UEs come first
            if serves[ap, k]:
                order[served] = k
                served += 1
            else:
                last -= 1
                order[last] = k
        if served == 0:
            continue
        for j in range(served):
            for m in range(ues):
                reordered[j, m] = position[order[j], order[m]]

        for batch in range(len(white)):
            for group in white[batch]:
                _whiten(
                    unrolled, mixing[ap], floor[ap], power, pilot, order, served,
                    group, whitened, outer_sums, spare,
                )  # fmt: skip
                _gram(
                    unrolled, n, served, reordered, width, whitened, mean_sums, second_sums, spare
                )
            for j in range(served):
                for m in range(j, ues):
                    if reordered[j, m] >= 0:
                        sums = load_pair(mean_sums, j * width + reordered[j, m])
                        store(mean_sums, j * width + reordered[j, m], zero())
                        value = complex(total(sums[0]), total(sums[1]))
                        mean[batch, ap, order[j], reordered[j, m]] += value
                        if j < m < served:
                            mean[batch, ap, order[m], reordered[m, j]] += value.conjugate()

        at = 0
        for j in range(served):
            for m in range(j, ues):
                squares = total(load(second_sums, at))
                store(second_sums, at, spread(0.0))
                at += 1
                second[ap, order[j], order[m]] += squares
                if j < m < served:
                    second[ap, order[m], order[j]] += squares
            for a in range(n):
                for b in range(n):
                    part = total(load(outer_sums, (j * n + a) * n + b))
                    store(outer_sums, (j * n + a) * n + b, spread(0.0))
                    value = complex(part, 0) if b <= a else complex(0, -part)
                    outer[ap, order[j], a, b] += value
                    if a != b:
                        outer[ap, order[j], b, a] += value.conjugate()


@_kernel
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
    outer: Complexes,
) -> None:
    """N = 1, where everything follows from the moments of y_t = |z_t|² / Z on each pilot t."""
    aps, ues = serves.shape
    batches, groups, pilots = white.shape[:3]
    rows = pilots + pilots % 2
    energy, share = allocate(batches * groups * pilots), allocate(groups * rows)
    inverse, products = allocate(groups), allocate(rows * rows)
    for at in range(batches * groups * pilots):
        z = load_pair(white, at)
        store(energy, at, dot(z, z))
    weight, noise = np.empty(pilots), np.empty(pilots)
    first, cross = np.empty((batches, pilots)), np.empty((pilots, pilots))
    for ap in range(aps):
        amplitude = mixing[ap, :, 0, 0].real
        weight[:] = noise[:] = products[:] = 0
        for k in range(ues):
            weight[pilot[k]] += serves[ap, k] * power[k] * amplitude[k] ** 2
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
                noise[t] += total(noises)
            _add_products(share, groups, rows, products)
        for t in range(pilots):
            for s in range(t + 1):
                cross[t, s] = cross[s, t] = total(load(products, t * rows + s))
        for k in range(ues):
            if serves[ap, k]:
                outer[ap, k, 0, 0] += amplitude[k] ** 2 * noise[pilot[k]]
                for i in range(ues):
                    both = amplitude[k] * amplitude[i]
                    second[ap, k, i] += both**2 * cross[pilot[k], pilot[i]]
                    if position[k, i] >= 0:
                        for batch in range(batches):
                            mean[batch, ap, k, position[k, i]] += both * first[batch, pilot[k]]
