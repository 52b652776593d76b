"""Figures 8 and 9: the accuracy of each solver against its iterations, and its time."""

import itertools
import timeit
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cfpipe.core.arrays import Floats, adjoint
from cfpipe.report.chart import COLOURS, DASHES, MARKERS, Chart, Kind, Panel, Series
from cfpipe.report.claims import claim_row, stated
from cfpipe.report.words import MATH
from cfpipe.solvers.conic import solve_cvxpy
from cfpipe.solvers.newton import solve_newton
from cfpipe.solvers.problem import Penalty, Problem, Solution
from cfpipe.solvers.proximal import solve_proximal

_PAPERS = "Algorithms 1–3"
SOLVERS: dict[str, Callable[..., Solution]] = {
    _PAPERS: solve_proximal,
    "Newton": solve_newton,
    "CVXPY": solve_cvxpy,
}
#: The (λ, γ) that are shown.
SETTINGS = tuple(itertools.product((1e-4, 1e-2, 1e-1), (0.0, 1e-2)))
PAPER_ACCURACY = 1e-4
_FINAL_ACCURACY = 1e-9
_FLOOR = 1e-12


def random_problem(aps: int, ues: int, rng: np.random.Generator) -> Problem:
    """Random matrices and vectors, as in the paper, which does not give their distribution.

    Δ_k is a dense complex Wishart matrix with 2L degrees of freedom and mean I; b_k is CN(0, I/L).
    """
    roots = rng.standard_normal((ues, aps, 4 * aps)).view(complex) / np.sqrt(4 * aps)
    target = rng.standard_normal((ues, 2 * aps)).view(complex) / np.sqrt(2 * aps)
    return Problem.from_dense(roots @ adjoint(roots), target)


@dataclass(frozen=True)
class Trace:
    """One solver on one problem: Δf / |f*| after some numbers of iterations, and its time."""

    iterations: Floats
    accuracy: Floats
    seconds: float


def trace_solvers(problem: Problem, penalty: Penalty) -> dict[str, Trace]:
    """f* is the least objective that any solver ends with. Times are to the paper's accuracy."""
    finals = {name: solve(problem, penalty, _FINAL_ACCURACY) for name, solve in SOLVERS.items()}
    best = min(final.objective for final in finals.values())
    traces = {}
    for name, solve in SOLVERS.items():
        last = max(finals[name].iterations, 1)
        points = 30 if name == _PAPERS else 5
        limits = np.unique(np.geomspace(1, last, points).round())
        reached = [solve(problem, penalty, _FINAL_ACCURACY, int(n)) for n in limits[:-1]]
        objectives = np.array([x.objective for x in (*reached, finals[name])])
        excess = (objectives - best) / (abs(best) or 1)
        times = timeit.repeat(partial(solve, problem, penalty, PAPER_ACCURACY), number=1, repeat=3)
        traces[name] = Trace(limits, np.maximum(excess, _FLOOR), min(times))
    return traces


def convergence_charts(traces: dict[str, list[dict[str, Trace]]]) -> list[Chart]:
    """From each problem's traces, one for each of `SETTINGS`."""
    accuracy, timing = [], []
    for problem, by_setting in traces.items():
        bars = []
        for s, solver in enumerate(SOLVERS):
            series = []
            for i, (lam, gamma) in enumerate(SETTINGS):
                trace = by_setting[i][solver]
                kind: Kind = "level" if solver == _PAPERS else "curve"
                style = COLOURS[1 + i // 2], MARKERS[i // 2], DASHES[i % 2]
                label = f"$λ$ = {lam:g}, $γ$ = {gamma:g}".replace("$", MATH)
                series.append(Series(label, trace.iterations, trace.accuracy, kind, *style))
            options = {"xscale": "log", "yscale": "log", "ylim": (_FLOOR / 3, 10)}
            title = f"{problem}: {solver}"
            accuracy.append(Panel(title, "Iterations", "Δf / |f*|", series, options=options))
            seconds = np.array([setting[solver].seconds for setting in by_setting])
            places = np.arange(len(SETTINGS))
            bars.append(Series(solver, places, seconds, "dots", COLOURS[2 * s], MARKERS[s]))
        ticks = [f"{lam:g}\n{gamma:g}" for lam, gamma in SETTINGS]
        x_label = "λ (above) and γ (below)"
        timing.append(Panel(problem, x_label, "Time (s)", bars, ticks, {"yscale": "log"}))
    return [
        Chart("fig8_convergence", "Figure 8. Accuracy against iterations.", accuracy),
        Chart("fig9_solver_time", "Figure 9. Time to reach Δf / |f*| ≤ 1e-4.", timing, 2, 2.5),
    ]


def solver_claim_rows(runs: list[dict[str, Trace]]) -> list[dict[str, Any]]:
    """From the traces of one problem, for each of `SETTINGS`. They have no intervals."""
    paper = [run[_PAPERS] for run in runs]
    steps = [x.iterations[x.accuracy <= PAPER_ACCURACY].min(initial=np.inf) for x in paper]
    lead = [run["CVXPY"].seconds / run[_PAPERS].seconds for run in runs]
    ours = {
        "error": max(x.accuracy[-1] for x in paper),
        "iterations": steps[SETTINGS.index((0.1, 0))] / steps[0],
        "lead": min(lead),
        "change_of_lead": lead[0] / lead[-1],
    }
    return [claim_row(claim, ours[name]) for name, claim in stated("solvers").items()]
