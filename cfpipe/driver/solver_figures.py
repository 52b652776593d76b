"""The `solver_figures` target: the solvers on a random problem and on a study's first network."""

from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from cfpipe.network.topology import network_from_arrays
from cfpipe.pipeline.builder import Builder
from cfpipe.pipeline.progress import Progress
from cfpipe.pipeline.study import Point, Study
from cfpipe.report.drawing import FORMATS, save_chart
from cfpipe.schemes.context import Statistics
from cfpipe.solvers.problem import Penalty, Problem
from cfpipe.statistics.channels import Channels

SOLVER_FIGURES = [
    f"{n}.{kind}" for n in ("fig8_convergence", "fig9_solver_time") for kind in FORMATS
]


def problems(point: Point) -> dict[str, Problem]:
    """A random problem of the point's size, and S-LSFD's on its first network."""
    from cfpipe.report.convergence import random_problem

    model = point.model
    network = network_from_arrays(model, 0, point.source.arrays(model, 0))
    stats = Statistics(Channels(network, model), model.combiners[0], model)
    rng = np.random.default_rng(model.seed)
    return {
        "Random": random_problem(model.network.aps, model.network.ues, rng),
        "Network": Problem.from_quadratic(
            stats.uplink(normalize=model.sparsity.normalize_combiners)
        ),
    }


def write_solver_figures(folder: Path, study: Study, builder: Builder, progress: Progress) -> None:
    """Runs in this process, one solve at a time, so that the times are comparable."""
    from cfpipe.report.convergence import SETTINGS, convergence_charts, trace_solvers
    from cfpipe.solvers.conic import require_cvxpy

    require_cvxpy()
    keys = study.points[0].model.sparsity
    progress.start(2 * len(SETTINGS), "problems")
    traces: dict[str, list] = {}
    with threadpool_limits(1):
        for name, problem in problems(study.points[0]).items():
            for lam, gamma in SETTINGS:
                builder.executor.check_stop()
                penalty = Penalty(keys.scale * lam, keys.scale * gamma, keys.penalty)
                traces.setdefault(name, []).append(trace_solvers(problem, penalty))
                progress.advance(1)
    (folder / "figures").mkdir(parents=True)
    for chart in convergence_charts(traces):
        save_chart(chart, folder / "figures")
