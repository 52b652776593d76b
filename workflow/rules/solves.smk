rule solves:
    """The sparse problems at each λ and γ, and users' schemes: weights.zarr."""
    input:
        pipeline.stamps["statistics"],
    output:
        pipeline.stamps["solves"],
    log:
        pipeline.log("solves"),
    threads: workflow.cores
    run:
        pipeline.execute(rule)
