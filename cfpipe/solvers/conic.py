"""The sparse problem in CVXPY with Clarabel: the judge in tests, and the peer in benchmarks."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from cfpipe.core.errors import InputError
from cfpipe.solvers.problem import Penalty, Problem, Solution


def require_cvxpy() -> Any:
    """The cvxpy module, which is an optional extra."""
    try:
        import cvxpy
    except ImportError:
        raise InputError(
            "the solver figures need CVXPY, which is not installed; run: pip install cvxpy"
        ) from None
    return cvxpy


def solve_cvxpy(
    problem: Problem, penalty: Penalty, tolerance: float = 1e-9, max_iterations: int = 200
) -> Solution:
    """One vectorised model over all UEs, in the low-rank form. Its zeros are only approximate."""
    cp = require_cvxpy()
    aps, ues = problem.diagonal.shape
    exists = problem.diagonal > 0
    factor = problem.factor * exists[..., None]
    blocks = [factor[:, k, factor[:, k].any(axis=0)].conj().T for k in range(ues)]
    coupling = sparse.block_diag([sparse.coo_array(block) for block in blocks], format="csr")
    target = (problem.target * exists).T.ravel()
    roots = np.sqrt(np.where(exists, problem.diagonal, 1)).T.reshape(1, -1)

    x = cp.Variable((2, ues * aps))
    cost = cp.sum_squares(cp.multiply(roots, x)) - 2 * (target.real @ x[0] + target.imag @ x[1])
    cost += cp.sum_squares(coupling.real @ x[0] - coupling.imag @ x[1])
    cost += cp.sum_squares(coupling.real @ x[1] + coupling.imag @ x[0])
    if penalty.lam > 0:
        cost += penalty.lam * cp.sum(cp.abs(x) if penalty.kind == "parts" else cp.norm(x, axis=0))
    if penalty.gamma > 0:
        cost += penalty.gamma * cp.sum(cp.norm(cp.reshape(x, (2 * ues, aps), order="C"), axis=0))
    model = cp.Problem(cp.Minimize(cost))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        model.solve("CLARABEL", tol_gap_rel=tolerance, max_iter=max_iterations, max_threads=1)
    weights = (x.value[0] + 1j * x.value[1]).reshape(ues, aps).T
    objective = problem.cost(weights) + penalty(weights)
    gap = tolerance if model.status == "optimal" else np.inf  # Clarabel's own certificate
    return Solution(weights, objective, gap, model.solver_stats.num_iters)
