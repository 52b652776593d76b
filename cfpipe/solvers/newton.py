"""The fast solver: semismooth Newton on the dual of the diagonal-plus-low-rank form.

Fixing c_k = U_kᴴ a_k leaves a diagonal problem, whose minimiser a(c) is a soft threshold of
r = b − U c, with one scalar root per AP if γ > 0. The dual, −‖c‖² − Σ d |a(c)|², is smooth and
strongly concave. Its gradient is 2 (Uᴴa − c), and the duality gap is ‖Uᴴa − c‖².

The kernels hold eight APs in a vector. They treat c as real: each column u of U_k becomes the two
columns u and j·u, and those of UE k are start[k] to start[k + 1].
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from cfpipe.arrays import Complexes, Floats, Ints
from cfpipe.simd import (
    LANES,
    Lanes,
    Pair,
    allocate_raw,
    dot,
    gather,
    if_greater,
    load,
    load_pair,
    scaled,
    spread,
    sqrt,
    store,
    total,
    zero,
)
from cfpipe.solvers.problem import Penalty, Problem, Solution

_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy"}
_kernel = njit(**_OPTIONS)
# The steps allocate nothing. Counting references to their many arrays would outlast their work.
_STEP_OPTIONS: dict[str, Any] = _OPTIONS | {"_nrt": False}
_step = njit(**_STEP_OPTIONS)
_TINY = 1e-300


def solve_newton(
    problem: Problem, penalty: Penalty, tolerance: float = 1e-9, max_iterations: int = 500
) -> Solution:
    """Iterate from the dense solution until the relative duality gap is within `tolerance`."""
    return solve_newton_path(problem, [penalty], tolerance, max_iterations)[0]


def solve_newton_path(
    problem: Problem,
    penalties: Sequence[Penalty],
    tolerance: float = 1e-9,
    max_iterations: int = 500,
) -> list[Solution]:
    """The same for penalties that differ only in λ, each started from the solution before it."""
    weights, records = _solve(
        np.ascontiguousarray(problem.diagonal, float),
        np.ascontiguousarray(problem.factor, complex),
        np.ascontiguousarray(problem.target, complex),
        np.array([penalty.lam / 2 for penalty in penalties]),
        penalties[0].gamma / 2,
        penalties[0].kind == "parts",
        tolerance,
        max_iterations,
    )
    return [
        Solution(weights[i], objective, gap, int(steps))
        for i, (objective, gap, steps) in enumerate(records.tolist())
    ]


class _Work(NamedTuple):
    """The packed problem and the iterate. Link arrays are slots of [ue or column, group]."""

    groups: int
    parts: bool
    start: Ints
    diagonal: Floats
    columns: Floats
    target: Floats
    residual: Floats  # r
    weights: Floats  # a
    inverse: Floats  # 1 / (d + μ)
    radius: Floats  # ‖a_·l‖ of each AP
    curvature: Floats  # σ of each AP: its group norm adds σ v vᵀ to the Hessian
    coupling: Floats  # the v
    scratch: Floats
    roots: Floats  # Cholesky factors of the Hessian's blocks, a row per column
    dual: Floats  # c
    gradient: Floats  # Uᴴa − c
    direction: Floats
    spare: Floats


@_kernel
def _pack(diagonal: Floats, factor: Complexes, target: Complexes, parts: bool) -> _Work:
    aps, ues, width = factor.shape
    groups = -(-aps // LANES)
    start = np.zeros(ues + 1, np.int64)
    for k in range(ues):
        rank = 0
        for s in range(width):
            for ap in range(aps):
                if factor[ap, k, s] != 0:
                    rank = s + 1
                    break
        start[k + 1] = start[k] + 2 * rank
    size, links = start[ues], ues * groups
    sizes = (links, 2 * size * groups, 2 * links, 2 * links, 2 * links, links, groups, groups)
    edges = np.zeros(10, np.int64)
    for i, slots in enumerate((*sizes, size * groups)):
        edges[i + 1] = edges[i] + slots * LANES
    memory = allocate_raw(edges[9] // LANES + 5 * groups)  # one allocation is faster than ten
    numbers = np.zeros((9, size))
    w = _Work(
        groups, parts, start, memory[: edges[1]], memory[edges[1] : edges[2]],
        memory[edges[2] : edges[3]], memory[edges[3] : edges[4]], memory[edges[4] : edges[5]],
        memory[edges[5] : edges[6]], memory[edges[6] : edges[7]], memory[edges[7] : edges[8]],
        memory[edges[8] : edges[9]], memory[edges[9] :], np.empty((size, 2 * width)),
        numbers[0], numbers[1], numbers[2], numbers[3:],
    )  # fmt: skip
    w.radius[:] = 0
    for g in range(groups):
        ap, count = g * LANES, aps - g * LANES
        for k in range(ues):
            link, at = ap * ues + k, k * groups + g
            d = gather(diagonal, link, ues, count)
            exists = if_greater(d, 0.0, 1.0, 0.0)
            store(w.diagonal, at, if_greater(d, 0.0, d, 1.0))
            store(w.target, at, scaled(gather(target, link, ues, count), exists))
            for x in range(start[k], start[k + 1], 2):
                u = gather(factor, link * width + (x - start[k] >> 1), ues * width, count)
                u = scaled(u, exists)
                store(w.columns, x * groups + g, u)
                store(w.columns, (x + 1) * groups + g, (0.0 - u[1], u[0]))
    return w


@njit(forceinline=True)
def _shrink(x: Lanes, lam: float) -> Lanes:
    return if_greater(x, lam, x - lam, if_greater(-lam, x, x + lam, 0.0))


@njit(forceinline=True)
def _threshold(r: Pair, lam: float, parts: bool) -> Pair:
    if parts or lam == 0:
        return _shrink(r[0], lam), _shrink(r[1], lam)
    size = sqrt(dot(r, r))
    return scaled(r, if_greater(size, lam, 1.0 - lam / size, 0.0))


@njit(forceinline=True)
def _threshold_slope(r: Pair, lam: float, parts: bool) -> tuple[Lanes, Lanes, Lanes]:
    """The symmetric 2 × 2 Jacobian of the threshold: entries 11, 12 and 22."""
    if lam == 0:
        return spread(1.0), spread(0.0), spread(1.0)
    if parts:
        real, imaginary = r[0] * r[0], r[1] * r[1]
        return if_greater(real, lam**2, 1, 0), spread(0.0), if_greater(imaginary, lam**2, 1, 0)
    size2 = dot(r, r)
    inverse = if_greater(size2, lam**2, 1.0 / sqrt(size2), 0.0)
    along = if_greater(size2, lam**2, 1.0 - lam * inverse, 0.0)
    turn = scaled(r, lam * inverse * inverse * inverse)
    return along + turn[0] * r[0], turn[0] * r[1], along + turn[1] * r[1]


@_step
def _shrink_groups(w: _Work, gamma: float) -> None:
    """Turn the thresholds t in `weights` into a = t / (d + μ), with μ = γ / ‖a_·l‖ for each AP.

    The radius n = ‖a_·l‖ solves Σ_k |t_k|² / (d_k n + γ)² = 1. The inverse square root of that sum
    is concave in n, so Newton's method converges from any start.
    """
    links = (len(w.start) - 1) * w.groups
    for g in range(w.groups):
        energy = spread(0.0)
        for at in range(g, links, w.groups):
            t = load_pair(w.weights, at)
            energy += dot(t, t)
        awake = if_greater(energy, gamma**2, 1.0, 0.0)
        radius = load(w.radius, g) * awake
        for _ in range(100):
            value, slope = zero()
            for at in range(g, links, w.groups):
                t, d = load_pair(w.weights, at), load(w.diagonal, at)
                inverse = 1.0 / (d * radius + gamma)
                term = dot(t, t) * inverse * inverse
                value += term
                slope += term * inverse * d
            miss = (sqrt(value) - 1.0) * awake
            radius += miss * value / (slope + _TINY)
            radius = if_greater(radius, 0.0, radius, 0.0)
            if total(miss * miss) < 1e-18:  # the step just taken squares that
                break
        store(w.radius, g, radius)
        slope = spread(0.0)
        for at in range(g, links, w.groups):
            d = load(w.diagonal, at)
            inverse = radius / (d * radius + gamma)
            a = scaled(load_pair(w.weights, at), inverse)
            store(w.inverse, at, inverse)
            store(w.weights, at, a)
            slope += dot(a, a) * d * inverse
        store(w.curvature, g, if_greater(slope * radius, _TINY, gamma / (slope * radius), 0.0))


@_step
def _evaluate(w: _Work, first: int, last: int, lam: float, gamma: float) -> tuple[float, float]:
    """Set a(c) and the gradient for the UEs first to last. Returns the dual value and the gap."""
    groups = w.groups
    for k in range(first, last):
        for g in range(groups):
            at = k * groups + g
            r = load_pair(w.target, at)
            for x in range(w.start[k], w.start[k + 1]):
                u = load_pair(w.columns, x * groups + g)
                r = r[0] - u[0] * w.dual[x], r[1] - u[1] * w.dual[x]
            store(w.residual, at, r)
            t = _threshold(r, lam, w.parts)
            store(w.weights, at, t if gamma > 0 else scaled(t, load(w.inverse, at)))
    if gamma > 0:
        _shrink_groups(w, gamma)
    energy, value, gap = spread(0.0), 0.0, 0.0
    for k in range(first, last):
        for at in range(k * groups, (k + 1) * groups):
            a = load_pair(w.weights, at)
            energy += dot(a, a) * load(w.diagonal, at)
        for x in range(w.start[k], w.start[k + 1]):
            inner = spread(0.0)
            for g in range(groups):
                a = load_pair(w.weights, k * groups + g)
                inner += dot(load_pair(w.columns, x * groups + g), a)
            w.gradient[x] = total(inner) - w.dual[x]
            value -= w.dual[x] ** 2
            gap += w.gradient[x] ** 2
    return value - total(energy), gap


@_step
def _factor_block(w: _Work, k: int, lam: float) -> None:
    """L D Lᵀ of UE k's block of the Hessian, I + Uᵀ (∂a/∂r) U. The diagonal holds 1 / D."""
    groups, first = w.groups, w.start[k]
    slopes = 2 * groups
    for g in range(groups):
        inverse = load(w.inverse, k * groups + g)
        slope = _threshold_slope(load_pair(w.residual, k * groups + g), lam, w.parts)
        for entry in range(3):
            store(w.scratch, slopes + 3 * g + entry, slope[entry] * inverse)
    row = w.spare[0]
    for x in range(first, w.start[k + 1]):
        for g in range(groups):
            u, at = load_pair(w.columns, x * groups + g), slopes + 3 * g
            m11, m12, m22 = load(w.scratch, at), load(w.scratch, at + 1), load(w.scratch, at + 2)
            store(w.scratch, g, (m11 * u[0] + m12 * u[1], m12 * u[0] + m22 * u[1]))
        for y in range(first, x + 1):
            inner = spread(0.0)
            for g in range(groups):
                inner += dot(load_pair(w.columns, y * groups + g), load_pair(w.scratch, g))
            value = total(inner)
            for z in range(y - first):
                value -= row[z] * w.roots[y, z]
            if y < x:
                row[y - first] = value
                w.roots[x, y - first] = value * w.roots[y, y - first]
            else:
                w.roots[x, x - first] = 1 / (1 + max(value, 0.0))


@_step
def _solve_blocks(w: _Work, first: int, last: int, right: Floats, result: Floats) -> None:
    for k in range(first, last):
        low, high = w.start[k], w.start[k + 1]
        for x in range(low, high):
            value = right[x]
            for y in range(low, x):
                value -= w.roots[x, y - low] * result[y]
            result[x] = value
        for x in range(high - 1, low - 1, -1):
            value = result[x] * w.roots[x, x - low]
            for y in range(x + 1, high):
                value -= w.roots[y, x - low] * result[y]
            result[x] = value


@_step
def _couple(w: _Work, accuracy: float) -> None:
    """Correct `direction` for the group norms, by conjugate gradients on blocks + Σ σ v vᵀ."""
    groups, ues, size = w.groups, len(w.start) - 1, len(w.dual)
    for k in range(ues):
        for g in range(groups):
            a = scaled(load_pair(w.weights, k * groups + g), load(w.inverse, k * groups + g))
            for x in range(w.start[k], w.start[k + 1]):
                store(w.coupling, x * groups + g, dot(load_pair(w.columns, x * groups + g), a))
    residual, solved, search = w.spare[0], w.spare[1], w.spare[2]
    blocks_search, product = w.spare[3], w.spare[4]
    fit = 0.0
    for x in range(size):
        residual[x] = blocks_search[x] = w.gradient[x]
        search[x] = w.direction[x]
        w.direction[x] = 0
        fit += residual[x] * search[x]
    enough = accuracy * fit
    for _ in range(4 * groups * LANES):
        for g in range(groups):
            inner = spread(0.0)
            for x in range(size):
                inner += load(w.coupling, x * groups + g) * search[x]
            store(w.scratch, g, inner * load(w.curvature, g))
        bend = 0.0
        for x in range(size):
            inner = spread(0.0)
            for g in range(groups):
                inner += load(w.coupling, x * groups + g) * load(w.scratch, g)
            product[x] = blocks_search[x] + total(inner)
            bend += product[x] * search[x]
        for x in range(size):
            w.direction[x] += fit / bend * search[x]
            residual[x] -= fit / bend * product[x]
        _solve_blocks(w, 0, ues, residual, solved)
        previous, fit = fit, 0.0
        for x in range(size):
            fit += residual[x] * solved[x]
        if fit <= enough:
            break
        for x in range(size):
            search[x] = solved[x] + fit / previous * search[x]
            blocks_search[x] = residual[x] + fit / previous * blocks_search[x]


@_step
def _ascend(
    w: _Work, first: int, last: int, lam: float, gamma: float, tolerance: float, limit: int
) -> tuple[float, float, int]:
    """Newton steps with backtracking. Returns the primal value, the gap and the steps taken."""
    low, high = w.start[first], w.start[last]
    origin = w.spare[5]
    value, gap = _evaluate(w, first, last, lam, gamma)
    steps = 0
    while gap > tolerance * -(value + gap) and steps < limit:
        steps += 1
        for k in range(first, last):
            _factor_block(w, k, lam)
        _solve_blocks(w, first, last, w.gradient, w.direction)
        if gamma > 0:
            _couple(w, 1e-4)
        slope = 0.0
        for x in range(low, high):
            origin[x] = w.dual[x]
            slope += 2 * w.gradient[x] * w.direction[x]
        before, length = value, 1.0
        for _ in range(60):
            for x in range(low, high):
                w.dual[x] = origin[x] + length * w.direction[x]
            value, gap = _evaluate(w, first, last, lam, gamma)
            # Near the optimum the gain is below rounding, which the last term allows for.
            if value >= before + 1e-4 * length * slope + 1e-13 * before:
                break
            peak = slope * length / (2 * (slope * length - (value - before)))
            length *= max(peak, 0.1)
    return value + gap, gap, steps


@_step
def _reweigh(w: _Work, lam: float, gamma: float) -> bool:
    """Fold the penalty's slope at the present a into `inverse`, if the group norms weigh much."""
    links = (len(w.start) - 1) * w.groups
    cost, _ = _evaluate(w, 0, len(w.start) - 1, 0.0, 0.0)
    norms = spread(0.0)
    for g in range(w.groups):
        energy = spread(_TINY)
        for at in range(g, links, w.groups):
            a = load_pair(w.weights, at)
            energy += dot(a, a)
        store(w.radius, g, sqrt(energy))
        norms += sqrt(energy)
    if gamma * total(norms) < -0.005 * cost:
        return False
    for g in range(w.groups):
        mu = gamma / load(w.radius, g)
        for at in range(g, links, w.groups):
            a = load_pair(w.weights, at)
            slope = mu + lam / sqrt(dot(a, a) + _TINY)
            store(w.inverse, at, 1.0 / (load(w.diagonal, at) + slope))
    return True


@_step
def _start(w: _Work, lam: float, gamma: float) -> None:
    """Set c from the dense solution.

    There r is so small that a large γ would put every AP to sleep, and Newton's steps would
    overshoot. A few rounds of reweighted least squares cost less than recovering from that.
    """
    ues = len(w.start) - 1
    for at in range(ues * w.groups):
        store(w.inverse, at, 1.0 / load(w.diagonal, at))
    for rounds_left in range(3, -1, -1):
        w.dual[:] = 0
        _evaluate(w, 0, ues, 0.0, 0.0)
        for k in range(ues):
            _factor_block(w, k, 0.0)
        _solve_blocks(w, 0, ues, w.gradient, w.dual)
        if gamma == 0 or rounds_left == 0 or not _reweigh(w, lam, gamma):
            break


@_kernel
def _solve(
    diagonal: Floats,
    factor: Complexes,
    target: Complexes,
    lams: Floats,
    gamma: float,
    parts: bool,
    tolerance: float,
    limit: int,
) -> tuple[Complexes, Floats]:
    """For each λ, the weights, and a record of the objective, the relative gap and the steps."""
    aps, ues = diagonal.shape
    w = _pack(diagonal, factor, target, parts)
    _start(w, lams[0], gamma)
    weights = np.empty((len(lams), aps, ues), np.complex128)
    records = np.empty((len(lams), 3))
    packed = w.weights.reshape(ues, w.groups, 2, LANES)
    together = ues if gamma > 0 else 1  # without γ the problem splits by UE
    for i, lam in enumerate(lams):
        objective, gap, steps = 0.0, 0.0, 0
        for k in range(0, ues, together):
            result = _ascend(w, k, k + together, lam, gamma, tolerance, limit)
            objective, gap, steps = objective + result[0], gap + result[1], max(steps, result[2])
        records[i, 0], records[i, 2] = objective, steps
        records[i, 1] = gap / abs(objective) if gap != 0 else 0.0
        for ap in range(aps):
            for k in range(ues):  # adding zero turns −0 into 0, which compresses
                real, imaginary = packed[k, ap >> 3, 0, ap & 7], packed[k, ap >> 3, 1, ap & 7]
                weights[i, ap, k] = complex(real + 0.0, imaginary + 0.0)
    return weights, records
