"""topology → statistics → sparse solves → SE/EE evaluation → figures"""

from pathlib import Path

from cfpipe.driver.snakefile import Pipeline

# Validates the config before any rule runs. A file from --configfile replaces the default.
pipeline = Pipeline(workflow, default_config=Path(workflow.basedir) / "config" / "config.yaml")


rule all:
    input:
        pipeline.stamps["figures"],


include: "workflow/rules/topology.smk"
include: "workflow/rules/statistics.smk"
include: "workflow/rules/solves.smk"
include: "workflow/rules/evaluation.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/solver_figures.smk"


onstart:
    pipeline.begin()


onsuccess:
    pipeline.succeed()


onerror:
    pipeline.fail()
