# Runs the stages on dask-jobqueue workers. Snakemake itself stays on this node.
# Queue, account, cores, memory, wall time and job count are `cluster` keys of the study's config.
__use_yte__: true
__definitions__:
  - from cfpipe.driver.early import use_queue
  - use_queue("slurm")

cores: 1
