"""What the Snakefile calls: a study's config, and its rules' inputs, outputs and work.

Snakemake decides which jobs run. The first of a study's to run builds what all of them are to make,
so that the stages overlap on one cluster, and each job then publishes its own outputs.
"""

import os
import re
import threading
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from snakemake_interface_common.exceptions import WorkflowError

from cfpipe.config.expand import Layer
from cfpipe.core.errors import CfpipeError, suggest
from cfpipe.core.packaged import CONFIG_VARIABLE, WORKFLOW_ROOT
from cfpipe.driver import hooks
from cfpipe.driver.run import FIGURES, Output, Run
from cfpipe.driver.terminal import exit_on_error, warn
from cfpipe.inputs.yaml_file import read_override, read_yaml
from cfpipe.pipeline.process import collect_rarely, hide_libraries_warnings
from cfpipe.pipeline.stages import STAGES
from cfpipe.pipeline.study import Study, study_of

#: The resource by which the Slurm profile is known. `--config` would replace a profile's config.
_SLURM_RESOURCE = "cfpipe_slurm"


def _own_layers(workflow: Any) -> tuple[list[Layer], str]:
    """Read the files and the flags again: Snakemake hides duplicate keys, and retypes values."""
    settings = workflow.config_settings
    given = [os.environ[CONFIG_VARIABLE]] if CONFIG_VARIABLE in os.environ else []
    files = [_short(file) for file in (*given, *settings.configfiles)]
    files = files or [_short(WORKFLOW_ROOT / "config" / "config.yaml")]
    layers: list[Layer] = [(read_yaml(file), file.absolute().parent) for file in files]
    layers += [(read_override(entry), Path.cwd()) for entry in settings.config_args or ()]
    return layers, ", ".join(map(str, files))


def _short(path: Path | str) -> Path:
    try:
        return Path(os.path.relpath(path))
    except ValueError:  # on another of Windows' drives
        return Path(path)


def _given_layers(workflow: Any, config: Mapping[str, Any]) -> tuple[list[Layer], str]:
    """From a user's workflow. A relative path starts from the config file that holds its key."""
    from snakemake.common.configfile import load_configfile

    study = config.get("cfpipe", config)
    folders = dict.fromkeys(study, Path.cwd())
    for file in workflow.configfiles:
        content = load_configfile(file)
        for section in content, *(x for x in content.values() if isinstance(x, Mapping)):
            own = [key for key in study if key in section and section[key] == study[key]]
            folders |= dict.fromkeys(own, Path(file).absolute().parent)
    return [({key: value}, folders[key]) for key, value in study.items()], "the workflow's config"


class Pipeline:
    """Validates the config when the Snakefile is read, and does the work of its rules."""

    def __init__(self, workflow: Any, config: Mapping[str, Any]) -> None:
        self.workflow = workflow
        in_module = not workflow.modifier.is_main_snakefile()
        self.is_main = (
            not in_module
            and Path(workflow.main_snakefile).resolve()
            == Path(str(workflow.current_basedir), "Snakefile").resolve()
        )
        # An included Snakefile shares its names with the user's own.
        self.target = "all" if self.is_main or in_module else "cfpipe_all"
        self.cores = workflow.resource_settings.cores or 1
        self.failure: CfpipeError | None = None
        self.forced: Collection[str] = ()
        self._made: set[str] = set()
        self._one_at_a_time = threading.Lock()
        if self.is_main:
            collect_rarely()
            hide_libraries_warnings()
        with exit_on_error():
            study = self._study(config)
            self.results = f"results/{study.name}"
            #: The same with a module's prefix.
            self.root = str(workflow.modifier.modify_path(self.results, "output"))
            self.run = Run(study, Path(self.root), self.cores)
        hooks.attach(workflow, self)

    def _study(self, config: Mapping[str, Any]) -> Study:
        workflow = self.workflow
        layers, origin = _own_layers(workflow) if self.is_main else _given_layers(workflow, config)
        study = study_of(layers, origin)
        if _SLURM_RESOURCE in workflow.global_resources and study.cluster.kind == "local":
            study = study_of([*layers, ({"cluster.kind": "slurm"}, Path())], origin)
        warn(study.doubts)
        return study

    def paths(self, names: Collection[str]) -> list[str]:
        return [f"{self.results}/{name}" for name in names]

    def files(self, rule: str | None = None) -> list[str]:
        """Those of a rule, or by default all that a study makes."""
        outputs = self.run.outputs
        names = [x.name for x in outputs.values() if x.rule == rule] if rule else self.run.default
        return self.paths([file for name in names for file in outputs[name].files])

    def store(self, stage: str) -> str:
        """The pattern of a stage's stores."""
        scenarios = "|".join(dict.fromkeys(re.escape(x.scenario) for x in self.run.study.points))
        kinds = STAGES[stage]
        kind = kinds[0] if len(kinds) == 1 else f"{{link,{'|'.join(kinds)}}}"
        return f"{self.results}/{{point,(?:{scenarios})(?:/[^/]+)?}}/{kind}.zarr"

    def figure(self, kind: str) -> str:
        names = "|".join(map(re.escape, self.run.report.figures))
        return f"{self.results}/figures/{{figure,{names}}}.{kind}"

    def output(self, rule: str, wildcards: Any) -> Output:
        if rule in STAGES:
            name = f"{wildcards.point}/{wildcards.get('link', STAGES[rule][0])}.zarr"
        elif rule == FIGURES:
            name = f"figures/{wildcards.figure}.pdf"
        else:
            name = next(x.name for x in self.run.outputs.values() if x.rule == rule)
        if name not in self.run.outputs:
            known = [x.name for x in self.run.outputs.values() if x.plan]
            raise WorkflowError(f"this study makes no {name}; {suggest(name, known[:50])}")
        return self.run.outputs[name]

    def inputs(self, rule: str) -> Callable[[Any], list[str]]:
        return lambda wildcards: self.paths(self.output(rule, wildcards).inputs)

    def digest(self, rule: str) -> Callable[[Any], str]:
        """A rule's one parameter: a digest of the keys, files and code that a job reads."""

        def of(wildcards: Any) -> str:
            return self.output(rule, wildcards).digest

        of.__dict__["cfpipe"] = (
            self,
            rule,
        )  # by this `hooks` knows the rule, whatever it is renamed to
        return of

    def execute(self, rule: str, wildcards: Any) -> None:
        name = self.output(rule, wildcards).name
        with self._one_at_a_time:
            try:
                if self.failure:
                    raise self.failure
                if name not in self._made:
                    names = {name, *hooks.to_run(self.workflow, self)} - self._made
                    self.run.make(
                        [x for x in self.run.outputs if x in names], names & set(self.forced)
                    )
                    self._made |= names
                    if self.forced:
                        hooks.renew_parameters(self.workflow, self)
                self.run.publish(name)
            except CfpipeError as error:
                self.failure = error
                raise WorkflowError(str(error).partition("\n")[0]) from None
