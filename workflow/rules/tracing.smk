rule tracing:
    """A scene's paths from each AP to each place of the pool: paths.zarr."""
    output:
        update(directory(cfpipe_study.store("tracing"))),
    params:
        cfpipe_study.digest("tracing"),
    threads: cfpipe_study.cores
    localrule: True
    run:
        cfpipe_study.execute("tracing", wildcards)
