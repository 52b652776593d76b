"""One run of a study in its results folder: which stages are due, and the work of each."""

import errno
import json
import shutil
import time
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from cfpipe import __version__
from cfpipe.cluster.dask_executor import DaskExecutor
from cfpipe.cluster.progress import Progress
from cfpipe.core.digests import digest, digest_code
from cfpipe.core.errors import CfpipeError
from cfpipe.driver import terminal
from cfpipe.driver.solver_figures import SOLVER_FIGURES, write_solver_figures
from cfpipe.pipeline import costs, sizing
from cfpipe.pipeline.builder import Builder
from cfpipe.pipeline.specs import ALL_CODE, StoreSpec
from cfpipe.pipeline.stages import STAGES
from cfpipe.report.answer import terminal_lines
from cfpipe.report.assemble import Report
from cfpipe.report.drawing import FORMATS
from cfpipe.report.solver_claims import SOLVER_CLAIMS, read_claims
from cfpipe.report.tables import write_csv
from cfpipe.storage.folder import MANIFEST, PREVIOUS, Folder, read_json, read_manifest, try_open
from cfpipe.storage.store import FORMAT_VERSION, write_atomically
from cfpipe.study.loading import Study

SUMMARY, FIGURES, PAGE = "summary_tables", "figures", "report_page"
#: A run makes these only on request.
MORE_FIGURES, SOLVERS = "more_figures", "solver_figures"
DEFAULT = (*STAGES, SUMMARY, FIGURES, PAGE)
_SOLVER_CLAIMS = f"figures/{SOLVER_CLAIMS}"
_RESUME = "the same command continues from the finished chunks"


@dataclass(frozen=True)
class Outputs:
    """What a stage makes, named from the study's folder: stores, or files under one digest."""

    files: tuple[str, ...]
    digest: str = ""
    specs: tuple[StoreSpec, ...] = ()


def _figure_files(names: Collection[str]) -> tuple[str, ...]:
    return tuple(f"figures/{name}.{kind}" for name in names for kind in FORMATS)


class Run:
    def __init__(self, study: Study, root: Path, cores: int = 1) -> None:
        self.root, self.cores, self.folder = root, cores, Folder(root)
        self.executor = DaskExecutor(study.cluster, self.folder, self._workers)
        self.worked = False
        self._progress: Progress | None = None
        self.prepare(study)

    def prepare(self, study: Study) -> None:
        study = replace(study, cluster=self.executor.keys)  # with the site's values
        self.study, self.builder = study, Builder(self.folder, study, self.executor)
        self.report = report = Report(self.builder)
        self.__dict__.pop("size", None)
        self.stages: dict[str, Outputs] = {}
        for stage, kinds in STAGES.items():
            specs = tuple(spec for spec in self.builder.kept if spec.kind in kinds)
            self.stages[stage] = Outputs(tuple(spec.name for spec in specs), specs=specs)
        code = digest_code(*ALL_CODE, "report/*.py", "report/*.html", "driver/solver_figures.py")
        stores = [spec.digest for spec in self.builder.kept]
        self.digest = digest(code, study.resolved_config(), study.warnings, stores)
        first = digest(
            code, study.points[0].model.flat(), self.builder.specs[0]["statistics"].digest
        )
        self.stages |= {
            SUMMARY: Outputs((*report.tables, MANIFEST), self.digest),
            FIGURES: Outputs(_figure_files(report.figures), self.digest),
            PAGE: Outputs(("report.html",), self.digest),
            MORE_FIGURES: Outputs(_figure_files(report.more_figures), self.digest),
            SOLVERS: Outputs(tuple(f"figures/{name}" for name in SOLVER_FIGURES), first),
        }

    @cached_property
    def size(self) -> sizing.Size:
        return sizing.measure(self.study, self.builder)

    def _workers(self) -> int:
        return sizing.local_workers(self.size, self.cores)

    def check_fit(self) -> None:
        sizing.check_fit(self.study, self.size, self.folder.root)

    def _is_whole(self, stage: str) -> bool:
        """Whatever config it is from."""
        for name in self.stages[stage].files:
            path = self.folder.root / name
            if name.endswith(".zarr"):
                if not (store := try_open(path)) or not self.folder.whole(name, store):
                    return False
            elif not path.exists():
                return False
        return True

    def is_current(self, stage: str) -> bool:
        """Whether its outputs stand whole under their names, and are this config's."""
        outputs, made = self.stages[stage], self.folder.state["files"]
        if stage in STAGES:
            # Each is looked at, so that the whole ones among them can be put back unread.
            return None not in [self.builder.published(spec) for spec in outputs.specs]
        return all(made.get(x) == outputs.digest for x in outputs.files) and self._is_whole(stage)

    def due(self, excuse: bool = False) -> set[str]:
        """With `excuse`, what --touch has marked passes, unless anything else must be made."""
        due = {stage for stage in self.stages if not self.is_current(stage)}
        touched, needed = self.folder.state["touched"], due.intersection(DEFAULT)
        if excuse and all(touched.get(x) == self.digest and self._is_whole(x) for x in needed):
            return due - needed
        return due

    @property
    def complete(self) -> bool:
        return all(map(self.is_current, DEFAULT))

    def lock(self) -> None:
        """Another run may have ended since this one first looked at the folder."""
        with self._explained():
            self.folder.lock.acquire()
        before = self.folder.__dict__.pop("state")
        if self.folder.state != before:
            self.prepare(self.study)

    def force(self, stores: Collection[str]) -> None:
        """Nothing from before is reused for these, or for what follows from them."""
        if stores:
            self.folder.state["tokens"].update(dict.fromkeys(stores, uuid.uuid4().hex))
            self.prepare(self.study)

    def hold(self) -> None:
        """Call this before Snakemake starts any job."""
        with self._explained():
            self.folder.hold(name for stage in STAGES for name in self.stages[stage].files)

    @property
    def _code(self) -> str:
        return digest([block.source_digest for block in self.study.blocks])

    @property
    def warnings(self) -> list[str]:
        """The study's, and those about files that its blocks have read, in this run or before."""
        opened = [
            path for path, code in self.folder.state["unlisted"].items() if code == self._code
        ]
        found = [*self.study.warnings, *self.study.unlisted(opened), *self.executor.warnings]
        return list(dict.fromkeys(found))

    def execute(self, stage: str, log: Path) -> None:
        """A stage's job, over all the points."""
        with self._explained():
            progress, began = self._start(), time.monotonic()
            if stage in STAGES:
                self._build(stage, progress)
            else:
                self._write(stage, progress)
                self._record(stage, time.monotonic() - began, {})
            done = self._work["stages"].get(stage, {"seconds": 0, "computed": {}})
            made = ", ".join(f"{name} ×{count}" for name, count in done["computed"].items())
            progress.note(f"{done['seconds']:.1f} s of work: {made or 'nothing counted'}", log)

    def _start(self) -> Progress:
        """The first job of each process. One progress bar then spans its jobs."""
        if self._progress is not None:
            return self._progress
        import_module("scipy.special")  # for the report, while the workers do their own imports
        folder, self.worked = self.folder, True
        self._progress = progress = Progress(self.study.name, folder.logs / "run.log")
        progress.expect(self.size.core_seconds + costs.FIGURE_S * len(self.report.figures))
        stores = {spec.name: spec.digest for spec in self.builder.kept}
        run = folder.state["held"].get("copy")
        self._work = read_json(folder.work / "work.json")
        if self._work.get("run", "") != run:
            self._work = {"run": run, "stages": {}}
            self._save_work()
            if folder.keep_previous(self.digest, stores):
                progress.say(f"the results that this run replaces stay in {self.root / PREVIOUS}")
        files = {name: x.digest for x in self.stages.values() if x.digest for name in x.files}
        if retired := folder.unpublish(stores, files):
            progress.say(f"moved {len(retired)} stores that this config does not make to unused/")
        return progress

    def _save_work(self) -> None:
        write_atomically(self.folder.work / "work.json", json.dumps(self._work).encode())
        write_atomically(self.folder.logs / "work.json", json.dumps(self._work["stages"]).encode())

    def _record(self, stage: str, seconds: float, computed: dict[str, int]) -> None:
        done = self._work["stages"].setdefault(stage, {"seconds": 0, "computed": {}})
        done["seconds"] += seconds
        done["computed"] |= computed
        self._save_work()

    def _build(self, stage: str, progress: Progress) -> None:
        specs, said = self.stages[stage].specs, self.warnings
        self.builder.restore(specs)
        work = self.builder.build(specs, progress)
        self.folder.state["unlisted"] |= dict.fromkeys(work.opened, self._code)
        self.folder.save_state()
        terminal.warn([warning for warning in self.warnings if warning not in said])
        self.builder.publish(specs)
        for name, seconds in work.seconds.items():
            self._record(name, seconds, work.computed[name])

    def _write(self, stage: str, progress: Progress) -> None:
        """Make a stage's files under `.work`, and then give them their names."""
        folder, report, scratch = self.folder, self.report, self.folder.work / "report"
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()
        if stage == SOLVERS:
            write_solver_figures(scratch, self.study, self.executor, progress)
        else:
            if self.is_current(SOLVERS):
                report.solver_claims = read_claims(folder.root / _SOLVER_CLAIMS)
            report.summarise(progress)
        if stage == SUMMARY:
            report.write_tables(scratch)
            (scratch / MANIFEST).write_text(json.dumps(self._manifest()))
        elif stage in (FIGURES, MORE_FIGURES):
            names = report.figures if stage == FIGURES else report.more_figures
            report.draw(scratch / "figures", names, progress)
        elif stage == PAGE:
            pictures = {name: folder.root / f"figures/{name}.png" for name in report.figures}
            report.write_page(
                scratch / "report.html", pictures, self._work["stages"], self.warnings
            )
        self.executor.check_stop()
        for name in self.stages[stage].files:
            folder.publish(scratch / name, name)
            folder.state["files"][name] = self.stages[stage].digest
        folder.save_state()
        if stage == SOLVERS and self.is_current(SUMMARY):
            # claims.csv cannot wait for Figures 8 and 9, which few runs ask for.
            earlier = [row for row in read_claims(folder.root / "claims.csv") if row["figure"] < 8]
            write_csv(scratch / "claims.csv", earlier + read_claims(folder.root / _SOLVER_CLAIMS))
            folder.publish(scratch / "claims.csv", "claims.csv")

    def _manifest(self) -> dict[str, Any]:
        kept, config = set(self.builder.kept), self.study.resolved_config()
        points = [
            {
                "folder": point.folder,
                "scenario": point.scenario,
                "config": point.model.model_dump(),
                "stores": {kind: spec.digest for kind, spec in specs.items() if spec in kept},
            }
            for point, specs in zip(self.study.points, self.builder.specs, strict=True)
        ]
        return {
            "format_version": FORMAT_VERSION,
            "cfpipe_version": __version__,
            "digest": self.digest,
            "files": [name for x in (SUMMARY, FIGURES, PAGE) for name in self.stages[x].files],
            "scheme_files": config["scheme_files"],
            "answer": terminal_lines(self.report.comparison),
            "points": points,
        }

    def show_results(self) -> None:
        root = self.root.as_posix()
        if self.is_current(SUMMARY):
            terminal.say("", *read_manifest(self.root)["answer"])
        page = f"; open {root}/report.html" if self.is_current(PAGE) else ""
        terminal.say(f"The results are in {root}{page}")

    def end_work(self) -> None:
        """End the cluster and the progress bar."""
        if self._progress is not None:
            self._progress.close()
        self.executor.close()

    def close(self) -> None:
        """In the process that holds the lock, once every job has ended."""
        self.end_work()
        if self.folder.lock.held:
            with suppress(OSError):
                self.folder.__dict__.pop("state", None)  # jobs in other processes have changed it
                self.builder.restore(())
                if self.complete:
                    self.builder.tidy()
                self.folder.save_fingerprints()
            self.folder.lock.release()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            fix = "use fewer --cores" if self.cores > 1 else "use a smaller network"
            raise CfpipeError(f"out of memory; {fix}, and {_RESUME}") from None
        except OSError as error:
            problem = f"{error}; fix that"
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                problem = "the disk is full; free some space"
            elif error.errno in (errno.EROFS, errno.EACCES):
                problem = f"{error.filename} cannot be written; allow that or work in a copy"
            raise CfpipeError(f"{self.folder.root}: {problem}, and {_RESUME}") from None
