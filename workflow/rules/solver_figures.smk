rule solver_figures:
    """Figures 8 and 9: the solvers' accuracy and time. Needs CVXPY."""
    output:
        pipeline.stamps["solver_figures"],
    log:
        pipeline.log("solver_figures"),
    threads: workflow.cores
    run:
        pipeline.execute(rule)
