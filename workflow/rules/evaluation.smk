rule evaluation:
    """SE, power and EE of every scheme: uplink.zarr, downlink.zarr or joint.zarr."""
    input:
        cfpipe_study.inputs("evaluation"),
    output:
        update(directory(cfpipe_study.store("evaluation"))),
    params:
        cfpipe_study.digest("evaluation"),
    threads: cfpipe_study.cores
    localrule: True
    run:
        cfpipe_study.execute("evaluation", wildcards)
