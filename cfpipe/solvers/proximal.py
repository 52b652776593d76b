"""The paper's Algorithms 1–3: warm restart, proximal gradient (EW) and block descent (GW).

Two slips in print are corrected. The previous iterate is saved before the update, or the momentum
would vanish. And Algorithm 3 sweeps the APs until it converges, not once.

The kernels take arrays with the UE first, and use the low-rank form of Δ for their gradients.
"""

import numpy as np
from numba import njit

from cfpipe.core.arrays import Complexes, Floats
from cfpipe.core.compiling import cached_kernel
from cfpipe.solvers.newton import solve_newton
from cfpipe.solvers.problem import Penalty, Problem, Solution

_RESTARTS = 5
_ETA = 0.1
_RESTART_CHANGE = 1e-6
_INNER_STEPS = 200

_kernel = cached_kernel(fastmath={"contract", "reassoc"})


def solve_proximal(
    problem: Problem, penalty: Penalty, tolerance: float = 1e-9, max_iterations: int = 2_000_000
) -> Solution:
    """Algorithm 1 around Algorithm 2 (γ = 0) or Algorithm 3, from the dense solution.

    An iteration is one step for every UE, or one sweep of the APs. The paper stops when the
    objective stalls, which certifies nothing. Here only the restarts stop so. The last solve runs
    until it is within `tolerance` of a lower bound: the value of the fast solver's dual point.
    """
    best = solve_newton(problem, penalty, min(tolerance / 100, 1e-12))
    bound = best.objective - best.gap * abs(best.objective)
    exists = problem.diagonal > 0
    diagonal = np.ascontiguousarray(problem.diagonal.T)
    factor = np.ascontiguousarray((problem.factor * exists[..., None]).transpose(1, 2, 0))
    target = np.ascontiguousarray((problem.target * exists).T)
    weights = np.ascontiguousarray(solve_newton(problem, Penalty()).weights.T)
    if penalty.gamma > 0:
        algorithm, curvature = _block_descent, diagonal + (np.abs(factor) ** 2).sum(axis=1)
    else:  # an upper bound on the largest eigenvalue of each Δ_k
        largest = diagonal.max(axis=1) + np.linalg.norm(factor, 2, axis=(1, 2)) ** 2
        algorithm, curvature = _proximal_gradient, largest

    restarts = np.abs(target).max() * _ETA ** np.arange(1, _RESTARTS + 1)
    goal = bound + 0.99 * tolerance * abs(bound)
    used = 0
    for lam in (*restarts[restarts > penalty.lam], penalty.lam):
        stop = (goal, 0.0) if lam == penalty.lam else (-np.inf, _RESTART_CHANGE)
        terms = float(lam), float(penalty.gamma), penalty.kind == "parts"
        used += algorithm(
            diagonal, factor, target, curvature, terms, stop, max_iterations - used, weights
        )
    weights = np.ascontiguousarray(weights.T) + 0.0
    objective = problem.cost(weights) + penalty(weights)
    gap = max(objective - bound, 0) / max(abs(bound), abs(objective), np.finfo(float).tiny)
    return Solution(weights, objective, gap, used)


@njit(forceinline=True)
def _square(x: complex) -> float:
    return x.real**2 + x.imag**2


@njit(forceinline=True, error_model="numpy")
def _prox(x: complex, level: float, parts: bool) -> complex:
    if parts:
        return x - complex(min(max(x.real, -level), level), min(max(x.imag, -level), level))
    size = np.sqrt(_square(x))
    return x * (1 - level / size) if size > level else 0j


@_kernel
def _objective(
    diagonal: Floats,
    factor: Complexes,
    target: Complexes,
    terms: tuple[float, float, bool],
    weights: Complexes,
    coupled: Complexes,
) -> float:
    """The objective. Leaves U_kᴴ a_k in `coupled`."""
    lam, gamma, parts = terms
    ues, width, aps = factor.shape
    value = 0.0
    for k in range(ues):
        for s in range(width):
            inner = 0j
            for ap in range(aps):
                inner += factor[k, s, ap].conjugate() * weights[k, ap]
            coupled[k, s] = inner
            value += _square(inner)
    for ap in range(aps):
        energy = 0.0
        for k in range(ues):
            a = weights[k, ap]
            energy += _square(a)
            value += diagonal[k, ap] * _square(a) - 2 * (a.conjugate() * target[k, ap]).real
            value += lam * (abs(a.real) + abs(a.imag) if parts else np.sqrt(_square(a)))
        value += gamma * np.sqrt(energy)
    return value


@_kernel
def _proximal_gradient(
    diagonal: Floats,
    factor: Complexes,
    target: Complexes,
    curvature: Floats,
    terms: tuple[float, float, bool],
    stop: tuple[float, float],
    limit: int,
    weights: Complexes,
) -> int:
    """Algorithm 2, in place. `stop` is a goal for the objective and a least relative change."""
    ues, width, aps = factor.shape
    coupled = np.empty((ues, width), np.complex128)
    value = _objective(diagonal, factor, target, terms, weights, coupled)
    previous, previous_coupled = weights.copy(), coupled.copy()
    point, gradient = np.empty(aps, np.complex128), np.empty(aps, np.complex128)
    for n in range(1, limit + 1):
        if value <= stop[0]:
            return n - 1
        momentum = (n - 1) / (n + 2)
        for k in range(ues):
            step = 1 / curvature[k] if curvature[k] > 0 else 0.0
            for ap in range(aps):
                point[ap] = weights[k, ap] + momentum * (weights[k, ap] - previous[k, ap])
                previous[k, ap] = weights[k, ap]
                gradient[ap] = diagonal[k, ap] * point[ap] - target[k, ap]
            for s in range(width):
                ahead = coupled[k, s] + momentum * (coupled[k, s] - previous_coupled[k, s])
                previous_coupled[k, s] = coupled[k, s]
                for ap in range(aps):
                    gradient[ap] += factor[k, s, ap] * ahead
            for ap in range(aps):
                moved = point[ap] - step * gradient[ap]
                weights[k, ap] = _prox(moved, step * terms[0] / 2, terms[2])
        before, value = value, _objective(diagonal, factor, target, terms, weights, coupled)
        if abs(before - value) < stop[1] * abs(value) or before == value == 0:
            return n
    return limit


@_kernel
def _block_descent(
    diagonal: Floats,
    factor: Complexes,
    target: Complexes,
    curvature: Floats,
    terms: tuple[float, float, bool],
    stop: tuple[float, float],
    limit: int,
    weights: Complexes,
) -> int:
    """Algorithm 3, in place. Each block's Hessian is diagonal: `curvature` has the Δ_k[l, l]."""
    ues, width, aps = factor.shape
    coupled = np.empty((ues, width), np.complex128)
    value = _objective(diagonal, factor, target, terms, weights, coupled)
    pull = np.empty(ues, np.complex128)
    for sweep in range(1, limit + 1):
        if value <= stop[0]:
            return sweep - 1
        for ap in range(aps):
            block = weights[:, ap].copy()
            for k in range(ues):
                pull[k] = target[k, ap] + (curvature[k, ap] - diagonal[k, ap]) * block[k]
                for s in range(width):
                    pull[k] -= factor[k, s, ap] * coupled[k, s]
            _solve_block(curvature[:, ap].copy(), pull, terms, block)
            for k in range(ues):
                for s in range(width):
                    coupled[k, s] += factor[k, s, ap].conjugate() * (block[k] - weights[k, ap])
                weights[k, ap] = block[k]
        before, value = value, _objective(diagonal, factor, target, terms, weights, coupled)
        if abs(before - value) < stop[1] * abs(value) or before == value == 0:
            return sweep
    return limit


@_kernel
def _solve_block(
    curvature: Floats, pull: Complexes, terms: tuple[float, float, bool], block: Complexes
) -> None:
    """Nesterov's steps on one AP's weights, with the composite proximal operator of Lemma 2."""
    if curvature.max() == 0:
        return
    lam, gamma, parts = terms
    step = 1 / curvature.max()
    previous = block.copy()
    first_change = 0.0
    for n in range(1, _INNER_STEPS + 1):
        energy = 0.0
        for k in range(len(block)):
            point = block[k] + (n - 1) / (n + 2) * (block[k] - previous[k])
            previous[k] = block[k]
            block[k] = _prox(point - step * (curvature[k] * point - pull[k]), step * lam / 2, parts)
            energy += _square(block[k])
        shrink = max(1 - step * gamma / 2 / np.sqrt(energy), 0.0) if energy > 0 else 0.0
        change = 0.0
        for k in range(len(block)):
            block[k] *= shrink
            change += _square(block[k] - previous[k])
        first_change = change if n == 1 else first_change
        if change <= 1e-4 * first_change:
            break
