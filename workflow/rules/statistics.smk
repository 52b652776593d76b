rule statistics:
    """The moments that Δ and ξ are made of: statistics.zarr."""
    input:
        cfpipe_study.inputs("statistics"),
    output:
        update(directory(cfpipe_study.store("statistics"))),
    params:
        cfpipe_study.digest("statistics"),
    threads: cfpipe_study.cores
    localrule: True
    run:
        cfpipe_study.execute("statistics", wildcards)
