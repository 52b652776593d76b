"""Solves that meet their tolerance or raise."""

from collections.abc import Sequence

from cfpipe.core.arrays import Bools, Complexes
from cfpipe.core.errors import ConvergenceError
from cfpipe.solvers.newton import solve_newton_path
from cfpipe.solvers.problem import Penalty, Problem, Solution
from cfpipe.solvers.proximal import solve_proximal
from cfpipe.statistics.moments import Quadratic


def solve_path(
    problem: Problem, penalties: Sequence[Penalty], solver: str = "newton", tolerance: float = 1e-9
) -> list[Solution]:
    """The solutions for penalties that differ only in λ."""
    if solver == "newton":
        solutions = solve_newton_path(problem, penalties, tolerance)
    else:
        solutions = [solve_proximal(problem, penalty, tolerance) for penalty in penalties]
    for penalty, solution in zip(penalties, solutions, strict=True):
        if not solution.gap <= tolerance:
            raise ConvergenceError(
                f"the {solver} solver stopped at a relative duality gap of {solution.gap:.1e} "
                f"after {solution.iterations} iterations, at s·λ = {penalty.lam:g} and "
                f"s·γ = {penalty.gamma:g}; raise sparsity.tolerance ({tolerance:g}) to accept that"
            )
    return solutions


def optimal_weights(quadratic: Quadratic, serves: Bools | None = None) -> Complexes:
    """a_k = √p_k Δ_k⁻¹ ξ_k on the links in `serves`, which maximises each SINR there: (ap, ue)."""
    problem = Problem.from_quadratic(quadratic)
    if serves is not None:
        problem = problem.restricted(serves)
    return solve_path(problem, [Penalty()])[0].weights
