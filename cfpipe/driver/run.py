"""One run of a study in its results folder: which outputs are due, and making them."""

import errno
import json
import shutil
import time
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from cfpipe import __version__
from cfpipe.core.digests import digest, digest_code
from cfpipe.core.errors import CfpipeError
from cfpipe.driver.solver_figures import SOLVER_FIGURES, write_solver_figures
from cfpipe.pipeline import costs, sizing
from cfpipe.pipeline.builder import Builder
from cfpipe.pipeline.cluster import DaskExecutor
from cfpipe.pipeline.folder import MANIFEST, Folder, try_open
from cfpipe.pipeline.plan import ALL_CODE, StorePlan
from cfpipe.pipeline.progress import Progress
from cfpipe.pipeline.stages import STAGE_OF
from cfpipe.pipeline.store import FORMAT_VERSION, write_atomically
from cfpipe.pipeline.study import Study
from cfpipe.report.assemble import Report
from cfpipe.report.drawing import FORMATS
from cfpipe.report.solver_claims import SOLVER_CLAIMS, read_claims
from cfpipe.report.tables import write_csv

SUMMARY, FIGURES, PAGE, SOLVERS = "summary_tables", "figures", "report_page", "solver_figures"
_SOLVER_CLAIMS = f"figures/{SOLVER_CLAIMS}"


@dataclass(frozen=True)
class Output:
    """What one job of a rule makes. Files and inputs are named from the study's folder."""

    rule: str
    files: tuple[str, ...]
    inputs: tuple[str, ...]
    digest: str
    plan: StorePlan | None = None

    @property
    def name(self) -> str:
        return self.files[0]


class Run:
    def __init__(self, study: Study, root: Path, cores: int) -> None:
        self.study, self.cores = study, cores
        self.folder = Folder(root)
        self.executor = DaskExecutor(study.cluster, self.folder, self._workers)
        self._withdrawn = False
        self._plan()

    def _plan(self) -> None:
        self.builder = builder = Builder(self.folder, self.study, self.executor)
        self.report = report = Report(builder)
        outputs, kept = [], set(builder.kept)
        for plans in builder.plans:
            before: list[str] = []
            for plan in (plan for plan in plans.values() if plan in kept):
                stage = STAGE_OF[plan.kind]
                outputs.append(Output(stage, (plan.name,), tuple(before), plan.digest, plan))
                before += [plan.name] * (stage != "evaluation")
        code = digest_code(*ALL_CODE, "report/*.py", "report/*.html", "driver/solver_figures.py")
        stores = [output.digest for output in outputs]
        self.digest = digest(code, self.study.resolved_config(), self.study.doubts, stores)
        summarised, drawn = (
            [x.name for x in xs] for xs in (report.summarised_stores, report.drawn_stores)
        )
        outputs.append(Output(SUMMARY, (*report.tables, MANIFEST), tuple(summarised), self.digest))
        for name in report.figures:
            files = tuple(f"figures/{name}.{kind}" for kind in FORMATS)
            outputs.append(Output(FIGURES, files, ("summary.zarr", *drawn), self.digest))
        pictures = [f"figures/{name}.png" for name in report.figures]
        outputs.append(Output(PAGE, ("report.html",), ("summary.zarr", *pictures), self.digest))
        self.default = [output.name for output in outputs]
        first = self.study.points[0]
        own = digest(code, first.model.flat(), builder.plans[0]["statistics"].digest)
        outputs.append(
            Output(SOLVERS, tuple(f"figures/{name}" for name in SOLVER_FIGURES), (), own)
        )
        self.outputs = {output.name: output for output in outputs}

    def lock(self) -> None:
        """What was seen of the folder before may be out of date, so this looks again."""
        if not self.folder.locked:
            self.folder.lock()
            self.folder.__dict__.pop("state", None)
            self._plan()

    @cached_property
    def size(self) -> sizing.Size:
        return sizing.measure(self.study, self.builder)

    def _workers(self) -> int:
        return sizing.local_workers(self.size, self.cores)

    def check_fit(self) -> None:
        sizing.check_fit(self.study, self.size, self.folder.root)

    def exists(self, output: Output) -> bool:
        return all((self.folder.root / file).exists() for file in output.files)

    def is_whole(self, output: Output) -> bool:
        """Whatever config it is from."""
        stores = {x: try_open(self.folder.root / x) for x in output.files if x.endswith(".zarr")}
        return self.exists(output) and all(
            x and self.folder.whole(name, x) for name, x in stores.items()
        )

    def is_current(self, output: Output) -> bool:
        """Whether it stands whole under its name, and is this config's."""
        if output.plan:
            return self.builder.published(output.plan) is not None
        made = self.folder.state["files"]
        return all(made.get(file) == output.digest for file in output.files) and self.is_whole(
            output
        )

    def due(self, excuse: bool) -> list[Output]:
        """With `excuse`, what --touch has marked passes, unless anything else must be made."""
        due = [output for output in self.outputs.values() if not self.is_current(output)]
        touched = self.folder.state["touched"]
        needed = [x for x in due if x.rule != SOLVERS or self.exists(x)]
        if excuse and all(touched.get(x.name) == self.digest and self.is_whole(x) for x in needed):
            return [output for output in due if output not in needed]
        return due

    def touch(self, names: Collection[str]) -> None:
        outputs = [self.outputs[name] for name in names]
        stale = [x.name for x in outputs if self.exists(x) and not self.is_current(x)]
        self.folder.state["touched"].update(dict.fromkeys(stale, self.digest))

    def make(self, names: Collection[str], forced: Collection[str]) -> None:
        """Build all these outputs beside the published ones. Their stages overlap."""
        with self._explained():
            self.folder.logs.mkdir(parents=True, exist_ok=True)
            if stores := [name for name in forced if self.outputs[name].plan]:
                self.folder.state["epochs"].update(dict.fromkeys(stores, uuid.uuid4().hex))
                self.folder.save_state()
                self._plan()
            outputs = [self.outputs[name] for name in names]
            progress = Progress(self.study.name, self.folder.logs / "run.log")
            try:
                self._make(
                    [x for x in outputs if x.name in forced or not self.is_current(x)], progress
                )
            finally:
                progress.close()
                self.executor.close()

    def _make(self, due: list[Output], progress: Progress) -> None:
        report, scratch, rules = self.report, self.folder.work / "report", {x.rule for x in due}
        wanted = [output.plan for output in due if output.plan]
        wanted += report.summarised_stores if rules & {SUMMARY, FIGURES, PAGE} else []
        wanted += report.drawn_stores if rules & {FIGURES, PAGE} else []
        figures = [
            output.name[len("figures/") : -len(".pdf")] for output in due if output.rule == FIGURES
        ]
        progress.expect(costs.FIGURE_S * len(figures))
        done = self.builder.build(wanted, progress)
        work: dict[str, Any] = {
            stage: {
                "seconds": done.seconds.get(stage, 0),
                "computed": dict(done.computed.get(stage, {})),
            }
            for stage in dict.fromkeys(STAGE_OF.values())
            if stage in rules or stage in done.seconds
        }
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()
        if SOLVERS in rules:
            write_solver_figures(scratch, self.study, self.executor, progress)
            report.solver_claims = read_claims(scratch / _SOLVER_CLAIMS)
        elif self.is_current(self._output_of(SOLVERS)):
            report.solver_claims = read_claims(self.folder.root / _SOLVER_CLAIMS)
        began = time.monotonic()
        if rules & {SUMMARY, FIGURES, PAGE}:
            report.summarise(progress)
            report.draw(scratch / "figures", figures, progress)
            work["figures"] = {"seconds": time.monotonic() - began, "computed": {}}
        if SUMMARY in rules:
            report.write_tables(scratch)
            (scratch / MANIFEST).write_text(json.dumps(self._manifest()))
        if PAGE in rules:
            folders = {
                name: scratch if name in figures else self.folder.root for name in report.figures
            }
            pictures = {name: folder / f"figures/{name}.png" for name, folder in folders.items()}
            shown = work["figures"] | {"computed": {"figures": len(figures)} if figures else {}}
            report.write_page(scratch / "report.html", pictures, work | {"figures": shown})
        self.executor.check_stop()
        write_atomically(self.folder.logs / "work.json", json.dumps(work).encode())
        for stage, record in work.items():
            made = ", ".join(f"{part} ×{count}" for part, count in record["computed"].items())
            line = f"{record['seconds']:.1f} s of work" + (f": {made}" if made else "")
            progress.note(line, self.folder.logs / f"{stage}.log")

    def _manifest(self) -> dict[str, Any]:
        kept = set(self.builder.kept)
        points = [
            {
                "folder": point.folder,
                "scenario": point.scenario,
                "config": point.model.model_dump(),
                "stores": {kind: plan.digest for kind, plan in plans.items() if plan in kept},
            }
            for point, plans in zip(self.study.points, self.builder.plans, strict=True)
        ]
        files = [
            x
            for name in self.default
            if not self.outputs[name].plan
            for x in self.outputs[name].files
        ]
        return {
            "format_version": FORMAT_VERSION,
            "cfpipe_version": __version__,
            "digest": self.digest,
            "files": files,
            "scheme_files": self.study.resolved_config()["scheme_files"],
            "points": points,
        }

    def publish(self, name: str) -> None:
        """Give an output that `make` has built its name."""
        output, folder = self.outputs[name], self.folder
        with self._explained():
            if not self._withdrawn:
                stores = {x.name: x.digest for x in self.outputs.values() if x.plan}
                files = {f: x.digest for x in self.outputs.values() if not x.plan for f in x.files}
                if retired := folder.withdraw(stores, files):
                    message = (
                        f"moved {len(retired)} stores that this config does not make to unused/"
                    )
                    Progress(self.study.name, folder.logs / "run.log").say(message)
                self._withdrawn = True
            if output.plan:
                self.builder.publish([output.plan])
                return
            for file in output.files:
                if (built := folder.work / "report" / file).exists():
                    folder.publish(built, file)
                    folder.state["files"][file] = output.digest
            folder.save_state()
            if output.rule == SOLVERS and self.is_current(self._output_of(SUMMARY)):
                self._add_solver_claims()

    def _output_of(self, rule: str) -> Output:
        return next(output for output in self.outputs.values() if output.rule == rule)

    def _add_solver_claims(self) -> None:
        """claims.csv cannot wait for Figures 8 and 9, which few runs ask for."""
        root, built = self.folder.root, self.folder.work / "report" / "all_claims.csv"
        earlier = [row for row in read_claims(root / "claims.csv") if row["figure"] < 8]
        write_csv(built, earlier + read_claims(root / _SOLVER_CLAIMS))
        self.folder.publish(built, "claims.csv")

    @property
    def complete(self) -> bool:
        return all(self.is_current(self.outputs[name]) for name in self.default)

    def close(self) -> None:
        try:
            self.executor.close()
            if self.folder.locked:
                with suppress(OSError):
                    if self._withdrawn and self.complete:
                        self.builder.tidy()
                    self.folder.seal()
        finally:
            self.folder.unlock()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        resume = "the same command continues from the finished chunks"
        try:
            yield
        except MemoryError:
            raise CfpipeError(f"out of memory; use fewer --cores, and {resume}") from None
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            problem = "the disk is full; free some space" if full else f"{error}; fix that"
            raise CfpipeError(f"{self.folder.root}: {problem}, and {resume}") from None
