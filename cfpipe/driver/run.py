"""One run of a study in its results folder: which stages are due, and the work of each."""

import errno
import os
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from importlib import import_module
from pathlib import Path
from typing import Any

from cfpipe import __version__
from cfpipe.cluster.dask_executor import DaskExecutor
from cfpipe.cluster.progress import Progress
from cfpipe.core.digests import digest, digest_code
from cfpipe.core.errors import CfpipeError
from cfpipe.core.reads import changed_during_the_run, content_of
from cfpipe.driver import terminal
from cfpipe.driver.solver_figures import SOLVER_CLAIMS, SOLVER_FIGURES, write_solver_figures
from cfpipe.pipeline import sizing
from cfpipe.pipeline.backstop import drop_changed_blocks
from cfpipe.pipeline.builder import Builder
from cfpipe.pipeline.plans import ALL_CODE
from cfpipe.pipeline.product import products_of, write_products
from cfpipe.pipeline.stages import STAGE_OF, STAGES
from cfpipe.report.answer import terminal_lines
from cfpipe.report.assemble import Report
from cfpipe.report.claims import read_claims
from cfpipe.report.drawing import FORMATS
from cfpipe.report.page import page_template, write_page
from cfpipe.report.summary_files import write_csv
from cfpipe.storage.cache import Damaged
from cfpipe.storage.files import read_json, remove, write_json
from cfpipe.storage.folder import MANIFEST, TOUCHED, Folder
from cfpipe.storage.stores import FORMAT_VERSION
from cfpipe.study.loading import Study
from cfpipe.study.source import SOURCE_CONFIG, copies_of, write_source

SUMMARY, FIGURES, PAGE = "summary_tables", "figures", "report_page"
#: A run makes these only on request.
MORE_FIGURES, SOLVERS = "more_figures", "solver_figures"
DEFAULT = (*STAGES, SUMMARY, FIGURES, PAGE)
_SOLVER_CLAIMS = f"figures/{SOLVER_CLAIMS}"
_RESUME = "the same command continues from the finished rows"


def _figure_files(names: Collection[str]) -> list[str]:
    return [f"figures/{name}.{kind}" for name in names for kind in FORMATS]


class Run:
    """`outputs` has what each stage makes, named from the study's folder."""

    def __init__(self, study: Study, root: Path, cores: int = 1) -> None:
        self.root, self.cores = root, cores
        self.progress = Progress(study.name, root.absolute() / "logs" / "run.log")
        self.folder = Folder(root, self.progress.say)
        self.executor = DaskExecutor(study.cluster, self.folder, self._workers)
        self.worked = False
        self.prepare(study)

    def prepare(self, study: Study) -> None:
        self.study = study = replace(study, cluster=self.executor.keys)  # with the site's values
        self.builder = Builder(self.root, study, self.executor)
        self.products = products_of(self.builder)
        self.report = report = Report(self.builder)
        self.__dict__.pop("size", None)
        self.outputs = {
            stage: [product.name for product in self.products if product.kind in kinds]
            for stage, kinds in STAGES.items()
        }
        self.outputs |= {
            SUMMARY: [*report.tables, SOURCE_CONFIG, *copies_of(study).values(), MANIFEST],
            FIGURES: _figure_files(report.figures),
            PAGE: ["report.html"],
            MORE_FIGURES: _figure_files(report.more_figures),
            SOLVERS: [f"figures/{name}" for name in SOLVER_FIGURES],
        }
        code = digest_code(
            *ALL_CODE, "report/*.py", "report/*.html", "report/*.yaml", "driver/solver_figures.py"
        )
        own_code = [content_of(Path(file)) for file in copies_of(study)]
        self._digest = digest(code, report.config, own_code)
        first = self.builder.plans[0]
        keys = [entry.key for entry in first.entries if entry.step.kind == "statistics"]
        self._of_solvers = digest(code, first.point.model.flat(), keys)

    @cached_property
    def size(self) -> sizing.Size:
        return sizing.measure(self.builder)

    def _workers(self) -> int:
        return sizing.local_workers(self.size, self.cores)

    def check_fit(self) -> None:
        sizing.check_fit(self.study, self.size, self.folder.root)

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys([*self.report.warnings, *self.executor.warnings]))

    def versions(self) -> dict[str, str | None]:
        """What each output would be made from. None while a user's block has yet to run for it."""
        builder = self.builder
        stores = {product.name: product.version(builder) for product in self.products}
        of_all = digest(self._digest, stores) if all(stores.values()) else None
        versions = {name: of_all for names in self.outputs.values() for name in names}
        reads = builder.reads(builder.plans[:1], builder.kept & {"topology", "statistics"})
        users = frozenset(user for entry in builder.plans[0].entries for user in entry.users)
        of_solvers = digest(
            self._of_solvers, builder.salt("statistics", users), sorted(reads or ())
        )
        return (
            versions
            | stores
            | dict.fromkeys(self.outputs[SOLVERS], None if reads is None else of_solvers)
        )

    def due(self) -> set[str]:
        """The stages with an output that is missing, damaged, or of other results."""
        current = self.folder.current(self.versions())
        if read_json(self.root / TOUCHED).get("study") == self._digest:
            # What `--touch` has marked passes, unless anything must be made.
            whole = self.folder.current(self.folder.made())
            current |= whole if all(whole.issuperset(self.outputs[x]) for x in DEFAULT) else set()
        return {stage for stage, names in self.outputs.items() if not current.issuperset(names)}

    def touch(self) -> None:
        write_json(self.root / TOUCHED, {"study": self._digest})

    def check_blocks(self) -> None:
        """Call this once, before `due`."""
        if names := drop_changed_blocks(self.builder):
            terminal.say(
                f"{self.study.name}: {', '.join(names)} no longer gives its stored results, "
                "so they are computed again"
            )

    def lock(self) -> None:
        """Call this before anything has looked at the cache, which another run may be filling."""
        with self._explained():
            self.folder.lock.acquire()

    def begin(self, forced: Collection[str] = (), shelter: Collection[str] = ()) -> None:
        """Before Snakemake deletes the outputs of any job. The `forced` stages start afresh."""
        with self._explained():
            for stage in forced:
                self.builder.cache.drop(stage)
            self.folder.logs.mkdir(exist_ok=True)
            self.builder.cache.save_salts()
            self.folder.clear(self.versions())
            self.folder.shelter(shelter)
            remove(self.folder.logs / "work.json")

    def execute(self, stage: str, log: Path, ahead: Collection[str] = ()) -> None:
        """A stage's job, over all the points. The jobs of the stages `ahead` will follow it."""
        if not self.worked:
            self.executor.chores += [partial(import_module, x) for x in ("scipy.special", "zarr")]
            self.executor.chores.append(page_template)
        self.worked, began = True, time.monotonic()
        with self._explained():
            self._require_one_version(stage)
            while True:
                try:
                    self._make(stage, ahead)
                    break
                except Damaged:  # that file is gone now, so this cannot go on for ever
                    self.builder.cache.scan()
            if stage not in STAGES:
                self.builder.seconds[stage] += time.monotonic() - began
            done = self._recorded().get(stage, {"seconds": 0, "computed": {}})
            made = ", ".join(f"{name} ×{count}" for name, count in done["computed"].items())
            times = f"{time.monotonic() - began:.1f} s, for {done['seconds']:.1f} s of work"
            self.progress.note(f"{times}: {made or 'nothing counted'}", log)

    def _require_one_version(self, stage: str) -> None:
        """A job in a process of its own has read the users' files anew."""
        self.folder.put_back()
        if stage in ("tracing", "topology"):  # a rule of the user's may have made a file since
            self.folder.clear(self.versions())
        versions, made = self.versions(), self.folder.made()
        if any(versions.get(name) != made[name] for name in made if name.endswith(".zarr")):
            files = [read.name for read, holds in self.builder.holding.items() if not holds]
            own = filter(os.path.exists, [*self.study.code_files, *self.study.network_files])
            newest = max(own, key=os.path.getmtime, default="the config")
            raise CfpipeError(changed_during_the_run(files or [newest]))

    def _make(self, stage: str, ahead: Collection[str]) -> None:
        """Under `.work`, from where the outputs then move to their names."""
        builder, built = self.builder, self.folder.work / "built"
        remove(built)
        built.mkdir()
        if stage != SOLVERS:
            # A report reads every kind of store but the statistics.
            kinds = STAGES.get(stage) or STAGE_OF.keys() - {"statistics"}
            # Going on is a tenth faster. A user's block may fail, so it waits for its own stage.
            if stage == "statistics" and "evaluation" in ahead and not self.study.extras:
                kinds = set(STAGE_OF)
            builder.build(builder.kept.intersection(kinds), self.progress)
        if changed := builder.changed_files():
            raise CfpipeError(changed_during_the_run(changed))
        if stage == SUMMARY:
            builder.tidy()
        self.progress.begin(stage)
        versions = self.versions()
        own = {name: versions[name] for name in self.outputs[stage]}
        if stage in STAGES:  # a store that a user has added to is there again
            own = {name: own[name] for name in own.keys() - self.folder.current(own)}
            write_products(
                (x for x in self.products if x.name in own), builder, built, self.progress
            )
        elif stage == SOLVERS:
            write_solver_figures(built, self.study, self.executor, self.progress)
        else:
            self._report(stage, built, versions)
        self.executor.check_stop()
        if stage == SOLVERS and self.folder.current({"claims.csv": versions.get("claims.csv")}):
            # claims.csv cannot wait for Figures 8 and 9, which few runs ask for.
            rows = read_claims(self.root / "claims.csv")
            earlier = [row for row in rows if int(row["figure"]) < 8]
            write_csv(built / "claims.csv", earlier + read_claims(built / _SOLVER_CLAIMS))
            own["claims.csv"] = versions["claims.csv"]
        if stage == SUMMARY and self.folder.current({"summary.zarr": own["summary.zarr"]}):
            del own["summary.zarr"]
        self.folder.publish(built, own)

    def _report(self, stage: str, built: Path, versions: dict[str, Any]) -> None:
        report = self.report
        if self.folder.current({_SOLVER_CLAIMS: versions[_SOLVER_CLAIMS]}):
            report.solver_claims = read_claims(self.root / _SOLVER_CLAIMS)
        report.summarise(self.progress)
        if stage == SUMMARY:
            report.write_tables(built)
            write_source(built, self.study)
            manifest = {
                "format_version": FORMAT_VERSION,
                "cfpipe_version": __version__,
                "digest": versions[MANIFEST],
                "stores": {product.name: versions[product.name] for product in self.products},
                "scheme_files": report.config["scheme_files"],
                "source": copies_of(self.study),
                "config_folder": str(self.study.home),
                "answer": terminal_lines(report.comparison),
            }
            write_json(built / MANIFEST, manifest)
        elif stage == PAGE:
            pictures = {name: self.root / f"figures/{name}.png" for name in report.figures}
            write_page(built / "report.html", report, pictures, self._recorded())
        else:
            names = report.figures if stage == FIGURES else report.more_figures
            report.draw(built / "figures", names, self.progress)

    def _recorded(self) -> dict[str, Any]:
        """What each stage of this run has done, in whichever process."""
        builder, file = self.builder, self.folder.logs / "work.json"
        work = read_json(file)
        for stage, seconds in builder.seconds.items():
            done = work.setdefault(stage, {"seconds": 0, "computed": {}})
            done["seconds"] += seconds
            done["computed"] |= {x: n for (own, x), n in builder.computed.items() if own == stage}
        builder.seconds.clear()
        write_json(file, work, checked=False)
        return work

    def show_results(self) -> None:
        root, due = self.root.as_posix(), self.due()
        if not (self.worked or due.isdisjoint(DEFAULT)):
            return
        if SUMMARY not in due:
            terminal.say("", *read_json(self.root / MANIFEST)["answer"])
        page = "" if PAGE in due else f"; open {root}/report.html"
        terminal.say(f"The results are in {root}{page}")

    def end_work(self) -> None:
        """After this process's last job: end the cluster and the progress bar."""
        self.progress.close()
        self.executor.close()

    def close(self) -> None:
        """In the process that holds the lock, once every job has ended."""
        self.end_work()
        if self.folder.lock.held:
            with suppress(OSError):
                self.folder.tidy()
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
