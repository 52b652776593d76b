"""One run of a study in its results folder: what is due, doing it, and publishing it."""

import errno
import json
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from cfpipe import __version__
from cfpipe.core.digests import digest, digest_code
from cfpipe.core.errors import CfpipeError
from cfpipe.driver.solver_figures import SOLVER_FIGURES, write_solver_figures
from cfpipe.pipeline import sizing
from cfpipe.pipeline.builder import Builder
from cfpipe.pipeline.cluster import DaskExecutor
from cfpipe.pipeline.folder import Folder, read_manifest, try_open
from cfpipe.pipeline.plan import ALL_CODE, STAGES, plan_study
from cfpipe.pipeline.progress import Progress
from cfpipe.pipeline.store import FORMAT_VERSION, write_atomically
from cfpipe.pipeline.study import Study
from cfpipe.report.assemble import write_report

ALL_STAGES = (*STAGES, "figures", "solver_figures")


class Run:
    """`afresh` names the stages to compute again even though they are up to date."""

    def __init__(self, study: Study, root: Path, cores: int) -> None:
        self.study = study
        self.afresh: Collection[str] = ()
        self.folder = Folder(root)
        self.executor = DaskExecutor(study.cluster, self.folder, lambda: self._workers(cores))
        self.builder = Builder(self.folder, plan_study(study), study.extras, self.executor)
        self.work: dict[str, Any] = {}

    @cached_property
    def size(self) -> sizing.Size:
        return sizing.measure(self.study, self.builder)

    def _workers(self, cores: int) -> int:
        return sizing.local_workers(self.size, cores)

    def check_fit(self) -> None:
        sizing.check_fit(self.study, self.size, self.folder.root)

    def digest(self, stage: str) -> str:
        """Of everything that a stage's results depend on."""
        if stage in STAGES:
            return digest([(plan.name, plan.digest) for plan in self.builder.stage_plans(stage)])
        code = digest_code(*ALL_CODE, "report/*.py", "report/*.html", "solver_figures.py")
        if stage == "solver_figures":
            first = self.study.points[0]
            return digest(code, first.model.flat(), first.source_digest)
        return digest(code, self.study.resolved_config(), *map(self.digest, STAGES))

    def is_current(self, stage: str) -> bool:
        """Whether all that the stage makes stands whole under its final name."""
        root = self.folder.root
        if stage in STAGES:
            return all(map(self.builder.published, self.builder.stage_plans(stage)))
        if stage == "solver_figures":
            return all((root / "figures" / name).exists() for name in SOLVER_FIGURES)
        manifest, summary = read_manifest(root), try_open(root / "summary.zarr")
        return (
            manifest.get("digest") == self.digest(stage)
            and all((root / name).exists() for name in manifest["files"])
            and summary is not None
            and not summary.missing()
        )

    def execute(self, stage: str) -> None:
        with self._explained():
            self.folder.logs.mkdir(parents=True, exist_ok=True)
            progress = Progress(stage, self.folder.logs / f"{stage}.log")
            computed: dict[str, int] = {}
            if stage in STAGES:
                computed = self.builder.build(stage, progress, afresh=stage in self.afresh)
            elif stage == "figures":
                self._figures(progress)
            else:
                for name in self._written(write_solver_figures, progress):
                    self.folder.publish(self.folder.work / "report" / name, name)
            self.work[stage] = {"seconds": progress.seconds, "computed": dict(computed)}
            write_atomically(self.folder.logs / "work.json", json.dumps(self.work).encode())
            made = ", ".join(f"{part} ×{count}" for part, count in computed.items())
            progress.say(f"done in {progress.seconds:.1f} s" + (f": {made}" if made else ""))

    def _written(self, write: Any, *arguments: Any) -> list[str]:
        """Have `write` fill a scratch folder. Returns the names of its files and stores."""
        scratch = self.folder.work / "report"
        shutil.rmtree(scratch, ignore_errors=True)
        write(scratch, self.study, self.builder, *arguments)
        made = [*scratch.glob("*.*"), *scratch.glob("figures/*")]
        return sorted(path.relative_to(scratch).as_posix() for path in made)

    def _figures(self, progress: Progress) -> None:
        files = self._written(write_report, progress, self.work)
        self.executor.check_stop()
        folder, plans = self.folder, self.builder.plans
        before = read_manifest(folder.root)
        folder.record(before | {"digest": None})  # until all is in place, the folder is a mixture
        self.builder.publish()
        for name in files:
            folder.publish(folder.work / "report" / name, name)
        for name in set(before.get("files", ())) - set(files):
            if (folder.root / name).resolve().is_relative_to(folder.root.resolve()):
                (folder.root / name).unlink(missing_ok=True)
        if retired := folder.retire(plan.name for point in plans for plan in point.values()):
            progress.say(f"moved {len(retired)} stores that this config does not make to unused/")
        points = [
            {
                "folder": point.folder,
                "scenario": point.scenario,
                "config": point.model.model_dump(),
                "stores": {kind: plan.digest for kind, plan in stores.items()},
            }
            for point, stores in zip(self.study.points, plans, strict=True)
        ]
        versions = {"format_version": FORMAT_VERSION, "cfpipe_version": __version__}
        folder.record(
            versions | {"digest": self.digest("figures"), "files": files, "points": points}
        )
        folder.tidy()

    def finish(self) -> None:
        """Publish what a run that stopped before the figures has built."""
        with self._explained():
            self.builder.publish()

    def close(self) -> None:
        try:
            self.executor.close()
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
