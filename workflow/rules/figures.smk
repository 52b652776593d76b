rule summary_tables:
    """The means with their intervals, the claims, the budget, and the record of the run."""
    input:
        cfpipe_study.inputs("summary_tables"),
    output:
        update(directory(cfpipe_study.files("summary_tables")[0])),
        [update(file) for file in cfpipe_study.files("summary_tables")[1:]],
    params:
        cfpipe_study.digest("summary_tables"),
    threads: cfpipe_study.cores
    localrule: True
    run:
        cfpipe_study.execute("summary_tables", wildcards)


rule figures:
    """One figure, and its data."""
    input:
        cfpipe_study.inputs("figures"),
    output:
        update(cfpipe_study.figure("pdf")),
        update(report(cfpipe_study.figure("png"), category=cfpipe_study.results)),
        update(cfpipe_study.figure("csv")),
    params:
        cfpipe_study.digest("figures"),
    threads: cfpipe_study.cores
    localrule: True
    run:
        cfpipe_study.execute("figures", wildcards)


rule report_page:
    """report.html."""
    input:
        cfpipe_study.inputs("report_page"),
    output:
        update(report(cfpipe_study.files("report_page")[0], category=cfpipe_study.results)),
    params:
        cfpipe_study.digest("report_page"),
    threads: cfpipe_study.cores
    localrule: True
    run:
        cfpipe_study.execute("report_page", wildcards)
