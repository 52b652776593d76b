"""The fast solver: semismooth Newton on the dual, which has about four real unknowns per UE."""

from collections.abc import Sequence

import numpy as np

from cfpipe.core.arrays import Complexes, Floats, Ints
from cfpipe.core.compiling import cached_kernel
from cfpipe.core.simd import (
    LANES,
    aligned,
    dot,
    if_greater,
    load,
    load_pair,
    spread,
    sqrt,
    store,
    total,
)
from cfpipe.solvers.dual import (
    TINY,
    DualState,
    column_starts,
    evaluate,
    pack,
    slots_needed,
    step,
    views,
)
from cfpipe.solvers.hessian import factorise, newton_direction
from cfpipe.solvers.problem import Penalty, Problem, Solution

#: What all of a problem's solves share: its memory, its `start`, and the c of the dense solution.
Packed = tuple[Floats, Ints, Floats]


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
    if "packed" not in problem.derived:
        memory = aligned(slots_needed(*problem.factor.shape) * LANES)
        problem.derived["packed"] = memory, np.empty(0, np.int64), np.empty(0)
    weights, records, problem.derived["packed"] = _solve(
        np.ascontiguousarray(problem.diagonal, float),
        np.ascontiguousarray(problem.factor, complex),
        np.ascontiguousarray(problem.target, complex),
        problem.lane_order,
        problem.derived["packed"],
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


@step
def _ascend(
    w: DualState, first: int, last: int, lam: float, gamma: float, tolerance: float, limit: int
) -> tuple[float, float, int]:
    """Newton steps with backtracking. Returns the primal value, the gap and the steps taken."""
    low, high = 2 * w.start[first], 2 * w.start[last]
    origin = w.spare[3]
    value, gap = evaluate(w, first, last, lam, gamma)
    steps, stale = 0, True
    while gap > tolerance * -(value + gap) and steps < limit:
        steps += 1
        stale = not stale and gap < -1e-7 * value  # so close, the last Hessian serves once more
        if not stale:
            factorise(w, first, last, lam, gamma)
        slope = newton_direction(w, first, last, gamma)
        for x in range(low, high):
            origin[x] = w.dual[x]
        before, length = value, 1.0
        for _ in range(60):
            for x in range(low, high):
                w.dual[x] = origin[x] + length * w.direction[x]
            value, gap = evaluate(w, first, last, lam, gamma)
            # Near the optimum the gain is below rounding, which the last term allows for.
            if value >= before + 1e-4 * length * slope + 1e-13 * before:
                break
            peak = slope * length / (2 * (slope * length - (value - before)))
            length *= max(peak, 0.1)
    return value + gap, gap, steps


@step
def _reweigh(w: DualState, lam: float, gamma: float) -> bool:
    """Fold the penalty's slope at the present a into `inverse`, if the group norms weigh much."""
    links = (len(w.start) - 1) * w.groups
    cost, _ = evaluate(w, np.int64(0), len(w.start) - 1, 0.0, 0.0)
    norms = spread(0.0)
    for g in range(w.groups):
        energy = spread(TINY)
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
            slope = mu + lam / sqrt(dot(a, a) + TINY)
            b = load_pair(w.target, at)  # a link whose b is below λ will hardly get a weight
            inverse = if_greater(dot(b, b), lam * lam, 1.0 / (load(w.diagonal, at) + slope), 0.0)
            store(w.inverse, at, inverse)
    return True


@step
def _reset(w: DualState) -> None:
    for at in range((len(w.start) - 1) * w.groups):
        store(w.inverse, at, 1.0 / load(w.diagonal, at))
    for g in range(w.groups):
        store(w.radius, g, spread(0.0))


@step
def _least_squares(w: DualState) -> None:
    """Set c from the solution with no penalty but that in `inverse`."""
    first, ues = np.int64(0), len(w.start) - 1  # a literal 0 would compile each step once more
    for x in range(len(w.dual)):
        w.dual[x] = 0
    evaluate(w, first, ues, 0.0, 0.0)
    factorise(w, first, ues, 0.0, 0.0)
    newton_direction(w, first, ues, 0.0)
    for x in range(len(w.dual)):
        w.dual[x] = w.direction[x]


@cached_kernel("solvers/dual.py", "solvers/hessian.py")
def _solve(
    diagonal: Floats,
    factor: Complexes,
    target: Complexes,
    order: Ints,
    packed: Packed,
    lams: Floats,
    gamma: float,
    parts: bool,
    tolerance: float,
    limit: int,
) -> tuple[Complexes, Floats, Packed]:
    """For each λ, the weights, and a record of the objective, the relative gap and the steps."""
    (aps, ues, width), (memory, start, dense) = factor.shape, packed
    fresh = len(start) == 0
    if fresh:
        start = column_starts(factor)
    w = views(memory, start, len(order) // LANES, width, parts)
    if fresh:
        pack(w, diagonal, factor, target, order)
    _reset(w)
    if fresh:
        _least_squares(w)
        dense = np.empty(len(w.dual))
        for x in range(len(dense)):
            dense[x] = w.dual[x]
    for x in range(len(dense)):
        w.dual[x] = dense[x]
    # There r is so small that a large γ would put every AP to sleep, and Newton's steps would
    # overshoot. A few rounds of reweighted least squares cost less than recovering from that.
    for _ in range(3 if gamma > 0 else 0):
        if not _reweigh(w, lams[0], gamma):
            break
        _least_squares(w)
    weights = np.empty((len(lams), aps, ues), np.complex128)
    records = np.empty((len(lams), 3))
    together = ues if gamma > 0 else 1  # without γ the problem splits by UE
    for i in range(len(lams)):
        lam, objective, gap, steps = lams[i], 0.0, 0.0, 0
        for k in range(0, ues, together):
            result = _ascend(w, k, k + together, lam, gamma, tolerance, limit)
            objective, gap, steps = objective + result[0], gap + result[1], max(steps, result[2])
        records[i, 0], records[i, 2] = objective, steps
        records[i, 1] = gap / abs(objective) if gap != 0 else 0.0
        for lane in range(aps):
            for k in range(ues):  # adding zero turns −0 into 0, which compresses
                at = (k * w.groups + (lane >> 3)) * 2 * LANES + (lane & 7)
                real, imaginary = w.weights[at] + 0.0, w.weights[at + LANES] + 0.0
                weights[i, order[lane], k] = complex(real, imaginary)
    return weights, records, (memory, start, dense)
