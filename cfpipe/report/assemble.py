"""From the points' stores to the summary, claims, figures and page."""

from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from cfpipe.cluster.executor import Task
from cfpipe.cluster.progress import Progress
from cfpipe.pipeline import costs
from cfpipe.pipeline.builder import Builder
from cfpipe.report.chart import Chart
from cfpipe.report.claims import claim_rows
from cfpipe.report.comparison import Comparison
from cfpipe.report.drawing import save_chart
from cfpipe.report.figures import Figures
from cfpipe.report.methods import Baselines
from cfpipe.report.page import write_page
from cfpipe.report.results import PointResults, point_results
from cfpipe.report.summary import Summary, Wanted, budgeted, summarise, summarise_points
from cfpipe.report.tables import (
    Summarised,
    budget_rows,
    summary_rows,
    write_csv,
    write_summary_store,
)

_TASKS, _SETUPS_PER_TASK = 64, 60


class Report:
    """Knows its files from the start, and reads the stores once they are built."""

    def __init__(self, builder: Builder) -> None:
        self.builder, self.study = builder, builder.study
        self.points = point_results(self.study, builder.specs)
        self.solver_claims: list[dict[str, Any]] = []
        self._charts: dict[str, Chart] = {}
        self._figures = Figures(self.points)
        self.figures, self.more_figures = self._figures.makers, self._figures.more
        self._summaries: dict[PointResults, Summary] = {}

    @property
    def tables(self) -> list[str]:
        tables = ["summary.zarr", "summary.csv", "comparison.csv", "comparison.tex", "claims.csv"]
        if any(map(budgeted, self.points)):
            tables.append("budget.csv")
        if any(point.on("joint") for point in self.points):
            tables.append("joint.csv")
        return tables

    def summarise(self, progress: Progress) -> None:
        """It reads only the stores that the study keeps, so no figure depends on the cache."""
        kept = set(self.builder.kept)
        for point, specs in zip(self.points, self.builder.specs, strict=True):
            wanted = {kind: x for kind, x in specs.items() if x in kept and kind != "statistics"}
            point.stores.update(
                {k: store for k, x in wanted.items() if (store := self.builder.store(x))}
            )

        shares = sum(point.model.setups + 20 for point in self.points) // _SETUPS_PER_TASK

        def on_the_workers(wanted: list[Wanted]) -> list[Any]:
            step = -(-len(wanted) // min(_TASKS, shares))
            tasks = [Task(summarise, (wanted[i : i + step],)) for i in range(0, len(wanted), step)]
            done = dict(self.builder.executor.map(tasks, progress))
            return [result for task in tasks for result in done[task]]

        if not self._summaries:
            baselines = Baselines(self.points, self.study.baseline)
            self._summaries = summarise_points(
                self.points, baselines, on_the_workers if shares > 2 else None
            )
            self.comparison = Comparison(self._summaries, baselines, self._figures.is_paper)

    @property
    def summarised(self) -> Summarised:
        return list(self._summaries.items())

    @cached_property
    def claims(self) -> list[dict[str, Any]]:
        return claim_rows(self.points) + self.solver_claims

    def chart(self, name: str) -> Chart:
        if name not in self._charts:
            self._charts[name] = (self.figures | self.more_figures)[name](name, self.comparison)
        return self._charts[name]

    def write_tables(self, folder: Path) -> None:
        points = self.summarised
        write_summary_store(folder / "summary.zarr", points, self.study.resolved_config())
        write_csv(folder / "summary.csv", summary_rows(points))
        write_csv(folder / "comparison.csv", self.comparison.rows())
        (folder / "comparison.tex").write_text(self.comparison.latex(), encoding="utf-8")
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
        write_page(
            path,
            self.study,
            self.comparison,
            shown,
            self.claims,
            work,
            warnings or self.study.warnings,
        )
