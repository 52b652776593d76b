"""From the points' stores to the summary, the claims, the tables and the figures."""

from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any

from cfpipe.cluster.executor import Task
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

_TASKS, _SETUPS_PER_TASK = 64, 60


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

        shares = sum(point.model.setups + 20 for point in self.points) // _SETUPS_PER_TASK

        def on_the_workers(wanted: list[Wanted]) -> list[Any]:
            step = -(-len(wanted) // min(_TASKS, shares))
            tasks = [Task(reduce_all, (wanted[i : i + step],)) for i in range(0, len(wanted), step)]
            done = dict(self.builder.executor.map(tasks, progress))
            return [result for task in tasks for result in done[task]]

        if not self.comparison.reduced:
            self.comparison.reduce(on_the_workers if shares > 2 else reduce_all)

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
        tasks = (Task(save_chart, (self.chart(name), folder), costs.FIGURE_S) for name in names)
        for task, _ in self.builder.executor.map(tasks, progress):
            progress.advance(task.cost)
