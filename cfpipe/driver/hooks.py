"""What the workflow needs of Snakemake, and Snakemake has no setting for.

A module gets neither a profile nor `onstart`, so these wrap the workflow's own methods:

- An output that is damaged, or is another config's, is run again, whatever its times say.
- `update()` keeps an output until its job has replaced it, but also copies it first, which for a
  store would double the disk. cfpipe replaces atomically, so that copy is skipped.
- A study's jobs run in Snakemake's own process, and so share one cluster.
- A rule's name works as a target, although its jobs have wildcards.
"""

import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cache, wraps
from typing import TYPE_CHECKING, Any

from snakemake.io import IOFile

from cfpipe.core import system
from cfpipe.core.errors import CfpipeError, InputError
from cfpipe.driver import terminal
from cfpipe.driver.run import FIGURES, SOLVERS

if TYPE_CHECKING:
    from cfpipe.driver.snakefile import Pipeline

_GRACE_S = 7


def _wrap(owner: Any, name: str, around: Callable[..., Any]) -> None:
    """`around` gets the method, and then its arguments."""
    method = getattr(owner, name)
    setattr(owner, name, wraps(method)(lambda *args, **named: around(method, *args, **named)))


def _owner(rule: Any) -> "tuple[Pipeline, str] | None":
    """The study that a rule belongs to, and the rule's name there."""
    return next((x.cfpipe for x in getattr(rule, "params", ()) if hasattr(x, "cfpipe")), None)


def _own(jobs: Any, pipeline: "Pipeline") -> Iterator[tuple[Any, str]]:
    for job in jobs:
        if (owner := _owner(job.rule)) and owner[0] is pipeline:
            yield job, pipeline.output(owner[1], job.wildcards).name


def to_run(workflow: Any, pipeline: "Pipeline") -> set[str]:
    """The outputs of the jobs that Snakemake has yet to finish."""
    return {name for _, name in _own(list(workflow.dag.needrun_jobs()), pipeline)}


def renew_parameters(workflow: Any, pipeline: "Pipeline") -> None:
    """Forcing a store changes the digests, and Snakemake is to record the new ones."""
    for job, _ in _own(list(workflow.dag.needrun_jobs()), pipeline):
        job._expand_params()
    workflow.persistence._params.cache_clear()


def attach(workflow: Any, pipeline: "Pipeline") -> None:
    if not hasattr(workflow, "cfpipe"):
        workflow.cfpipe = _Session(workflow)
    with terminal.exit_on_error():
        for other in workflow.cfpipe.pipelines:
            if other.root == pipeline.root and other.run.digest != pipeline.run.digest:
                raise InputError(f"two studies write to {other.root}; give each its own `name`")
    workflow.cfpipe.pipelines.append(pipeline)


class _Session:
    """One invocation of Snakemake, with any number of studies."""

    def __init__(self, workflow: Any) -> None:
        self.workflow = workflow
        self.pipelines: list[Pipeline] = []
        self.writes = self.interrupted = False
        _wrap(workflow, "execute", self._execute)
        _wrap(workflow, "delete_output", self._delete_output)
        _wrap(workflow, "_prepare_dag", self._prepare_dag)
        _run_in_process()
        for handler in logging.getLogger("snakemake.logging").handlers:
            if handler.name == "DefaultStreamHandler":
                handler.addFilter(self._for_the_terminal)

    def _execute(self, execute: Callable[..., Any], *args: Any, **named: Any) -> Any:
        plugin = named.get("executor_plugin") or args[0]
        self.writes = not plugin.common_settings.dryrun_exec and self.workflow.is_main_process
        try:
            result = execute(*args, **named)
            for pipeline in self.pipelines if self.workflow.touch else ():
                pipeline.run.touch([x for _, x in _own(self.workflow.dag.finished_jobs, pipeline)])
        except Exception:
            if not (self.interrupted or self._failure):
                raise
        finally:
            self.close()
            _cancel_reevaluations()
        with terminal.exit_on_error():
            if self.interrupted:
                raise CfpipeError(
                    "interrupted; the same command continues from the finished chunks"
                )
            if self._failure:
                raise self._failure
        for pipeline in self.pipelines if self.writes and not self.workflow.touch else ():
            if pipeline.is_main or any(_own(self.workflow.dag.finished_jobs, pipeline)):
                terminal.show_results(pipeline.run, pipeline.root)
        return result

    @property
    def _failure(self) -> CfpipeError | None:
        return next((x.failure for x in self.pipelines if x.failure), None)

    def _for_the_terminal(self, record: logging.LogRecord) -> bool:
        """The listing of jobs goes only to Snakemake's log, as does its account of our errors."""
        if not self.pipelines[0].is_main or self.workflow.output_settings.verbose:
            return True
        if not self.writes:
            return "Assuming unrestricted" not in str(record.msg)
        if record.levelno >= logging.WARNING:
            return not (self.interrupted or self._failure)
        return str(record.msg).startswith("Nothing to be done")

    def close(self) -> None:
        for pipeline in self.pipelines:
            pipeline.run.close()

    def _delete_output(self, delete: Callable[..., Any], *args: Any, **named: Any) -> Any:
        try:
            with terminal.exit_on_error():
                for run in (pipeline.run for pipeline in self.pipelines):
                    if run.folder.work.exists() and not named.get("dryrun"):
                        run.lock()
            return delete(*args, **named)
        finally:
            self.close()

    def _prepare_dag(self, prepare: Callable[..., Any], *args: Any, **named: Any) -> None:
        workflow = self.workflow
        self._settle_targets()
        prepare(*args, **named)
        dag, settings = workflow.dag, workflow.dag_settings
        forced_rules = {_owner(rule) for rule in dag.forcerules} if self.writes else set()
        forced_files = set(dag.forcefiles)
        with terminal.exit_on_error():
            for pipeline in self.pipelines:
                run = pipeline.run
                if self.writes and run.folder.work.exists():
                    run.lock()
                paths = {
                    x.name: [f"{pipeline.root}/{file}" for file in x.files]
                    for x in run.outputs.values()
                }
                pipeline.forced = [
                    x.name
                    for x in run.outputs.values()
                    if self.writes
                    and (
                        settings.forceall
                        or (pipeline, x.rule) in forced_rules
                        or forced_files.intersection(paths[x.name])
                    )
                ]
                due = run.due(
                    excuse=not (settings.forceall or settings.forcerun or settings.forcetargets)
                )
                for output in due:
                    if any(map(os.path.exists, paths[output.name])) and not self._sees_change(
                        paths[output.name][0], output.digest
                    ):
                        dag.forcefiles.add(paths[output.name][0])
                if (
                    workflow.executor_plugin
                    and not workflow.touch
                    and any(x.rule != SOLVERS for x in due)
                ):
                    run.check_fit()
        self._spare_outputs(workflow.persistence)

    def _sees_change(self, path: str, digest: str) -> bool:
        """Whether Snakemake will see by itself that the parameter has changed, and say so."""
        recorded = self.workflow.persistence.params(IOFile(path))
        watches = any(x.name == "PARAMS" for x in self.workflow.dag_settings.rerun_triggers)
        return (
            bool(recorded) and watches and digest not in str(recorded) and self._has_records(path)
        )

    def _has_records(self, path: str) -> bool:
        """It compares parameters only if it has a record of every output of the job."""
        pipeline = next(x for x in self.pipelines if path.startswith(f"{x.root}/"))
        files = pipeline.run.outputs[path[len(pipeline.root) + 1 :]].files
        record = self.workflow.persistence.metadata
        return all(record(IOFile(f"{pipeline.root}/{x}")) for x in files)

    def _settle_targets(self) -> None:
        workflow, targets = self.workflow, []
        rules = list(workflow.rules)
        settings, ours = workflow.dag_settings, [x for x in rules if _owner(x) or _is_target(x)]
        wanted = list(settings.targets)
        if (
            not wanted
            and not settings.target_jobs
            and workflow.default_target in [x.name for x in ours]
        ):
            # A study's rule is first only because it was imported first. The user's own counts too.
            own = [x.name for x in rules if x not in ours and not x.has_wildcards()]
            wanted = [*(x.name for x in ours if _is_target(x)), *own[:1]] or wanted
        for target in wanted:
            rule = next((x for x in rules if x.name == target), None)
            owner = _owner(rule)
            if owner and rule is not None and rule.has_wildcards():
                pipeline, name = owner
                files = pipeline.files(name) + pipeline.files() * (
                    name == FIGURES and not settings.forcetargets
                )
                targets += [pipeline.root + file.removeprefix(pipeline.results) for file in files]
            else:
                targets.append(target)
        settings.targets = targets

    def _spare_outputs(self, persistence: Any) -> None:
        names = {
            os.path.abspath(f"{x.root}/{f}")
            for x in self.pipelines
            for o in x.run.outputs.values()
            for f in o.files
        }

        def unless_ours(method: Callable[..., Any], path: Any) -> Any:
            return os.path.exists(path) if os.path.abspath(path) in names else method(path)

        for name in "backup_output", "restore_output", "cleanup_backup":
            _wrap(persistence, name, unless_ours)

        def unless_our_job(method: Callable[..., Any], job: Any, *more: Any, **named: Any) -> None:
            """Our outputs are never left incomplete, so none need be suspect after a kill."""
            if not _owner(getattr(job, "rule", None)):
                method(job, *more, **named)

        _wrap(persistence, "started", unless_our_job)

    def begin(self, pipeline: "Pipeline") -> None:
        """On the main thread, before each of a study's jobs."""
        with terminal.exit_on_error():
            if not pipeline.run.executor.prepared:
                pipeline.run.lock()
                pipeline.run.executor.prepare()
                system.on_stop_signals(self._interrupt)

    def _interrupt(self, *_: Any) -> None:
        if self.interrupted:  # a second Ctrl-C must not cut the clean-up
            return
        self.interrupted = True
        for pipeline in self.pipelines:
            pipeline.run.executor.stop.set()
        timer = threading.Timer(_GRACE_S, self._give_up)
        timer.daemon = True
        timer.start()
        raise KeyboardInterrupt

    def _give_up(self) -> None:
        """Something hangs, such as a file system. Workers end with their parent."""
        closing = [
            threading.Thread(target=x.run.executor.close, daemon=True) for x in self.pipelines
        ]
        for thread in closing:
            thread.start()
        closing[0].join(2)
        print("error: interrupted; the same command continues", file=sys.stderr, flush=True)
        os._exit(130)


def _cancel_reevaluations() -> None:
    """The scheduler leaves timers behind, and Python would wait a second for them as it exits."""
    for thread in threading.enumerate():
        if isinstance(thread, threading.Timer) and "JobScheduler" in repr(thread.function):
            thread.cancel()


def _is_target(rule: Any) -> bool:
    return getattr(rule.params, "cfpipe_target", None) is not None


@cache
def _run_in_process() -> None:
    from snakemake.executors.local import Executor

    def run_single_job(method: Callable[..., Any], executor: Any, job: Any) -> Any:
        if not (owner := _owner(job.rule)):
            return method(executor, job)
        owner[0].workflow.cfpipe.begin(owner[0])
        before, executor.use_threads = executor.use_threads, True
        try:
            return method(executor, job)
        finally:
            executor.use_threads = before

    _wrap(Executor, "run_single_job", run_single_job)
