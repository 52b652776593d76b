rule solves:
    """The sparse problems at each λ and γ, and the other stored schemes: weights.zarr."""
    input:
        cfpipe_study.inputs("solves"),
    output:
        update(directory(cfpipe_study.store("solves"))),
    params:
        cfpipe_study.digest("solves"),
    threads: cfpipe_study.cores
    localrule: True
    run:
        cfpipe_study.execute("solves", wildcards)
