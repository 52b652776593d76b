"""The dual of the sparse problem, in its diagonal-plus-low-rank form.

Fixing c_k = U_kᴴ a_k leaves a diagonal problem, whose minimiser a(c) is a soft threshold of
r = b − U c, with one scalar root per AP if γ > 0. The dual, −‖c‖² − Σ d |a(c)|², is smooth and
strongly concave. Its gradient is 2 (Uᴴa − c), and the duality gap is ‖Uᴴa − c‖².

The kernels hold eight APs in a vector. UE k has the columns start[k] to start[k + 1]. The Hessian
is real: column s, which is u, stands for the two real columns u and j·u, numbered 2s and 2s + 1.
"""

from typing import NamedTuple

import numpy as np

from cfpipe.core.arrays import Complexes, Floats, Ints
from cfpipe.core.compiling import inner
from cfpipe.core.simd import (
    LANES,
    Lanes,
    Pair,
    add_inner,
    dot,
    gather,
    if_greater,
    load,
    load_pair,
    scaled,
    spread,
    sqrt,
    store,
    sub_product,
    total,
    totals,
    zero,
)

# The steps allocate nothing. Counting references to their many arrays would outlast their work.
step = inner(_nrt=False)
TINY = 1e-300
_NEGLIGIBLE = 1e-100  # a λ whose inverse square is still finite
_FEW_GROUPS = 8  # so few are summed faster than they are tested


class DualState(NamedTuple):
    """The packed problem and the iterate. Link arrays are slots of [ue or column, group]."""

    groups: int
    parts: bool
    start: Ints
    active: Ints  # for each UE, the groups in which it has a weight, as of the last Hessian
    actives: Ints  # how many those are
    used: Ints  # the same for one UE, as of now
    diagonal: Floats
    columns: Floats
    target: Floats
    residual: Floats  # the soft threshold of r is residual × keep
    keep: Floats
    energy: Floats  # its squared modulus
    weights: Floats  # a
    inverse: Floats  # 1 / (d + μ)
    radius: Floats  # ‖a_·l‖ of each AP
    curvature: Floats  # σ of each AP: its group norm adds σ v vᵀ to the Hessian
    coupling: Floats  # L⁻¹ v
    scratch: Floats
    lower: Floats  # L of the Hessian's blocks L D Lᵀ, a row per real column
    pivots: Floats  # 1 / D
    dual: Floats  # c
    gradient: Floats  # Uᴴa − c
    direction: Floats
    spare: Floats


def slots_needed(aps: int, ues: int, width: int) -> int:
    """By `views`, at the most."""
    return -(-aps // LANES) * (ues * (10 + 4 * width) + 9)


@inner()
def views(memory: Floats, start: Ints, groups: int, width: int, parts: bool) -> DualState:
    ues = len(start) - 1
    size, links = 2 * start[ues], ues * groups
    sizes = (links, size * groups, 2 * links, 2 * links, links, links, 2 * links, links)
    at = np.zeros(13, np.int64)
    for i, slots in enumerate((*sizes, groups, groups, size * groups, 7 * groups)):
        at[i + 1] = at[i] + slots * LANES
    numbers = np.zeros((8, size))
    return DualState(
        groups, parts, start, np.empty((ues, groups), np.int64), np.empty(ues, np.int64),
        np.empty(groups, np.int64), memory[: at[1]], memory[at[1] : at[2]], memory[at[2] : at[3]],
        memory[at[3] : at[4]], memory[at[4] : at[5]], memory[at[5] : at[6]], memory[at[6] : at[7]],
        memory[at[7] : at[8]], memory[at[8] : at[9]], memory[at[9] : at[10]],
        memory[at[10] : at[11]], memory[at[11] :], np.empty((size, 2 * width)),
        numbers[0], numbers[1], numbers[2], numbers[3], numbers[4:],
    )  # fmt: skip


@inner()
def column_starts(factor: Complexes) -> Ints:
    """Without the columns of zeros at a UE's end."""
    aps, ues, width = factor.shape
    start = np.zeros(ues + 1, np.int64)
    for k in range(ues):
        rank = 0
        for s in range(width):
            for ap in range(aps):
                if factor[ap, k, s] != 0:
                    rank = s + 1
                    break
        start[k + 1] = start[k] + rank
    return start


@step
def pack(w: DualState, diagonal: Floats, factor: Complexes, target: Complexes, order: Ints) -> None:
    """`order` has the AP of each lane, padded with −1."""
    (_, ues, width), groups, start = factor.shape, w.groups, w.start
    for g in range(groups):
        rows = order[g * LANES :]
        for k in range(ues):
            slot = k * groups + g
            d = gather(diagonal, k, ues, rows)
            exists = if_greater(d, 0.0, 1.0, 0.0)
            store(w.diagonal, slot, if_greater(d, 0.0, d, 1.0))
            store(w.target, slot, scaled(gather(target, k, ues, rows), exists))
            for s in range(start[k], start[k + 1]):
                u = gather(factor, k * width + s - start[k], ues * width, rows)
                store(w.columns, s * groups + g, scaled(u, exists))


@inner(forceinline=True)
def _shrink(x: Lanes, lam: float) -> Lanes:
    return if_greater(x, lam, x - lam, if_greater(-lam, x, x + lam, 0.0))


@inner(forceinline=True)
def _threshold(r: Pair, lam: float, parts: bool) -> tuple[Pair, Lanes]:
    """The soft threshold of r, as a vector and a factor, from which its slope follows cheaply."""
    if lam == 0:
        return r, spread(1.0)
    if parts:
        return (_shrink(r[0], lam), _shrink(r[1], lam)), spread(1.0)
    size = sqrt(dot(r, r))
    return r, if_greater(size, lam, 1.0 - lam / size, 0.0)


@inner(forceinline=True)
def threshold_slope(r: Pair, keep: Lanes, lam: float, parts: bool) -> tuple[Lanes, Lanes, Lanes]:
    """The symmetric 2 × 2 Jacobian of the threshold: entries 11, 12 and 22."""
    if lam < _NEGLIGIBLE:
        return spread(1.0), spread(0.0), spread(1.0)
    if parts:
        return if_greater(r[0] * r[0], 0, 1, 0), spread(0.0), if_greater(r[1] * r[1], 0, 1, 0)
    cut = if_greater(keep, 0.0, 1.0 - keep, 0.0)  # λ / |r|
    turn = scaled(r, cut * cut * cut * (1 / (lam * lam)))
    return keep + turn[0] * r[0], turn[0] * r[1], keep + turn[1] * r[1]


@step
def _shrink_groups(w: DualState, gamma: float) -> None:
    """Set `inverse` so that a = t / (d + μ) for the thresholds t, with μ = γ / ‖a_·l‖ for each AP.

    The radius n = ‖a_·l‖ solves Σ_k |t_k|² / (d_k n + γ)² = 1. The inverse square root of that sum
    is concave in n, so Newton's method converges from any start.
    """
    links = (len(w.start) - 1) * w.groups
    for g in range(w.groups):
        energy = spread(0.0)
        for at in range(g, links, w.groups):
            energy += load(w.energy, at)
        awake = if_greater(energy, gamma**2, 1.0, 0.0)
        radius = load(w.radius, g) * awake
        for _ in range(100):
            value, slope = zero()
            for at in range(g, links, w.groups):
                d = load(w.diagonal, at)
                inverse = 1.0 / (d * radius + gamma)
                term = load(w.energy, at) * inverse * inverse
                value += term
                slope += term * inverse * d
                store(w.inverse, at, inverse * radius)
            miss = (sqrt(value) - 1.0) * awake
            if total(miss * miss) < 1e-26:
                break
            radius += miss * value / (slope + TINY)
            radius = if_greater(radius, 0.0, radius, 0.0)
        store(w.radius, g, radius)
        slope *= radius * radius * radius * radius
        store(w.curvature, g, if_greater(slope, TINY, gamma / slope, 0.0))


@step
def evaluate(w: DualState, first: int, last: int, lam: float, gamma: float) -> tuple[float, float]:
    """Set a(c) and the gradient for the UEs first to last. Returns the dual value and the gap."""
    groups = w.groups
    for k in range(first, last):
        low, high = w.start[k], w.start[k + 1]
        for g in range(groups):
            at = k * groups + g
            r = load_pair(w.target, at)
            for s in range(low, high):
                r = sub_product(r, load_pair(w.columns, s * groups + g), pair_at(w.dual, s))
            r, keep = _threshold(r, lam, w.parts)
            store(w.residual, at, r)
            store(w.keep, at, keep)
            if gamma > 0:
                store(w.energy, at, dot(r, r) * keep * keep)
    if gamma > 0:
        _shrink_groups(w, gamma)
    energy, value, gap = spread(0.0), 0.0, 0.0
    for k in range(first, last):
        count, used = 0, w.used
        for g in range(groups):
            at = k * groups + g
            a = scaled(load_pair(w.residual, at), load(w.keep, at) * load(w.inverse, at))
            store(w.weights, at, a)
            energy += dot(a, a) * load(w.diagonal, at)
            used[count] = g
            count += groups <= _FEW_GROUPS or total(dot(a, a)) > 0
        for s in range(w.start[k], w.start[k + 1]):
            product = zero()
            for g in used[:count]:
                u, a = load_pair(w.columns, s * groups + g), load_pair(w.weights, k * groups + g)
                product = add_inner(product, u, a)
            sums, c = totals(product), pair_at(w.dual, s)
            real, imaginary = sums[0] - c[0], sums[1] - c[1]
            set_pair(w.gradient, s, real, imaginary)
            value -= c[0] * c[0] + c[1] * c[1]
            gap += real * real + imaginary * imaginary
    return value - total(energy), gap


@inner(forceinline=True)
def pair_at(numbers: Floats, s: int) -> tuple[float, float]:
    return numbers[np.uintp(2 * s)], numbers[np.uintp(2 * s + 1)]  # unsigned skips a check for < 0


@inner(forceinline=True)
def set_pair(numbers: Floats, s: int, first: float, second: float) -> None:
    numbers[np.uintp(2 * s)], numbers[np.uintp(2 * s + 1)] = first, second
