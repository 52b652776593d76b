"""topology → statistics → sparse solves → SE/EE evaluation → figures"""

from cfpipe.driver.snakefile import Pipeline

# Validates the config before any rule runs. A file from --configfile replaces the paper's.
cfpipe_study = Pipeline(workflow, config)


rule:
    name:
        cfpipe_study.target
    input:
        cfpipe_study.files(),
    params:
        cfpipe_target=True,


include: "workflow/rules/tracing.smk"
include: "workflow/rules/topology.smk"
include: "workflow/rules/statistics.smk"
include: "workflow/rules/solves.smk"
include: "workflow/rules/evaluation.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/solver_figures.smk"
