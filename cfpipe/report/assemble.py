"""From the points' stores to the summary, claims, figures and page."""

from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from cfpipe.cluster.executor import Task
from cfpipe.cluster.progress import Progress
from cfpipe.pipeline import costs
from cfpipe.pipeline.builder import Builder
from cfpipe.pipeline.plan import StorePlan
from cfpipe.report.chart import Chart
from cfpipe.report.claims import claim_rows
from cfpipe.report.drawing import save_chart
from cfpipe.report.figures import Figures, by_scenario
from cfpipe.report.page import write_page
from cfpipe.report.results import PointResults, point_results
from cfpipe.report.summary import Summary, budgeted, summarise
from cfpipe.report.tables import (
    Summarised,
    budget_rows,
    summary_rows,
    write_csv,
    write_summary_store,
)

_TASKS = 64


class Report:
    """Knows its files from the start, and reads the stores once they are built."""

    def __init__(self, builder: Builder) -> None:
        self.builder, self.study = builder, builder.study
        self.points = point_results(self.study, builder.plans)
        self._summaries: dict[PointResults, Summary] = {}
        self.solver_claims: list[dict[str, Any]] = []
        self._charts: dict[str, Chart] = {}
        self.figures = Figures(self.points, self._summaries).makers
        self.more_figures: dict[str, Any] = {}

    @property
    def tables(self) -> list[str]:
        budget = ["budget.csv"] * any(map(budgeted, self.points))
        joint = ["joint.csv"] * any(point.on("joint") for point in self.points)
        return ["summary.zarr", "summary.csv", "claims.csv", *budget, *joint]

    @property
    def summarised_stores(self) -> list[StorePlan]:
        return [
            x for x in self.builder.kept if x.kind in ("topology", "uplink", "downlink", "joint")
        ]

    @property
    def drawn_stores(self) -> list[StorePlan]:
        """What the maps read besides."""
        firsts = {id(points[0].model) for points in by_scenario(self.points)}
        return [
            x
            for x in self.builder.kept
            if x.kind in ("paths", "weights") and id(x.point.model) in firsts
        ]

    def summarise(self, progress: Progress) -> None:
        if self._summaries:
            return
        for point, plans in zip(self.points, self.builder.plans, strict=True):
            stores = {
                kind: self.builder.store(x) for kind, x in plans.items() if kind != "statistics"
            }
            point.stores.update({kind: store for kind, store in stores.items() if store})
            self._summaries[point] = Summary()
        wanted = [(point, name) for point in self.points for name in (*point.entries, None)]
        large = sum(point.model.setups + 20 for point in self.points) > 1000
        step = -(-len(wanted) // _TASKS) if large else len(wanted)
        tasks = [
            Task(summarise, (wanted[first : first + step],))
            for first in range(0, len(wanted), step)
        ]
        done = (
            self.builder.executor.map(tasks, progress) if large else [(tasks[0], summarise(wanted))]
        )
        for task, results in done:
            for (point, name), result in zip(task.arguments[0], results, strict=True):
                if name:
                    self._summaries[point][name] = result
                else:
                    self._summaries[point].out_of_coverage = result
        places = {(point.scenario, *point.swept.values()): point for point in self.points}
        for point in self.points:
            if other := places.get((point.model.sparsity.baseline, *point.swept.values())):
                self._summaries[point].baseline = other, self._summaries[other]

    @property
    def summarised(self) -> Summarised:
        return list(self._summaries.items())

    @cached_property
    def claims(self) -> list[dict[str, Any]]:
        return claim_rows(self.points) + self.solver_claims

    def chart(self, name: str) -> Chart:
        if name not in self._charts:
            self._charts[name] = self.figures[name](name)
        return self._charts[name]

    def write_tables(self, folder: Path) -> None:
        points = self.summarised
        write_summary_store(folder / "summary.zarr", points, self.study.resolved_config())
        write_csv(folder / "summary.csv", summary_rows(points))
        write_csv(folder / "claims.csv", self.claims)
        if "budget.csv" in self.tables:
            write_csv(folder / "budget.csv", budget_rows(points))
        if "joint.csv" in self.tables:
            write_csv(folder / "joint.csv", summary_rows(points, joint=True))

    def draw(self, folder: Path, names: Collection[str], progress: Progress) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        tasks = (Task(save_chart, (self.chart(name), folder), costs.FIGURE_S) for name in names)
        for task, _ in self.builder.executor.map(tasks, progress):
            progress.advance(task.cost)

    def write_page(
        self,
        path: Path,
        pictures: dict[str, Path],
        work: dict[str, Any],
        warnings: Sequence[str] = (),
    ) -> None:
        """`pictures` has each figure's PNG, and `work` what each stage of this run did."""
        shown = [(self.chart(name), pictures[name]) for name in self.figures]
        write_page(path, self.study, self.summarised, shown, self.claims, work)
