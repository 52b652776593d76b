"""The `solver_figures` target: the solvers on a random problem and on a study's first network."""

from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from cfpipe.cluster.executor import Executor
from cfpipe.cluster.progress import Progress
from cfpipe.core.errors import InputError
from cfpipe.core.registry import BUILT_IN, Registry
from cfpipe.pipeline.inputs import Inputs, Setup
from cfpipe.report.drawing import FORMATS, save_chart
from cfpipe.report.summary_files import write_csv
from cfpipe.solvers.problem import Penalty, Problem
from cfpipe.study.loading import Point, Study

SOLVER_CLAIMS = "solver_claims.csv"
SOLVER_FIGURES = [
    *(f"{name}.{kind}" for name in ("fig8_convergence", "fig9_solver_time") for kind in FORMATS),
    SOLVER_CLAIMS,
]


def problems(point: Point, blocks: Registry = BUILT_IN) -> dict[str, Problem]:
    """A random problem of the point's size, and S-LSFD's on its first network."""
    from cfpipe.report.convergence import random_problem

    model = point.model
    setup = Setup(Inputs(model, blocks, point.source), 0)
    stats = setup.runner.statistics(model.combiners[0], model)
    rng = np.random.default_rng(model.seed)
    return {
        "Random": random_problem(model.network.aps, model.network.ues, rng),
        "Network": Problem.from_quadratic(
            stats.uplink(normalize=model.sparsity.normalize_combiners)
        ),
    }


def write_solver_figures(
    folder: Path, study: Study, executor: Executor, progress: Progress
) -> None:
    """Runs in this process, one solve at a time, so that the times are comparable."""
    from cfpipe.report.convergence import (
        SETTINGS,
        convergence_charts,
        solver_claim_rows,
        trace_solvers,
    )
    from cfpipe.solvers.conic import require_cvxpy

    if study.points[0].model.network.ue_antennas > 1:
        raise InputError(
            "network.ue_antennas: Figures 8 and 9 need UEs with one antenna; remove it"
        )
    require_cvxpy()
    keys = study.points[0].model.sparsity
    traces: dict[str, list] = {}
    with threadpool_limits(1):
        for name, problem in problems(study.points[0], study.blocks).items():
            for lam, gamma in SETTINGS:
                executor.check_stop()
                penalty = Penalty(keys.scale * lam, keys.scale * gamma, keys.penalty)
                traces.setdefault(name, []).append(trace_solvers(problem, penalty))
                progress.show()
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    for chart in convergence_charts(traces):
        save_chart(chart, folder / "figures")
    write_csv(folder / "figures" / SOLVER_CLAIMS, solver_claim_rows(traces["Random"]))
