"""From the points' results to the summary, the claims, the tables and the figures."""

import json
import re
from collections.abc import Callable, Collection, Iterable
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from toolz import unique

from cfpipe.cluster.executor import Executor, Task
from cfpipe.cluster.progress import Progress
from cfpipe.core.errors import InputError, suggest
from cfpipe.core.records import OUR_NAMES
from cfpipe.pipeline.builder import Builder
from cfpipe.report.chart import Chart
from cfpipe.report.claims import claim_rows, paper_points
from cfpipe.report.comparison import Comparison
from cfpipe.report.drawing import save_chart
from cfpipe.report.entries import figure_of, table_of
from cfpipe.report.figures import is_the_papers, usual_figures
from cfpipe.report.parameters import parameter_rows, parameters_latex
from cfpipe.report.results import LINKS, PointResults
from cfpipe.report.summary_files import Row, budget_rows, summary_layout, summary_rows, write_csv
from cfpipe.report.tables import overview
from cfpipe.storage.stores import create_store, seal
from cfpipe.study.references import REFERENCE

#: Fewer schemes than this are summarised in the run's own process, which may have no workers yet.
#: A scheme counts once more for each 300 networks.
_LEAST_FOR_WORKERS = 60


class Report:
    """Knows its files from the start, and reads the cache once its rows are there."""

    def __init__(self, builder: Builder) -> None:
        self.builder, self.study = builder, builder.study
        self.config = self.study.resolved_config()
        self.points = [
            PointResults(x.point.scenario, x.point.swept, x.point.axes, x.point.model, x.contents)
            for x in builder.plans
        ]
        self.solver_claims: list[dict[str, Any]] = []
        self.chart = cache(self._chart)
        # What a block records shows only as it runs, but its code has the names.
        code = [x.reach.words for x in self.study.blocks if x.source_digest]
        words = set(OUR_NAMES).union(*(each for each in code if "record" in each))
        asked = json.dumps(self.config["report"])
        self._prepare(expected={x for x in words if re.search(rf'"{re.escape(x)}[_"]', asked)})

    def _prepare(self, expected: Collection[str] = ()) -> None:
        study = self.study
        try:
            self.comparison = Comparison(
                self.points, study.baseline, study.report, expected, is_the_papers(self.points)
            )
            authors = self._entries(figure_of, "figures")
            self.own_tables = self._entries(table_of, "tables")
        except InputError as error:
            raise InputError(f"{study.origin}: {error}") from None
        shown, others = usual_figures(self.comparison)
        self.figures = {"overview": shown["overview"]} | authors | shown | authors
        self.more_figures = {name: others[name] for name in others if name not in authors}

    def _entries(self, make: Callable[..., Any], kind: str) -> dict[str, Any]:
        found = {}
        for name, entry in getattr(self.study.report, kind).items():
            try:
                found[name] = make(self.comparison, entry)
            except InputError as error:
                raise InputError(f"report.{kind}.{name}.{error}") from None
        return found

    def _csv_files(self) -> dict[str, Callable[[], Iterable[Row]]]:
        """Those that the study has, each with what gives its rows."""
        comparison, words = self.comparison, self.comparison.words
        entries = {entry for point in self.points for entry in point.entries.values()}
        files: dict[str, Any] = {
            "summary.csv": lambda: summary_rows(comparison),
            "comparison.csv": comparison.rows,
            "tables/parameters.csv": lambda: parameter_rows(self.study, words),
        }
        if paper_points(self.points):
            files["claims.csv"] = lambda: self.claims
        if any(entry.sparse and entry.link != "joint" for entry in entries):
            files["budget.csv"] = lambda: budget_rows(comparison, self.points)
        if any(entry.link == "joint" for entry in entries):
            files["joint.csv"] = lambda: summary_rows(comparison, joint=True)
        return files

    @cached_property
    def tables(self) -> list[str]:
        own = (f"tables/{name}.{kind}" for name in self.own_tables for kind in ("tex", "csv"))
        usual = "summary.zarr", *self._csv_files(), "comparison.tex", "tables/parameters.tex"
        return list(unique([*usual, *own]))

    @cached_property
    def warnings(self) -> list[str]:
        words = self.comparison.words
        known = set(self.comparison.measures)
        keys = self.points[0].model.flat()
        for method in self.comparison.methods if words.labels else ():
            known |= {*method.keys, *map(words.plain, method.keys.values())}
            known |= set(method.point.components)
        return [
            f"report.labels: nothing in this study is called {name}; {suggest(name, sorted(known))}"
            for name in words.labels
            if name not in {*known, *keys} and self.comparison.parts(name)[0] not in known
        ]

    def summarise(self, progress: Progress) -> None:
        """It reads only what the study keeps, so no figure depends on what else is cached."""
        builder = self.builder
        kinds = builder.kept - {"statistics"}
        cached = [builder.stored(plan, plan.of_kinds(kinds)) for plan in builder.plans]
        for point, stored in zip(self.points, cached, strict=True):
            point.stored = stored
        if not self.comparison.reduced:
            recorded = sorted(set().union(*(stored.recorded() for stored in cached)))
            for point in self.points:
                for link in REFERENCE.keys() & point.contents:
                    point.contents[link]["recorded"] = recorded
            self._prepare()
            work = sum(len(x.entries) * (1 + x.model.setups / 300) for x in self.points)
            executor = builder.executor if work > _LEAST_FOR_WORKERS else Executor()
            self.comparison.reduce(executor, progress)

    @cached_property
    def claims(self) -> list[dict[str, Any]]:
        return [*claim_rows(self.points), *self.solver_claims]

    def _chart(self, name: str) -> Chart:
        return (self.figures | self.more_figures)[name](name)

    def write_tables(self, folder: Path) -> None:
        comparison, words = self.comparison, self.comparison.words
        create_store(folder / "summary.zarr", summary_layout(comparison, self.study, self.config))
        seal(folder / "summary.zarr")
        (folder / "tables").mkdir(exist_ok=True)
        for name, rows in self._csv_files().items():
            write_csv(folder / name, rows())
        latex = {"comparison": overview(comparison, words.for_print, LINKS).latex()}
        latex["tables/parameters"] = parameters_latex(parameter_rows(self.study, words.for_print))
        for name, table in self.own_tables.items():
            latex[f"tables/{name}"] = table(words.for_print).latex()
            write_csv(folder / "tables" / f"{name}.csv", table(words).records())
        for name, text in latex.items():
            (folder / f"{name}.tex").write_text(text, encoding="utf-8")

    def draw(self, folder: Path, names: Collection[str], progress: Progress) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        # The largest first, so that the workers end together.
        charts = sorted(map(self.chart, names), key=lambda chart: -len(chart.panels))
        tasks = (Task(save_chart, (chart, folder), seconds=1) for chart in charts)
        list(self.builder.executor.map(tasks, progress))
