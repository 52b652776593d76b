# Snakemake applies this profile to every run. It looks for it only here, beside the Snakefile.
force-use-threads: true   # all rules share one process, and so one Dask cluster
nolock: true              # Snakemake's lock outlives a kill; each results folder has its own
ignore-incomplete: true   # cfpipe checks the stores themselves
scheduler: greedy         # there is one job at a time
