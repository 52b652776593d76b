rule evaluation:
    """SE, power and EE of every scheme: uplink.zarr and downlink.zarr."""
    input:
        pipeline.stamps["solves"],
    output:
        pipeline.stamps["evaluation"],
    log:
        pipeline.log("evaluation"),
    threads: workflow.cores
    run:
        pipeline.execute(rule)
