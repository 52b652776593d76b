"""The figures stage: from the points' stores to the summary, claims, figures and page."""

from pathlib import Path
from typing import Any

from cfpipe.pipeline.builder import Builder
from cfpipe.pipeline.executor import Executor
from cfpipe.pipeline.progress import Progress
from cfpipe.pipeline.study import Study
from cfpipe.report.claims import claim_rows
from cfpipe.report.drawing import save_chart
from cfpipe.report.figures import study_charts
from cfpipe.report.page import write_page
from cfpipe.report.results import Entry, PointResults
from cfpipe.report.summary import Summary, summarise
from cfpipe.report.tables import (
    Summarised,
    budget_rows,
    summary_rows,
    write_csv,
    write_summary_store,
)

_TASKS = 64


def point_results(study: Study, builder: Builder) -> list[PointResults]:
    points = []
    for point, plans in zip(study.points, builder.plans, strict=True):
        entries = {}
        for link in "uplink", "downlink", "joint":
            for part in plans[link].parts if link in plans else ():
                if (index := part.slots[0][1]) is not None:
                    schemes = [study.schemes[name] for name in part.subject]
                    axes = tuple(dict.fromkeys(axis for s in schemes for axis in s.axes))
                    name = " + ".join(part.subject)
                    entries[name] = Entry(name, link, index, axes, any(s.sparse for s in schemes))
        stores = {kind: builder.store(plan) for kind, plan in plans.items()}
        points.append(PointResults(point.scenario, point.swept, point.model, stores, entries))
    return points


def summarised(points: list[PointResults], executor: Executor, progress: Progress) -> Summarised:
    step = -(-len(points) // _TASKS)
    tasks = [(points[first : first + step],) for first in range(0, len(points), step)]
    summaries: dict[int, Summary] = {}
    for (batch,), results in executor.map(summarise, tasks, progress):
        summaries |= dict(zip(map(id, batch), results, strict=True))
    return [(point, summaries[id(point)]) for point in points]


def write_report(
    folder: Path, study: Study, builder: Builder, progress: Progress, work: dict[str, Any]
) -> None:
    """`work` has what the earlier stages of this run did."""
    results = point_results(study, builder)
    points = summarised(results, builder.executor, progress)
    config = study.resolved_config()
    charts = study_charts(points)
    (folder / "figures").mkdir(parents=True)
    progress.start(len(charts), "figures")
    largest_first = sorted(charts, key=lambda chart: -len(chart.panels))
    tasks = [(chart, folder / "figures") for chart in largest_first]
    for _ in builder.executor.map(save_chart, tasks, progress):
        progress.advance(1)

    claims = claim_rows(results)
    write_csv(folder / "claims.csv", claims)
    write_summary_store(folder / "summary.zarr", points, config)
    write_csv(folder / "summary.csv", summary_rows(points))
    if budget := list(budget_rows(points)):
        write_csv(folder / "budget.csv", budget)
    if any(point.on("joint") for point in results):
        write_csv(folder / "joint.csv", summary_rows(points, joint=True))
    own = {"seconds": progress.seconds, "computed": {"figures": len(charts)}}
    write_page(folder, points, charts, claims, config, work | {"figures": own})
