"""What the Snakefile calls.

Snakemake orders the stages, and cfpipe guards the stores. A rule's output is only a stamp, named
by a digest of all that the stage depends on, because Snakemake deletes outputs before a rerun.
"""

import atexit
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from snakemake_interface_common.exceptions import WorkflowError

from cfpipe.core.errors import CfpipeError
from cfpipe.core.packaged import CONFIG_VARIABLE
from cfpipe.driver.run import ALL_STAGES, Run
from cfpipe.pipeline.process import collect_rarely, spare_workers_the_main_script
from cfpipe.pipeline.study import Study, load_study

#: The resource by which the Slurm profile is known. `--config` would replace a profile's config.
_SLURM_RESOURCE = "cfpipe_slurm"


@contextmanager
def _exit_on_error() -> Iterator[None]:
    try:
        yield
    except (CfpipeError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


def _study(workflow: Any, default_config: Path) -> Study:
    """Read the files again: Snakemake's `config` hides duplicate keys, and retypes values."""
    settings = workflow.config_settings
    given = [os.environ[CONFIG_VARIABLE]] if CONFIG_VARIABLE in os.environ else []
    files = [Path(os.path.relpath(file)) for file in (*given, *settings.configfiles)]
    files = files or [Path(os.path.relpath(default_config))]
    overrides = [_with_nulls(dict(settings.config))]
    study = load_study(files, overrides)
    if _SLURM_RESOURCE in workflow.global_resources and study.cluster.kind == "local":
        study = load_study(files, [*overrides, {"cluster.kind": "slurm"}])
    return study


def _with_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_nulls(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_with_nulls(inner) for inner in value]
    return None if value in ("null", "~") else value


class Pipeline:
    """Validates the config when the Snakefile is read, and runs the stages for its rules."""

    def __init__(self, workflow: Any, default_config: Path) -> None:
        self.failure: CfpipeError | None = None
        self._workflow = workflow
        collect_rarely()
        spare_workers_the_main_script()
        with _exit_on_error():
            study = _study(workflow, default_config)
            self.results = f"results/{study.name}"
            cores = workflow.resource_settings.cores or 1
            self.run = Run(study, Path(self.results), cores)
            atexit.register(self.run.close)
            if self.run.folder.work.exists() and not workflow.output_settings.dryrun:
                self.run.folder.lock()
            self.stamps = {
                stage: f"{self.results}/.work/{stage}.{self.run.digest(stage)}"
                for stage in ALL_STAGES
            }
            due = [stage for stage in ALL_STAGES if not self.run.is_current(stage)]
            if "figures" in due or len(due) > 1:
                self.run.check_fit()
            for stage in due:
                Path(self.stamps[stage]).unlink(missing_ok=True)

    def log(self, stage: str) -> str:
        return f"{self.results}/logs/{stage}.log"

    def begin(self) -> None:
        def interrupt(*_: Any) -> None:
            if not self.run.executor.stop.is_set():  # a second Ctrl-C must not cut the clean-up
                self.run.executor.stop.set()
                raise KeyboardInterrupt

        dag = self._workflow.dag_settings
        self.run.afresh = ALL_STAGES if dag.forceall else set(dag.forcerun)
        with _exit_on_error():
            if not self._workflow.execution_settings.use_threads:
                raise CfpipeError("the rules need profiles/default; leave out --workflow-profile")
            if not self.run.folder.locked:
                self.run.folder.lock()
                self.run.builder.forget()
            self.run.executor.prepare()
        for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, interrupt)

    def execute(self, stage: str) -> None:
        for stamp in self.run.folder.work.glob(f"{stage}.*"):
            stamp.unlink()
        try:
            self.run.execute(stage)
        except CfpipeError as error:
            self.failure = error
            raise WorkflowError(f"the {stage} stage failed") from None
        Path(self.stamps[stage]).touch()

    def succeed(self) -> None:
        with _exit_on_error():
            self.run.finish()
        self.run.close()
        print(f"The results are in {self.results}", file=sys.stderr)

    def fail(self) -> None:
        """End with the cause, which would otherwise be buried in Snakemake's own account."""
        self.run.close()
        with _exit_on_error():
            if self.failure:
                raise self.failure
