"""topology → statistics → sparse solves → SE/EE evaluation → figures"""

from cfpipe.driver.snakefile import Pipeline

# Validates the config before any rule runs. A file from --configfile replaces the paper's.
cfpipe_study = Pipeline(workflow, config)


rule:
    name:
        cfpipe_study.target
    input:
        cfpipe_study.target_inputs(),


include: "workflow/rules/tracing.smk"
include: "workflow/rules/topology.smk"
include: "workflow/rules/statistics.smk"
include: "workflow/rules/solves.smk"
include: "workflow/rules/evaluation.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/solver_figures.smk"


if cfpipe_study.is_main:

    onstart:
        cfpipe_study.start()

    onsuccess:
        cfpipe_study.finish()

    onerror:
        cfpipe_study.finish(failed=True)
