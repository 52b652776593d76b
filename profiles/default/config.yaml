# Snakemake applies this profile to every run. It looks for it only here, beside the Snakefile.
__use_yte__: true
__definitions__:
  - from cfpipe.driver.early import prepare_snakemake
  - prepare_snakemake()   # for dotted keys after --config, which Snakemake reads before any Snakefile

nolock: true              # Snakemake's lock outlives a kill; each results folder has its own
ignore-incomplete: true   # cfpipe checks the stores themselves
scheduler: greedy         # there is one job at a time
