rule topology:
    """Positions, gains, pilots and the heuristic association: topology.zarr."""
    input:
        cfpipe_study.inputs("topology"),
    output:
        update(directory(cfpipe_study.store("topology"))),
    params:
        cfpipe_study.digest("topology"),
    threads: cfpipe_study.cores
    localrule: True
    run:
        cfpipe_study.execute("topology", wildcards)
