rule figures:
    """The summary, the claims, the figures and report.html."""
    input:
        pipeline.stamps["evaluation"],
    output:
        pipeline.stamps["figures"],
    log:
        pipeline.log("figures"),
    threads: workflow.cores
    run:
        pipeline.execute(rule)
