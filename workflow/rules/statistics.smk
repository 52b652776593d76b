rule statistics:
    """The moments that Δ and ξ are made of: statistics.zarr."""
    input:
        pipeline.stamps["topology"],
    output:
        pipeline.stamps["statistics"],
    log:
        pipeline.log("statistics"),
    threads: workflow.cores
    run:
        pipeline.execute(rule)
