"""The Newton direction of the dual: a small block for each UE, and a rank-one term for each AP."""

import numpy as np

from cfpipe.core.simd import (
    LANES,
    add_inner,
    dot,
    load,
    load_pair,
    scaled,
    spread,
    store,
    total,
    totals,
    zero,
)
from cfpipe.solvers.dual import DualState, pair_at, set_pair, step, threshold_slope


@step
def _factor_block(w: DualState, k: int, lam: float) -> None:
    """L D Lᵀ of UE k's block of the Hessian, I + Uᵀ (∂a/∂r) U, two rows at a time."""
    groups, first = w.groups, w.start[k]
    slopes, count = 4 * groups, 0
    for g in range(groups):
        at = k * groups + g
        slope = threshold_slope(load_pair(w.residual, at), load(w.keep, at), lam, w.parts)
        for entry in range(3):
            store(w.scratch, slopes + 3 * count + entry, slope[entry] * load(w.inverse, at))
        w.active[k, count] = g
        count += total((slope[0] + slope[2]) * load(w.inverse, at)) > 0
    w.actives[k] = count
    upper_row, lower_row, active = w.spare[0], w.spare[1], w.active[k]  # rows of L D
    for s in range(first, w.start[k + 1]):
        for i in range(count):
            u, at = load_pair(w.columns, s * groups + active[i]), slopes + 3 * i
            m11, m12, m22 = load(w.scratch, at), load(w.scratch, at + 1), load(w.scratch, at + 2)
            store(w.scratch, 2 * i, (m11 * u[0] + m12 * u[1], m12 * u[0] + m22 * u[1]))
            store(w.scratch, 2 * i + 1, (m12 * u[0] - m11 * u[1], m22 * u[0] - m12 * u[1]))
        for t in range(first, s + 1):
            above = below = zero()
            for i in range(count):
                u = load_pair(w.columns, t * groups + active[i])
                above = add_inner(above, u, load_pair(w.scratch, 2 * i))
                below = add_inner(below, u, load_pair(w.scratch, 2 * i + 1))
            (a, b), (c, d) = totals(above), totals(below)
            left, right, done = w.lower[2 * t], w.lower[2 * t + 1], t - first
            for z in range(2 * done):
                a, b = a - upper_row[z] * left[z], b - upper_row[z] * right[z]
                c, d = c - lower_row[z] * left[z], d - lower_row[z] * right[z]
            if t < s:
                b, d = b - a * right[2 * done], d - c * right[2 * done]
                pivots = pair_at(w.pivots, t)
                set_pair(upper_row, done, a, b)
                set_pair(lower_row, done, c, d)
                set_pair(w.lower[2 * s], done, a * pivots[0], b * pivots[1])
                set_pair(w.lower[2 * s + 1], done, c * pivots[0], d * pivots[1])
            else:
                pivot = 1 / (1 + max(a, 0.0))
                right[2 * done] = c * pivot
                set_pair(w.pivots, s, pivot, 1 / (1 + max(d - c * c * pivot, 0.0)))


@step
def _forward(w: DualState, k: int) -> None:
    """For UE k: gradient ← L⁻¹ gradient, and direction ← D⁻¹ times that."""
    first = w.start[k]
    for s in range(first, w.start[k + 1]):
        upper, lower = w.lower[2 * s], w.lower[2 * s + 1]
        a, b = pair_at(w.gradient, s)
        for t in range(first, s):
            x, above, below = (
                pair_at(w.gradient, t),
                pair_at(upper, t - first),
                pair_at(lower, t - first),
            )
            a, b = a - dot(above, x), b - dot(below, x)
        b -= pair_at(lower, s - first)[0] * a
        set_pair(w.gradient, s, a, b)
        set_pair(w.direction, s, a * pair_at(w.pivots, s)[0], b * pair_at(w.pivots, s)[1])


@step
def _backward(w: DualState, k: int) -> None:
    """For UE k: direction ← L⁻ᵀ direction."""
    first, last = w.start[k], w.start[k + 1]
    for s in range(last - 1, first - 1, -1):
        a, b = pair_at(w.direction, s)
        for t in range(s + 1, last):
            x = pair_at(w.direction, t)
            above, below = (
                pair_at(w.lower[2 * t], s - first),
                pair_at(w.lower[2 * t + 1], s - first),
            )
            a, b = a - above[0] * x[0] - below[0] * x[1], b - above[1] * x[0] - below[1] * x[1]
        set_pair(w.direction, s, a - pair_at(w.lower[2 * s + 1], s - first)[0] * b, b)


@step
def _whiten_coupling(w: DualState, k: int) -> None:
    """UE k's rows of L⁻¹ v, for every AP's v. It is zero outside the active groups."""
    groups, first, active = w.groups, w.start[k], w.active[k]
    for s in range(first, w.start[k + 1]):
        upper, lower = w.lower[2 * s], w.lower[2 * s + 1]
        own = pair_at(lower, s - first)[0]
        for i in range(w.actives[k]):
            g = active[i]
            at, slot = k * groups + g, s * groups + g
            v = add_inner(zero(), load_pair(w.columns, slot), load_pair(w.weights, at))
            x, y = scaled(v, load(w.inverse, at))
            store(w.coupling, slot, (x, y - own * x))
        for t in range(first, s):
            above, below = pair_at(upper, t - first), pair_at(lower, t - first)
            below = below[0] - own * above[0], below[1] - own * above[1]
            for i in range(w.actives[k]):
                g = active[i]
                x, y = load_pair(w.coupling, s * groups + g)
                done = load_pair(w.coupling, t * groups + g)
                store(w.coupling, s * groups + g, (x - dot(above, done), y - dot(below, done)))


@step
def _couple(w: DualState, accuracy: float) -> None:
    """Correct `direction` for the group norms, by conjugate gradients on D + Σ σ v vᵀ.

    An iteration passes over the v once, because for a large network they are not in the cache.
    """
    groups, size = w.groups, len(w.dual)
    residual, search, pushed = w.spare[0], w.spare[1], w.spare[2]  # pushed is D × search
    along, scaled_along, fresh = 0, groups, 2 * groups  # vᵀ search, σ times it, and vᵀ D⁻¹ residual
    for x in range(size):
        residual[x], search[x], pushed[x], w.direction[x] = w.gradient[x], 0, 0, 0
    for slot in range(3 * groups):
        store(w.scratch, slot, spread(0.0))
    length, fit, enough = 0.0, np.inf, 0.0
    for iteration in range(4 * groups * LANES):
        previous, fit, k = fit, 0.0, 0
        for s in range(size >> 1):
            while s >= w.start[k + 1]:
                k += 1
            inner, active = zero(), w.active[k]
            for i in range(w.actives[k] if iteration else 0):
                g = active[i]
                v, y = load_pair(w.coupling, s * groups + g), load(w.scratch, scaled_along + g)
                inner = inner[0] + v[0] * y, inner[1] + v[1] * y
            sums, r, p = totals(inner), pair_at(residual, s), pair_at(pushed, s)
            r = r[0] - length * (p[0] + sums[0]), r[1] - length * (p[1] + sums[1])
            solved = r[0] * pair_at(w.pivots, s)[0], r[1] * pair_at(w.pivots, s)[1]
            set_pair(residual, s, r[0], r[1])
            fit += dot(r, solved)
            for i in range(w.actives[k]):
                g = active[i]
                v = load_pair(w.coupling, s * groups + g)
                store(w.scratch, fresh + g, load(w.scratch, fresh + g) + dot(v, solved))
        if fit <= enough:
            break
        if iteration == 0:
            enough = accuracy * fit
        turn, bend = fit / previous, spread(0.0)
        for g in range(groups):
            z = load(w.scratch, fresh + g) + turn * load(w.scratch, along + g)
            store(w.scratch, along + g, z)
            store(w.scratch, scaled_along + g, z * load(w.curvature, g))
            store(w.scratch, fresh + g, spread(0.0))
            bend += z * z * load(w.curvature, g)
        own_bend = 0.0
        for x in range(size):
            search[x] = residual[x] * w.pivots[x] + turn * search[x]
            pushed[x] = residual[x] + turn * pushed[x]
            own_bend += search[x] * pushed[x]
        length = fit / (own_bend + total(bend))
        for x in range(size):
            w.direction[x] += length * search[x]


@step
def factorise(w: DualState, first: int, last: int, lam: float, gamma: float) -> None:
    """Set up the Hessian at the present c."""
    for k in range(first, last):
        _factor_block(w, k, lam)
    if gamma > 0:
        for k in range(first, last):
            _whiten_coupling(w, k)


@step
def newton_direction(w: DualState, first: int, last: int, gamma: float) -> float:
    """Set `direction`, using up the gradient. Returns the slope of the dual along it."""
    for k in range(first, last):
        _forward(w, k)
    if gamma > 0:
        _couple(w, 1e-4)
    slope = 0.0
    for s in range(w.start[first], w.start[last]):
        slope += 2 * dot(pair_at(w.gradient, s), pair_at(w.direction, s))
    for k in range(first, last):
        _backward(w, k)
    return slope
