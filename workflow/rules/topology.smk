rule topology:
    """Positions, gains, pilots and the heuristic association: topology.zarr."""
    output:
        pipeline.stamps["topology"],
    log:
        pipeline.log("topology"),
    threads: workflow.cores
    run:
        pipeline.execute(rule)
