rule solver_figures:
    """Figures 8 and 9: the solvers' accuracy and time. Needs CVXPY."""
    output:
        [update(file) for file in cfpipe_study.files("solver_figures")],
    params:
        cfpipe_study.digest("solver_figures"),
    threads: cfpipe_study.cores
    localrule: True
    run:
        cfpipe_study.execute("solver_figures", wildcards)
