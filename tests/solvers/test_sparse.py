import cvxpy as cp
import numpy as np
import pytest
from helpers import small, small_statistics

import cfpipe
from cfpipe.core.errors import ConvergenceError, InputError
from cfpipe.driver.solver_figures import problems
from cfpipe.report.convergence import SETTINGS
from cfpipe.solvers.certified import solve_path
from cfpipe.solvers.conic import solve_cvxpy
from cfpipe.solvers.newton import solve_newton, solve_newton_path
from cfpipe.solvers.problem import Penalty, Problem
from cfpipe.solvers.proximal import solve_proximal
from cfpipe.study.loading import load_study


def judge(delta, target, penalty):
    """The problem as the model states it, from dense matrices."""
    a = cp.Variable(target.T.shape, complex=True)
    cost = sum(
        cp.sum_squares(np.linalg.cholesky(matrix).conj().T @ a[:, k])
        - 2 * cp.real(target[k].conj() @ a[:, k])
        for k, matrix in enumerate(delta)
    )
    sizes = cp.abs(a) if penalty.kind == "modulus" else cp.abs(cp.real(a)) + cp.abs(cp.imag(a))
    groups = cp.norm(cp.hstack([cp.real(a), cp.imag(a)]), axis=1)
    problem = cp.Problem(
        cp.Minimize(cost + penalty.lam * cp.sum(sizes) + penalty.gamma * cp.sum(groups))
    )
    problem.solve("CLARABEL", tol_gap_rel=1e-10, tol_gap_abs=1e-10)
    return problem.value, a.value


@pytest.mark.parametrize("kind", ["modulus", "parts"])
@pytest.mark.parametrize("gamma", [0, 0.02, 3])
@pytest.mark.parametrize("combiner", ["L-MMSE", "MR"])
def test_every_solver_agrees_with_cvxpy(kind, gamma, combiner):
    quadratic = small_statistics(1, combiner).uplink(normalize=kind == "parts")
    problem, penalty = Problem.from_quadratic(quadratic), Penalty(0.2, gamma, kind)
    value, weights = judge(quadratic.dense()[0], problem.target.T, penalty)
    for solve in solve_newton, solve_proximal, solve_cvxpy:
        solution = solve(problem, penalty)
        assert solution.gap <= 1e-9
        assert solution.objective == pytest.approx(value, rel=1e-7)
    ours = solve_newton(problem, penalty, 1e-13)
    assert ours.objective == pytest.approx(problem.cost(ours.weights) + penalty(ours.weights))
    np.testing.assert_allclose(ours.weights, weights, atol=2e-3 * np.abs(weights).max())
    assert 0 < ours.serves.sum() < weights.size


def random_problem(rng):
    aps, ues, width = rng.integers(1, [20, 6, 5])
    scale = 10 ** rng.uniform(-3, 1, (aps, ues))
    factor = rng.standard_normal((aps, ues, 2 * width)).view(complex) * scale[..., None]
    diagonal = scale**2 * 10 ** rng.uniform(-4, 1, (aps, ues)) * (rng.random((aps, ues)) > 0.1)
    return Problem(diagonal, factor, factor[..., 0] * 10 ** rng.uniform(-1, 1, ues))


@pytest.mark.parametrize("seed", range(8))
def test_no_nearby_point_beats_a_solution_by_more_than_its_gap(seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        problem = random_problem(rng)
        gamma, kind = rng.choice([0, 10 ** rng.uniform(-4, 2)]), rng.choice(["modulus", "parts"])
        penalties = [
            Penalty(lam, gamma, kind) for lam in (0, *np.sort(10 ** rng.uniform(-5, 2, 3)))
        ]
        for penalty, solution in zip(penalties, solve_newton_path(problem, penalties), strict=True):
            assert solution.gap <= 1e-9
            assert not solution.weights[problem.diagonal == 0].any()
            step = rng.standard_normal((*problem.diagonal.shape, 2)).view(complex)[..., 0]
            moved = solution.weights + 1e-4 * step * (problem.diagonal > 0)
            floor = solution.objective - 2e-9 * abs(solution.objective)
            assert problem.cost(moved) + penalty(moved) >= floor
            assert solve_newton(problem, penalty).objective == pytest.approx(
                solution.objective, 3e-9
            )


@pytest.mark.parametrize("name", ["Random", "Network"])
def test_the_papers_algorithms_converge_on_the_problems_of_figure_8(name):
    problem = problems(load_study().points[0])[name]
    for lam, gamma in SETTINGS:
        penalty = Penalty(2 * lam, 2 * gamma)
        best, theirs = solve_newton(problem, penalty), solve_proximal(problem, penalty, 1e-4)
        assert -1e-9 <= (theirs.objective - best.objective) / abs(best.objective) <= 1e-4


def test_the_papers_algorithms_run_in_the_pipeline():
    fast, paper = (
        cfpipe.simulate(small(sparsity__solver=s))["default"] for s in ("newton", "paper")
    )
    assert 0 < paper["weights"]["S-LSFD_gap"].max() <= 1e-9
    assert not paper["weights"]["S-LSFD"].equals(fast["weights"]["S-LSFD"])
    np.testing.assert_allclose(paper["uplink"].se, fast["uplink"].se, atol=0.01)


def test_a_solve_that_misses_its_tolerance_raises():
    problem = Problem.from_quadratic(small_statistics().uplink())
    assert solve_newton(problem, Penalty(1.0), max_iterations=0).gap > 1e-9
    with pytest.raises(ConvergenceError, match="duality gap of .* raise sparsity.tolerance"):
        solve_path(problem, [Penalty(0.01, 0.01)], tolerance=1e-60)


def test_a_users_dense_problem():
    stats, dense = small_statistics(), cfpipe.delta_xi(small())
    ours = cfpipe.solve_sparse(dense.delta, dense.xi, 0.1, 0.1, power_mw=dense.power_mw, scale=2)
    expected = stats.weights("S-LSFD", 0.1, 0.1)
    np.testing.assert_allclose(ours.weights, expected, atol=1e-3)
    assert (ours.serves == (expected != 0)).all()
    plain = cfpipe.solve_sparse(dense.delta, dense.xi, 0).weights
    expected = np.linalg.solve(dense.delta.values, dense.xi.values[..., None])[..., 0]
    np.testing.assert_allclose(plain.T, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("delta", "lam", "message"),
    [
        (np.ones((1, 3, 3)), 0, "give .ue, ap, ap."),
        (np.ones((1, 2, 2)), 0, "not positive definite"),
        ([[[1, 0.5], [0, 1]]], 0, "not Hermitian"),
        ([[[1, 0], [0, np.nan]]], 0, "not finite"),
        ([np.eye(2)], -1, "lam: should be greater than or equal to 0"),
    ],
)
def test_a_users_wrong_problem(delta, lam, message):
    with pytest.raises(InputError, match=message):
        cfpipe.solve_sparse(delta, np.ones((1, 2)), lam)


def test_a_large_problem_whose_aps_are_regrouped_has_the_same_solution(monkeypatch):
    quadratic = small_statistics(network__aps=45, network__ues=9, network__side_m=600).uplink()
    plain = solve_newton(Problem.from_quadratic(quadratic), Penalty(0.2, 0.5), 1e-13)
    monkeypatch.setattr("cfpipe.solvers.problem._LARGE", 0)
    problem = Problem.from_quadratic(quadratic)
    assert (np.diff(problem.lane_order[:45]) < 0).any()
    np.testing.assert_allclose(
        solve_newton(problem, Penalty(0.2, 0.5), 1e-13).weights, plain.weights, atol=1e-5
    )


@pytest.mark.parametrize("entries", [0, 10**9], ids=["UE by UE", "together"])
@pytest.mark.parametrize("share", [0.3, 0.9])
def test_optimal_weights_solve_the_dense_system_on_their_links(monkeypatch, entries, share):
    monkeypatch.setattr("cfpipe.solvers.optimal._COMPILED_ENTRIES", entries)
    stats = small_statistics()
    serves = np.random.default_rng(0).random((8, 5)) < share
    weights = cfpipe.optimal_weights(stats.uplink("dcc", packed=True), serves)
    for k, (delta, xi) in enumerate(zip(*stats.uplink("dcc").dense(), strict=True)):
        aps = serves[:, k] & stats.network.serves[:, k]
        expected = (
            np.linalg.solve(delta[np.ix_(aps, aps)], xi[aps])
            * stats.uplink("dcc").power_mw[k] ** 0.5
        )
        np.testing.assert_allclose(weights[aps, k], expected, rtol=1e-8)
        assert not weights[~aps, k].any()
