"""From the points' stores to the summary, the claims, the tables and the figures."""

import math
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any

from cfpipe.cluster.executor import Task
from cfpipe.cluster.forecast import Step, Workload
from cfpipe.cluster.progress import Progress
from cfpipe.core.errors import InputError, suggest
from cfpipe.pipeline import costs
from cfpipe.pipeline.builder import Builder
from cfpipe.report.chart import Chart
from cfpipe.report.claims import claim_rows
from cfpipe.report.comparison import Comparison
from cfpipe.report.drawing import save_chart
from cfpipe.report.figures import Figures
from cfpipe.report.results import LINKS, point_results
from cfpipe.report.summary import Wanted, reduce_all
from cfpipe.report.summary_files import budget_rows, summary_rows, write_csv, write_summary_store
from cfpipe.report.tables import overview

SUMMARY = "summary_tables"
_MEANS = Step(SUMMARY, "means")
#: Less work than this is done in the run's own process, which may have no workers yet.
_LEAST_FOR_WORKERS_S = 0.3
_TASKS_PER_WORKER = 4


class Report:
    """Knows its files from the start, and reads the stores once they are built."""

    def __init__(self, builder: Builder) -> None:
        self.builder, self.study = builder, builder.study
        self.points = point_results(self.study, builder.specs)
        self.solver_claims: list[dict[str, Any]] = []
        self._charts: dict[str, Chart] = {}
        try:
            self.comparison = Comparison(self.points, self.study.baseline, self.study.report)
            figures = Figures(self.comparison)
        except InputError as error:
            raise InputError(f"{self.study.origin}: {error}") from None
        self.figures, self.more_figures = figures.makers, figures.more
        self.own_tables = figures.tables
        self.comparison.largest_lam = figures.is_paper

    @property
    def tables(self) -> list[str]:
        tables = ["summary.zarr", "summary.csv", "comparison.csv", "comparison.tex", "claims.csv"]
        entries = [entry for point in self.points for entry in point.entries.values()]
        if any(entry.sparse and entry.link != "joint" for entry in entries):
            tables.append("budget.csv")
        if any(entry.link == "joint" for entry in entries):
            tables.append("joint.csv")
        return tables + [f"tables/{x}.{kind}" for x in self.own_tables for kind in ("tex", "csv")]

    @cached_property
    def warnings(self) -> list[str]:
        known = {*self.comparison.measures, *self.comparison.words.keys, "lam", "gamma"}
        for point in self.points if self.study.report.labels else ():
            known |= {point.scenario, *point.entries, *point.model.combiners, *point.components}
            known |= set(map(self.comparison.words.plain, point.swept.values()))
        return [
            f"report.labels: nothing in this study is called {name}; {suggest(name, sorted(known))}"
            for name in self.comparison.words.labels
            if name not in known and name.rpartition("_")[0] not in self.comparison.measures
        ]

    def summarise(self, progress: Progress) -> None:
        """It reads only the stores that the study keeps, so no figure depends on the cache."""
        kept = set(self.builder.kept)
        for point, specs in zip(self.points, self.builder.specs, strict=True):
            for kind, spec in specs.items():
                if spec in kept and kind != "statistics" and (store := self.builder.store(spec)):
                    point.stores[kind] = store

        executor, work_s = self.builder.executor, self._summary_s

        def on_the_workers(wanted: list[Wanted]) -> list[Any]:
            count = min(len(wanted), _TASKS_PER_WORKER * executor.workers())
            size = math.ceil(len(wanted) / count)
            parts = [wanted[first : first + size] for first in range(0, len(wanted), size)]
            tasks = [Task(reduce_all, (part,), {_MEANS: work_s / len(parts)}) for part in parts]
            done = dict(executor.map(tasks, progress))
            return [result for task in tasks for result in done[task]]

        if not self.comparison.reduced:
            self.comparison.reduce(on_the_workers if work_s > _LEAST_FOR_WORKERS_S else reduce_all)

    @cached_property
    def _summary_s(self) -> float:
        return sum(
            costs.summary_seconds(point.model, math.prod(point.distinct(name)))
            for point in self.points
            for name in point.entries
        )

    def summary_workload(self) -> Workload:
        """The run's own process writes the tables, which takes about as long for each scheme."""
        schemes = sum(len(point.entries) for point in self.points)
        return Workload({_MEANS: self._summary_s}, tasks=schemes, serial_s=0.2 + 5e-3 * schemes)

    @cached_property
    def claims(self) -> list[dict[str, Any]]:
        return claim_rows(self.points) + self.solver_claims

    def chart(self, name: str) -> Chart:
        if name not in self._charts:
            self._charts[name] = (self.figures | self.more_figures)[name](name)
        return self._charts[name]

    def write_tables(self, folder: Path) -> None:
        comparison, words = self.comparison, self.comparison.words
        write_summary_store(folder / "summary.zarr", comparison, self.study.resolved_config())
        write_csv(folder / "summary.csv", summary_rows(comparison))
        write_csv(folder / "comparison.csv", comparison.rows())
        write_csv(folder / "claims.csv", self.claims)
        if "budget.csv" in self.tables:
            write_csv(folder / "budget.csv", budget_rows(comparison, self.points))
        if "joint.csv" in self.tables:
            write_csv(folder / "joint.csv", summary_rows(comparison, joint=True))
        latex = {"comparison": overview(comparison, words.for_print, LINKS)}
        for name, table in self.own_tables.items():
            (folder / "tables").mkdir(exist_ok=True)
            latex[f"tables/{name}"] = table(words.for_print)
            write_csv(folder / "tables" / f"{name}.csv", table(words).records())
        for name, table in latex.items():
            (folder / f"{name}.tex").write_text(table.latex(), encoding="utf-8")

    def draw(self, folder: Path, names: Collection[str], progress: Progress) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        # The largest first, so that the workers end together.
        charts = sorted(map(self.chart, names), key=lambda chart: -len(chart.panels))
        load = figures_workload(progress.stage, count=1).load
        tasks = (Task(save_chart, (chart, folder), load) for chart in charts)
        list(self.builder.executor.map(tasks, progress))


def figures_workload(stage: str, count: int) -> Workload:
    return Workload({Step(stage, "figure"): count * costs.FIGURE_S}, tasks=count)
