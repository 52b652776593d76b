# Runs the stages on dask-jobqueue workers. Snakemake itself stays on this node.
# Queue, account, cores, memory, wall time and job count are `cluster` keys of the study's config.
cores: 1
resources:
  - cfpipe_slurm=1
